"""What PyTorch has no public name for. Look here first when a new release of it breaks a test."""

from collections.abc import Callable
from types import FunctionType
from typing import Any, TypeVar

import torch
from torch import nn
from torch.utils._pytree import tree_map_only

Function = TypeVar("Function", bound=Callable[..., Any])

_PROXY = torch._C._TorchDispatchModeKey.PROXY


def in_forward_mode() -> bool:
    """Whether a forward-mode derivative is being taken."""
    return torch.autograd.forward_ad._current_level >= 0


def in_transform() -> bool:
    """Whether one of `torch.func`'s transforms is running."""
    return torch._C._are_functorch_transforms_active()


def uncompiled(module: nn.Module) -> nn.Module:
    """The module behind a result of `torch.compile`, which hides its signature."""
    return getattr(module, "_orig_mod", module)


def has_hooks(module: nn.Module) -> bool:
    """Whether a call of the module runs more than its `forward`."""
    return bool(module._forward_hooks or module._forward_pre_hooks)


def never_compiled(function: Function) -> Function:
    """`torch.compiler.disable`, without the seconds that its import takes."""
    return torch._disable_dynamo(function)  # type: ignore[return-value]


def compile_apart(function: Any, **options: Any) -> Callable[..., Any]:
    """`torch.compile` on a copy: it caches by code object, and gives up after a few variants."""
    from torchrrkf.runtime.inductor import with_our_backend

    copy = FunctionType(function.__code__.replace(), function.__globals__, function.__name__)
    compiled = torch.compile(copy, **with_our_backend(options))
    if not any(options.get(name) for name in ("mode", "backend", "options")):
        return compiled
    # These may turn on CUDA graphs, where each replay overwrites the results of the last.
    return lambda *arguments: tree_map_only(torch.Tensor, torch.clone, compiled(*arguments))


def refusing_to_recompile() -> Any:
    """A context in which compiling a function for a second time is an error."""
    return torch._dynamo.config.patch(error_on_recompile=True)


def edit_count(tensor: torch.Tensor) -> int:
    """How often the tensor has been changed in place; 0 for one that keeps no count."""
    return 0 if tensor.is_inference() else tensor._version


def constant_when_compiled(function: Callable[..., bool]) -> Callable[..., bool]:
    """`torch.compiler.assume_constant_result`, without the second that its import takes."""
    function._dynamo_marked_constant = True  # type: ignore[attr-defined]
    return function


def children_of(modules: list[nn.Module]) -> list[nn.Module | None]:
    """The direct children of each, many times as fast as `children()`."""
    return [child for module in modules for child in module._modules.values()]


def member(module: nn.Module, name: str) -> Any:
    """`getattr` for a buffer or a child, without the failed look-up that takes most of its time."""
    found: Any = module._buffers.get(name)
    if found is None and (found := module._modules.get(name)) is None:
        return getattr(module, name)
    return found


def is_hooked(modules: list[nn.Module]) -> bool:
    """Whether calling one of them would run more than its class's `forward`."""
    everywhere = nn.modules.module
    for own in map(vars, modules):
        if own["_forward_hooks"] or own["_forward_pre_hooks"] or "forward" in own:
            return True
    return bool(everywhere._global_forward_hooks or everywhere._global_forward_pre_hooks)


def in_tracer() -> bool:
    """Whether `torch.jit.trace` or `make_fx` is recording operations on real tensors."""
    return not torch.compiler.is_compiling() and (
        torch._C._is_tracing() or torch._C._get_dispatch_mode(_PROXY) is not None
    )


def is_traced() -> bool:
    """Whether something follows the operations, and would miss any that PyTorch does not run."""
    return in_transform() or torch.compiler.is_compiling() or in_tracer()
