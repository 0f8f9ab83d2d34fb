"""The choices that an update takes."""

import copy
import math
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np
from torch import Tensor, nn

from torchrrkf.assimilation.bounds import ValidRange
from torchrrkf.io.restart import digest
from torchrrkf.steps.analysis.deterministic import Symmetric
from torchrrkf.steps.analysis.local.core import local_transform
from torchrrkf.steps.analysis.transform import EnsembleTransform
from torchrrkf.systems.settings import as_count

_OF_EVERY_MODULE = frozenset(vars(nn.Module()))


@dataclass(frozen=True, kw_only=True)
class Options:
    """The keywords of `update`, which describes them."""

    half_width: float
    vertical_half_width: float | None = None
    noise_std: float | None = None
    inflation: float = 1.0
    reject: float | None = None
    bounds: Mapping[str, Any] = field(default_factory=dict)
    variable: str | None = None
    only: Sequence[str] = ()
    skip: Sequence[str] = ()
    land: float | None = None
    period: Mapping[str, float] = field(default_factory=dict)
    record: int | None = None
    member_axis: str | None = None
    tile_size: int | None = None
    transform: EnsembleTransform = field(default_factory=Symmetric)
    seed: int = 0

    def __post_init__(self) -> None:
        names = ("half_width", "vertical_half_width", "noise_std", "inflation", "reject")
        positive = {name.replace("_", "-"): getattr(self, name) for name in names}
        positive |= {f"period {axis}": length for axis, length in self.period.items()}
        for name, value in positive.items():
            if value is not None and not 0 < value * abs(value) < math.inf:
                raise ValueError(f"--{name} must be positive, not {value}")
        if self.tile_size is not None:
            object.__setattr__(self, "tile_size", as_count(self.tile_size, "--tile-size", 1))
        for name in ("only", "skip"):
            if isinstance(getattr(self, name), str):
                object.__setattr__(self, name, [getattr(self, name)])
        object.__setattr__(self, "bounds", {n: _bounds(n, b) for n, b in self.bounds.items()})
        object.__setattr__(self, "seed", as_count(self.seed, "--seed", 0))

    @property
    def is_letkf(self) -> bool:
        """Whether the transform is the default."""
        return type(self.transform) is Symmetric and not self.transform.rotate

    def recorded(self, tile_size: int) -> dict[str, str]:
        """By flag, as a journal stores them. One without a transform or a seed has the defaults."""
        settings = asdict(self) | {"tile_size": tile_size}
        del settings["transform"], settings["seed"]
        flags = {f"--{name.replace('_', '-')}": _plain(own) for name, own in settings.items()}
        if not self.is_letkf:
            flags["--transform"] = f"{type(self.transform).__name__} {_identity(self.transform)}"
        return flags | ({"--seed": str(self.seed)} if self.seed else {})


def own_transform(transform: EnsembleTransform | None) -> EnsembleTransform:
    """A copy on the CPU, in float64 and in evaluation mode, so that the user's stays as it is."""
    transform = local_transform(transform)
    if type(transform).weights is EnsembleTransform.weights:
        raise TypeError(f"the transform {type(transform).__name__} must define weights(data)")
    held = [own for part in transform.modules() for own in (*vars(part).values(), *part.buffers())]
    # Results that were kept from training cannot be copied with their graph.
    results = {id(t): t.detach().clone() for t in held if isinstance(t, Tensor) and not t.is_leaf}
    return copy.deepcopy(transform, results).cpu().double().eval()


def _identity(value: Any) -> str:
    """A digest of classes, tensors and plain settings, which is the same in every process."""
    if isinstance(value, nn.Module):
        attributes = {n: own for n, own in vars(value).items() if n not in _OF_EVERY_MODULE}
        held = value.named_parameters(recurse=False), value.named_buffers(recurse=False)
        return _identity([type(value), attributes, *map(dict, (*held, value.named_children()))])
    if isinstance(value, Mapping):
        return digest(*sorted(map(_identity, value.items())))
    if isinstance(value, list | tuple):
        return digest(*map(_identity, value))
    if isinstance(value, Tensor):
        value = value.detach().cpu().to_dense().numpy()
    if isinstance(value, np.ndarray):
        return digest(value.shape, value)
    if isinstance(value, int | float | complex | str | np.generic | None):
        return digest(value)
    named = value if hasattr(value, "__qualname__") else type(value)
    return digest(getattr(named, "__module__", None), named.__qualname__)


def _plain(setting: object) -> str:
    """The same whether it came from the command line or from Python."""
    if isinstance(setting, int | float | np.number):
        return repr(float(setting))
    return repr(list(setting) if isinstance(setting, tuple) else setting)


def _bounds(name: str, sides: Any) -> ValidRange:
    try:
        low, high = (
            default if str(side).strip().lower() in ("none", "") else float(side)
            for side, default in zip(sides, (-math.inf, math.inf), strict=True)
        )
    except (TypeError, ValueError):
        low = high = math.nan
    if not low < high:
        raise ValueError(
            f"the bounds of {name!r} must be LOW and a greater HIGH, as in {name}=0,1 or "
            f"{name}=0,none, not {sides!r}"
        )
    return ValidRange(low, high)
