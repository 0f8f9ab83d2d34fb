"""What the package needs to know of a PyTorch module that it is given, and does to it."""

from itertools import chain
from typing import TypeVar

from torch import Tensor, nn

from torchrrkf.runtime.internals import uncompiled
from torchrrkf.warnings import SetupWarning, warn

ModuleClass = TypeVar("ModuleClass", bound=type[nn.Module])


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


def cast(part: nn.Module, name: str, like: Tensor) -> None:
    """Moves `part` to `like`'s dtype and device, and says so if that changes it for others."""
    modules = list(uncompiled(part).modules())
    lists = {c for m in modules if is_pure(m) for c in m.children() if type(c) is nn.ParameterList}
    for module in (module for module in modules if module not in lists):
        tensors = chain(module.parameters(recurse=False), module.buffers(recurse=False))
        other = [t for t in tensors if t.is_floating_point() and t.dtype != like.dtype]
        if other and (not is_pure(module) or getattr(module, "_used_elsewhere", False)):
            warn(
                f"{name} ({type(part).__name__}) is {other[0].dtype}, and is recast in place to "
                f"{like.dtype}, the dtype of the prior's mean. That changes it wherever else it is "
                f"used: pass a copy, or give the prior's mean as {other[0].dtype}",
                SetupWarning,
            )
            break
    part.to(like.device, like.dtype)
    for module in part.modules():
        if is_pure(module):
            module._used_elsewhere = True  # type: ignore[assignment]
