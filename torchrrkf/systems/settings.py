"""Numbers that may be batched or learned."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from numbers import Integral
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import torch
from torch import Tensor, nn

from torchrrkf.runtime.internals import edit_count, member
from torchrrkf.runtime.memory import require_memory
from torchrrkf.systems.changes import Watched
from torchrrkf.systems.modules import pure

Array: TypeAlias = float | Sequence[Any] | np.ndarray | Tensor


class Learned:
    """Stands in for a number or tensor, and makes it a parameter that can be trained.

    It is stored so that it stays in the range of its use: a variance stays positive, and a
    covariance definite. One `Learned` used in two places is one parameter. `.value` reads it.

    Args:
        value: Where training starts: inside that range, and not at its edge.
    """

    def __init__(self, value: Array) -> None:
        self.start = value
        self.setting: Setting | None = None

    @property
    def value(self) -> Tensor:
        """The current value, detached."""
        return (self.setting.value if self.setting else as_tensor(self.start, "value")).detach()


Value: TypeAlias = Array | Learned


def start_of(value: Value) -> Array:
    return value.start if isinstance(value, Learned) else value


class Support(NamedTuple):
    """A valid range, and the map between it and an unconstrained parameter."""

    description: str
    contains: Callable[[Tensor], Tensor]
    to_raw: Callable[[Tensor], Tensor]
    from_raw: Callable[[Tensor], Tensor]


def _same(value: Tensor) -> Tensor:
    return value


def _not_nan(value: Tensor) -> Tensor:
    return ~value.isnan()


def _positive(value: Tensor) -> Tensor:
    return value > 0


def _non_negative(value: Tensor) -> Tensor:
    return value >= 0


def _fraction(value: Tensor) -> Tensor:
    return (value >= 0) & (value <= 1)


REAL = Support("finite", torch.isfinite, _same, _same)
BOUND = Support("a number or ±inf", _not_nan, _same, _same)
POSITIVE = Support("positive", _positive, torch.log, torch.exp)
NON_NEGATIVE = Support("zero or positive", _non_negative, torch.log, torch.exp)
FRACTION = Support("between 0 and 1", _fraction, torch.logit, torch.sigmoid)


def as_tensor(value: Array, name: str) -> Tensor:
    """A floating-point tensor. What is not one already is copied to float64."""
    if isinstance(value, Tensor):
        if value.is_complex():
            raise TypeError(f"{name} must be real, not {value.dtype}")
        return value if value.is_floating_point() else value.double()
    if type(value) is np.ndarray and value.dtype.kind == "f":
        return torch.from_numpy(value.astype(np.float64, order="C"))
    if isinstance(value, list | tuple) and value and all(isinstance(v, Tensor) for v in value):
        return as_tensor(torch.stack(list(value)), name)
    _require_room(value, name)
    try:
        if value is None or isinstance(value, str):
            raise TypeError
        value = _unmasked(value)
        if np.iscomplexobj(value):
            raise TypeError
        return torch.from_numpy(np.array(value, dtype=np.float64, order="C"))
    except (TypeError, ValueError):
        raise TypeError(f"{name} must be a number or an array of them, not {value!r:.60}") from None


def _require_room(value: Any, name: str) -> None:
    """A range takes no memory until it is written out."""
    if isinstance(value, range):
        count = (value.stop - value.start) // value.step
        require_memory(40 * count, f"{name}, a range of {count:,} numbers,", "check its bounds")


def _unmasked(value: Any) -> Any:
    """NaN for all that is masked, at any depth. NumPy would read the numbers under the mask."""
    if isinstance(value, Sequence) and not isinstance(value, str | bytes | range):
        return [item if type(item) in (float, int) else _unmasked(item) for item in value]
    if hasattr(value, "__array__") and not isinstance(value, Tensor):
        # Not np.asanyarray, so that a variable of an open NetCDF file keeps its mask.
        array = value if isinstance(value, np.ndarray) else value.__array__()
        if isinstance(array, np.ma.MaskedArray):
            return np.ma.filled(array.astype(np.result_type(array.dtype, np.float64)), np.nan)
    return value


def as_count(value: Any, name: str, minimum: int = 1) -> int:
    """A whole number of at least `minimum`."""
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise TypeError(f"{name} must be a whole number, not {value!r:.60}")
    if int(value) < minimum:
        raise ValueError(f"{name} must be at least {minimum}, not {value}")
    return int(value)


def as_indices(values: Any, name: str, size: int | None = None) -> Tensor:
    """A non-empty vector of indices, below `size` if that is given."""
    _require_room(values, name)
    indices = values.cpu() if isinstance(values, Tensor) else torch.tensor(np.array(list(values)))
    if indices.ndim != 1 or len(indices) == 0:
        raise ValueError(f"{name} must be a non-empty list of indices")
    if indices.is_floating_point() or indices.dtype == torch.bool:
        raise TypeError(f"{name} must hold whole numbers, not {indices.dtype}")
    if indices.min() < 0:
        raise ValueError(f"{name} holds index {int(indices.min())}; indices count from 0")
    if size is not None and indices.max() >= size:
        raise ValueError(f"{name} holds index {int(indices.max())}, but there are {size} states")
    return indices.long()


@pure
class Setting(Watched):
    """A checked value whose last `event_dims` axes are its own; the rest are batch axes."""

    fixed: Tensor

    def __init__(
        self, value: Value, name: str, *, domain: Support = REAL, event_dims: int = 0
    ) -> None:
        super().__init__()
        self.name, self.domain, self.event_dims = name, domain, event_dims
        self.learned = isinstance(value, Learned)
        self.replacements: Tensor | None = None
        tensor = as_tensor(start_of(value), name)
        self.check(tensor)
        self.shape = tensor.shape
        self.batch_shape = tensor.shape[: tensor.ndim - event_dims]
        if isinstance(value, Learned):
            self.raw = self._parameter(value, tensor)
        elif isinstance(tensor, nn.Parameter):
            self.fixed, self._used_elsewhere = tensor, True
        else:
            self.register_buffer("fixed", tensor, persistent=False)
        self._edits = 0 if self.learned else edit_count(tensor)

    def refresh(self) -> None:
        fixed = None if self.learned else member(self, "fixed")
        if fixed is None or fixed.requires_grad or edit_count(fixed) == self._edits:
            return
        self.check(fixed)
        self._edits, self.revision = edit_count(fixed), self.revision + 1

    def check(self, tensor: Tensor) -> None:
        if tensor.ndim < self.event_dims or tensor.numel() == 0:
            kind = ("a number", "a vector", "a matrix")[self.event_dims]
            raise ValueError(f"{self.name} must be {kind}, but has shape {tuple(tensor.shape)}")
        if tensor.is_meta:
            return
        tensor = tensor.detach()
        for domain in (BOUND,) if self.domain is BOUND else (REAL, self.domain):
            valid = domain.contains(tensor)
            if not valid.all():
                found = tensor[~valid][0].item()
                raise ValueError(f"{self.name} must be {domain.description}, but holds {found:g}")

    def _parameter(self, learned: Learned, start: Tensor) -> nn.Parameter:
        if learned.setting is not None:
            if learned.setting.domain.from_raw is not self.domain.from_raw:
                raise ValueError(
                    f"one Learned cannot be both {learned.setting.name} and {self.name}: "
                    "their ranges differ"
                )
            return learned.setting.raw
        raw = self.domain.to_raw(start.detach().clone())
        if not (raw.is_meta or raw.isfinite().all()):
            raise ValueError(f"a learned {self.name} must start inside its range, not at its edge")
        learned.setting = self
        return nn.Parameter(raw)

    @property
    def value(self) -> Tensor:
        """The value in its stored dtype."""
        value = self.domain.from_raw(self.raw) if self.learned else member(self, "fixed")
        if self.replacements is not None and self.batch_shape:
            return take_replacements(value, self.replacements, self.event_dims)
        return value

    def forward(self, like: Tensor) -> Tensor:
        return self.value.to(like.dtype)

    def extra_repr(self) -> str:
        single = not self.shape and not self.value.is_meta
        shown = f"{self.value.item():g}" if single else f"shape {tuple(self.shape)}"
        return f"{shown}, learned" if self.learned else shown


@pure
class PerState(nn.Module):
    """Marks values as one for each state, where a bare tensor would mean batch axes.

    It serves an inflation, a bound, or a model's setting such as a forcing.

    Args:
        values: `(*batch, n)`, or `Learned`.
    """

    def __init__(self, values: Value) -> None:
        super().__init__()
        self.values = values


@pure
class StateValues(nn.Module):
    """A number or a `PerState`, shaped to broadcast against states (*batch, n)."""

    def __init__(self, value: Value | PerState, name: str, domain: Support = REAL) -> None:
        super().__init__()
        self.per_state = isinstance(value, PerState)
        values = value.values if isinstance(value, PerState) else value
        self.setting = Setting(values, name, domain=domain, event_dims=int(self.per_state))

    def values(self) -> Tensor:
        return self.setting.value if self.per_state else self.setting.value.unsqueeze(-1)

    def forward(self, like: Tensor) -> Tensor:
        value = self.values().to(like.dtype)
        if self.per_state and value.shape[-1] != like.shape[-1]:
            raise ValueError(
                f"{self.setting.name} has {value.shape[-1]} values for {like.shape[-1]} states"
            )
        return value


def settings_of(module: nn.Module) -> list[Setting]:
    return [part for part in module.modules() if isinstance(part, Setting)]


def broadcast_batch(
    module: nn.Module | Sequence[Setting], **known: Sequence[int]
) -> tuple[int, ...]:
    """The batch shape of the `known` shapes and of these settings, or a module's."""
    shapes = [(name, tuple(shape)) for name, shape in known.items()]
    settings = settings_of(module) if isinstance(module, nn.Module) else module
    shapes += [(s.name, tuple(s.batch_shape)) for s in settings if s.batch_shape]
    batch: tuple[int, ...] = ()
    for name, shape in shapes:
        try:
            batch = np.broadcast_shapes(batch, shape)
        except ValueError:
            raise ValueError(
                f"the batch axes {shape} of {name} do not broadcast against {batch}. A bare "
                "tensor means batch axes: shape a sweep as (count, 1), and wrap values per "
                "state in Diagonal, Dense or PerState"
            ) from None
    return batch


def take_replacements(tensor: Tensor, replacements: Tensor, event_dims: int) -> Tensor:
    """Gives each batch item the value of the item whose flat index is in `replacements`."""
    event = tensor.shape[tensor.ndim - event_dims :]
    return tensor.expand(*replacements.shape, *event).reshape(replacements.numel(), *event)[
        replacements
    ]


@contextmanager
def settings_replaced(module: nn.Module, replacements: Tensor) -> Iterator[None]:
    """Within it, every batched setting of `module` reads through `take_replacements`."""
    settings = settings_of(module)
    for setting in settings:
        setting.replacements = replacements
    try:
        yield
    finally:
        for setting in settings:
            setting.replacements = None
