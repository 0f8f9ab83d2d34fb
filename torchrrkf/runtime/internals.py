"""What PyTorch has no public name for. Look here first when a new release of it breaks a test.

A release may drop any of these names. Each function then gives the answer that is safe and slower.
"""

from collections.abc import Callable
from contextlib import nullcontext, suppress
from functools import reduce
from types import FunctionType
from typing import Any, TypeVar

import torch
from torch import nn
from torch.autograd import forward_ad

Function = TypeVar("Function", bound=Callable[..., Any])


def private(path: str, owner: Any = torch) -> Any:
    """What the dotted `path` names in `owner`, or None if this release of PyTorch lacks it."""
    return reduce(lambda found, name: getattr(found, name, None), path.split("."), owner)


def _has(owner: Any, *paths: str) -> bool:
    return all(private(path, owner) is not None for path in paths)


_NUMBER = torch.zeros((), device="cpu")
_PROXY = private("_C._TorchDispatchModeKey.PROXY")
_SEES_LEVEL = _has(torch, "autograd.forward_ad._current_level")
_SEES_TRANSFORMS = _has(torch, "_C._are_functorch_transforms_active")
_SEES_TRACERS = _PROXY is not None and _has(torch, "_C._is_tracing", "_C._get_dispatch_mode")
_SEES_EDITS = _has(_NUMBER, "_version")
_SEES_MEMBERS = _has(nn.Module(), "_modules", "_buffers")
_SEES_HOOKS = _has(nn.Module(), "_forward_hooks", "_forward_pre_hooks") and _has(
    nn.modules.module, "_global_forward_hooks", "_global_forward_pre_hooks"
)


def in_forward_mode() -> bool:
    """Whether a forward-mode derivative is being taken."""
    if _SEES_LEVEL:
        return forward_ad._current_level >= 0
    return forward_ad.unpack_dual(_NUMBER).primal is not _NUMBER


def in_transform(if_unknown: bool = True) -> bool:
    """Whether one of `torch.func`'s transforms is running."""
    return torch._C._are_functorch_transforms_active() if _SEES_TRANSFORMS else if_unknown


def uncompiled(module: nn.Module) -> nn.Module:
    """The module behind a result of `torch.compile`, which hides its signature."""
    return getattr(module, "_orig_mod", module)


def has_hooks(module: nn.Module) -> bool:
    """Whether a call of the module runs more than its `forward`."""
    return not _SEES_HOOKS or bool(module._forward_hooks or module._forward_pre_hooks)


def never_compiled(function: Function) -> Function:
    """`torch.compiler.disable`, without the seconds that its import takes."""
    return (private("_disable_dynamo") or torch.compiler.disable)(function)


def compile_apart(function: Any, **options: Any) -> Callable[..., Any]:
    """`torch.compile` on a copy: it caches by code object, and gives up after a few variants."""
    arguments = options
    with suppress(ImportError, AttributeError):  # PyTorch's own set-up is slower, and serves too.
        from torchrrkf.runtime.inductor import with_our_backend

        arguments = with_our_backend(options)
    copy = FunctionType(function.__code__.replace(), function.__globals__, function.__name__)
    compiled = torch.compile(copy, **arguments)
    if not any(options.get(name) for name in ("mode", "backend", "options")):
        return compiled
    # These may turn on CUDA graphs, where each replay overwrites the results of the last.
    return lambda *arguments: _cloned(compiled(*arguments))


def _cloned(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _cloned(item) for key, item in value.items()}
    if isinstance(value, tuple | list):
        return getattr(value, "_make", type(value))(map(_cloned, value))
    return value.clone() if isinstance(value, torch.Tensor) else value


def refusing_to_recompile() -> Any:
    """A context in which compiling a function for a second time is an error."""
    if not _has(torch, "_dynamo.config.error_on_recompile"):
        return nullcontext()
    return torch._dynamo.config.patch(error_on_recompile=True)


def edit_count(tensor: torch.Tensor) -> int:
    """How often the tensor has been changed in place; 0 for one that keeps no count."""
    if not _SEES_EDITS:  # Any number will do that changes with the values.
        return 0 if tensor.is_meta else hash(tuple(map(repr, tensor.flatten().tolist())))
    return 0 if tensor.is_inference() else tensor._version


def constant_when_compiled(function: Callable[..., bool]) -> Callable[..., bool]:
    """`torch.compiler.assume_constant_result`, without the second that its import takes."""
    function._dynamo_marked_constant = True  # type: ignore[attr-defined]
    return function


def children_of(modules: list[nn.Module]) -> list[nn.Module | None]:
    """The direct children of each, many times as fast as `children()`."""
    if not _SEES_MEMBERS:
        return [child for module in modules for child in module.children()]
    return [child for module in modules for child in module._modules.values()]


def member(module: nn.Module, name: str) -> Any:
    """`getattr` for a buffer or a child, without the failed look-up that takes most of its time."""
    if not _SEES_MEMBERS:
        return getattr(module, name)
    found: Any = module._buffers.get(name)
    if found is None and (found := module._modules.get(name)) is None:
        return getattr(module, name)
    return found


def is_hooked(modules: list[nn.Module]) -> bool:
    """Whether calling one of them would run more than its class's `forward`."""
    if not _SEES_HOOKS:
        return True
    everywhere = nn.modules.module
    for own in map(vars, modules):
        if own["_forward_hooks"] or own["_forward_pre_hooks"] or "forward" in own:
            return True
    return bool(everywhere._global_forward_hooks or everywhere._global_forward_pre_hooks)


def in_tracer() -> bool:
    """Whether `torch.jit.trace` or `make_fx` is recording operations on real tensors."""
    return not torch.compiler.is_compiling() and (
        not _SEES_TRACERS
        or torch._C._is_tracing()
        or torch._C._get_dispatch_mode(_PROXY) is not None
    )


def is_traced() -> bool:
    """Whether something follows the operations, and would miss any that PyTorch does not run."""
    return in_transform() or torch.compiler.is_compiling() or in_tracer()
