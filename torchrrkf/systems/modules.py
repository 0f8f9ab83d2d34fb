"""What the package needs to know of a PyTorch module that it is given, and does to it."""

from collections.abc import Callable, Iterator
from itertools import chain
from typing import Any, Self, TypeAlias, TypeVar

import torch
from torch import Tensor, nn

from torchrrkf.runtime.internals import uncompiled
from torchrrkf.warnings import SetupWarning, warn

ModuleClass = TypeVar("ModuleClass", bound=type[nn.Module])
Conversion: TypeAlias = Callable[[Tensor], Tensor]

HALVES = (torch.bfloat16, torch.float16)


def pure(kind: ModuleClass) -> ModuleClass:
    """Declares that a model, taper or inflation is a plain function of its arguments and tensors.

    Its own code must write into no argument, return no array that it uses again, draw no random
    numbers and treat each state on its own. A model's `size`, if it has one, is its number of
    states. The filter then spares it copies and trial calls, and works out a taper only when its
    settings change. A subclass must declare this anew.

    Args:
        kind: The module's class: write `@rk.pure` above it.
    """
    return _declare(kind, "_declared_pure")


def distributable(kind: ModuleClass) -> ModuleClass:
    """Declares that an inflation can do with one process's members of a distributed filter.

    It must then take variances from `Update.variances`, and not from the factors. A subclass must
    declare this anew.

    Args:
        kind: The inflation's class: write `@rk.steps.distributable` above it.
    """
    return _declare(kind, "_declared_distributable")


def linear_kernel(kind: ModuleClass) -> ModuleClass:
    """Declares that the kernel for linear systems does what this part would."""
    return _declare(kind, "_declared_linear_kernel")


def _declare(kind: ModuleClass, promise: str) -> ModuleClass:
    # The class itself is the mark, so that a subclass, which may do anything, does not have it.
    setattr(kind, promise, kind)
    return kind


def is_pure(module: nn.Module) -> bool:
    return getattr(type(module), "_declared_pure", None) is type(module)


def is_distributable(module: nn.Module) -> bool:
    return getattr(type(module), "_declared_distributable", None) is type(module)


def suits_linear_kernel(module: nn.Module) -> bool:
    return getattr(type(module), "_declared_linear_kernel", None) is type(module)


def mixes(layer: nn.Module) -> bool:
    """Whether, in training mode, a state's image depends on chance or on the other states."""
    kinds = " ".join(kind.__name__ for kind in type(layer).__mro__)
    return "BatchNorm" in kinds or ("Dropout" in kinds and getattr(layer, "p", 0) > 0)


def warn_of_training_mode(layer: nn.Module, role: str) -> None:
    """Warns if a layer that `mixes` is in training mode."""
    if layer.training:
        harm = "draws random numbers" if hasattr(layer, "p") else "mixes them"
        keeps = getattr(layer, "track_running_stats", False)
        warn(
            f"{role} has a {type(layer).__name__} layer in training mode, which {harm} where "
            "members and experiments should each run alone. Call .eval() on it"
            + (", and load its weights again: each call changes its statistics" if keeps else ""),
            SetupWarning,
        )


def cast(part: nn.Module, name: str, like: Tensor, *, is_model: bool = False) -> None:
    """Moves `part` to `like`'s precision and device, and says so if that changes it for others."""
    dtype = torch.float32 if like.dtype in HALVES else like.dtype
    kept = HALVES if is_model else ()
    for module, tensor in _own_tensors(uncompiled(part), shared=True):
        real = tensor.dtype.to_real()
        if real.is_floating_point and real not in (dtype, *(() if is_pure(module) else kept)):
            way_out = "" if real in HALVES else f", or give the prior's mean as {real}"
            warn(
                f"{name} ({type(part).__name__}) is {real}, and is recast in place to {dtype}, "
                "the dtype of the prior's mean. That changes it wherever else it is used: pass a "
                f"copy{way_out}",
                SetupWarning,
            )
            break
    move(part, like.device, dtype, [part] if is_model else [])
    for module in part.modules():
        if is_pure(module):
            module._used_elsewhere = True  # type: ignore[assignment]


def move(
    module: nn.Module,
    device: torch.device | str,
    dtype: torch.dtype,
    models: list[nn.Module] | None = None,
) -> None:
    """`module.to`, but what is complex stays so, and `models` keep a half precision.

    By default those are the models of the systems in `module`.
    """
    tensors = chain(module.parameters(), module.buffers())
    if not any(tensor.is_complex() or tensor.dtype in HALVES for tensor in tensors):
        module.to(device, dtype)  # A user's module may have a `to` of its own.
        return
    weights = _weights(_models_in(module) if models is None else models)

    def convert(tensor: Tensor) -> Tensor:
        stays = not tensor.is_floating_point() or (tensor.dtype in HALVES and id(tensor) in weights)
        return tensor.to(device, tensor.dtype if stays else dtype)

    module._apply(_keeping_kinds(convert, weights))


class KeepsKinds(nn.Module):
    """A module whose `to`, `float`, `double` and `type` change the precision and nothing else.

    Complex tensors follow it and stay complex, and integers stay as they are. A half precision is
    for the user's models alone, and gives float32 to the rest.
    """

    def _held_models(self) -> list[nn.Module]:
        """The children that are called through `call_in`."""
        return []

    def _conversion(self, convert: Conversion) -> Conversion:
        return _keeping_kinds(convert, _weights(_models_in(self)))

    def _apply(self, fn: Conversion, recurse: bool = True) -> Self:
        return super()._apply(self._conversion(fn), recurse)


def _keeping_kinds(convert: Conversion, may_be_half: set[int]) -> Conversion:
    def kept(tensor: Tensor) -> Tensor:
        if tensor.is_complex():
            pairs = torch.view_as_real(tensor.resolve_conj())
            result = kept(pairs)
            if result.is_complex():
                return convert(tensor)
            return tensor if result is pairs else torch.view_as_complex(result)
        result = convert(tensor)
        if result.dtype == tensor.dtype:
            return result
        if not tensor.is_floating_point():
            return tensor.to(result.device)
        if result.dtype in HALVES and id(tensor) not in may_be_half:
            return tensor.to(result.device, torch.float32)
        return result

    return kept


def _models_in(root: nn.Module) -> list[nn.Module]:
    return [
        model for m in root.modules() if isinstance(m, KeepsKinds) for model in m._held_models()
    ]


def _weights(models: list[nn.Module]) -> set[int]:
    """The ids of the user's tensors in `models`, and of their gradients."""
    tensors = [tensor for model in models for _, tensor in _own_tensors(model)]
    return {id(each) for t in tensors for each in (t, t.grad if t.is_leaf else t)}


def _own_tensors(part: nn.Module, shared: bool = False) -> Iterator[tuple[nn.Module, Tensor]]:
    """The tensors of the user's modules; if `shared`, also those of ours that another part has."""
    modules = list(part.modules())
    lists = {c for m in modules if is_pure(m) for c in m.children() if type(c) is nn.ParameterList}
    for module in (module for module in modules if module not in lists):
        if not is_pure(module) or (shared and getattr(module, "_used_elsewhere", False)):
            for tensor in chain(module.parameters(recurse=False), module.buffers(recurse=False)):
                yield module, tensor


def is_network(model: nn.Module) -> bool:
    """Whether a module of the user's in `model` has parameters."""
    return any(isinstance(tensor, nn.Parameter) for _, tensor in _own_tensors(model))


def half_precision(model: nn.Module) -> torch.dtype | None:
    """The dtype of the first weight of a user's model, if that is bfloat16 or float16."""
    for tensor in () if is_pure(model) else chain(model.parameters(), model.buffers()):
        if tensor.is_floating_point():
            return tensor.dtype if tensor.dtype in HALVES else None
    return None


def call_in(
    dtype: torch.dtype | None, function: Callable[..., Any], state: Tensor, /, **keywords: Any
) -> Any:
    """Calls a model on arguments in its `half_precision`. The result is in that of `state`."""
    if dtype is None:
        return function(state, **keywords)
    for name, value in keywords.items():
        if isinstance(value, Tensor) and value.is_floating_point():
            keywords[name] = value.to(dtype)
    image = function(state.to(dtype), **keywords)
    return image.to(state.dtype) if isinstance(image, Tensor) else image
