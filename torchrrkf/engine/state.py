"""All that a filter needs to go on."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, fields, replace
from typing import NamedTuple, TypeAlias

import torch
from torch import Tensor

from torchrrkf.steps.extras import Extras

FORMAT_VERSION = 2  # A state without extras is stored in format 1, which every release reads.
_ANALYSED_VERSION = 1  # of what `analyse` remembers, which is stored only once it has been called
_EXTRA, _ANALYSED = "extras.", "analysed."


@dataclass(frozen=True)
class FilterState:
    """All that a filter needs to go on. Change a field with `dataclasses.replace`.

    Attributes:
        mean: `(*batch, n)`, the last estimate.
        factor: `(*batch, rows, n)`; the covariance is `factor.mT @ factor`.
        step: The absolute step of the next observation.
        failed_at: `(*batch)`: the absolute step of a failure, or −1.
        inflation: `(*batch)`: what an adaptive inflation remembers.
        experiment_ids: The experiments' numbers, which broadcast against `*batch`.
        inputs: `(*batch, m)`: the input that drives the next forecast.
        fresh: `(*batch)`: the experiments that start again from the prior.
        extras: What else the parts carry, by name, each `(*batch, ...)`: a window of past steps,
            for one.
    """

    mean: Tensor
    factor: Tensor
    step: int
    failed_at: Tensor
    inflation: Tensor
    experiment_ids: Tensor
    inputs: Tensor | None = None
    fresh: Tensor | None = None
    extras: Extras = field(default_factory=dict)

    def __setstate__(self, stored: dict[str, object]) -> None:
        vars(self).update({"extras": {}, **stored})  # A pickle of format 1 has none.

    @property
    def failed(self) -> Tensor:
        return self.failed_at >= 0

    def reset(self, experiments: Tensor) -> FilterState:
        """Restarts the experiments of a boolean mask (*batch) from the prior. Time goes on."""
        mask = torch.as_tensor(experiments, device=self.mean.device)
        if mask.dtype != torch.bool or mask.shape != self.failed_at.shape:
            raise ValueError(
                f"reset takes a boolean mask of shape {tuple(self.failed_at.shape)}, "
                f"not {mask.dtype} of shape {tuple(mask.shape)}"
            )
        return replace(
            self,
            failed_at=self.failed_at.masked_fill(mask, -1),
            inflation=self.inflation.masked_fill(mask, 1),
            fresh=mask if self.fresh is None else mask | self.fresh,
        )

    def _tensors(self) -> dict[str, Tensor]:
        values = ((name, getattr(self, name)) for name in STORED_KEYS[1:])
        return {name: value for name, value in values if isinstance(value, Tensor)}

    def _all_tensors(self) -> list[Tensor]:
        values = (*vars(self).values(), *self.extras.values())
        return [value for value in values if isinstance(value, Tensor)]

    def map(self, function: Callable[[Tensor], Tensor]) -> FilterState:
        """Applies `function` to every tensor."""
        own, extras = (
            {name: function(value) for name, value in tensors.items()}
            for tensors in (self._tensors(), self.extras)
        )
        return replace(self, **own, extras=extras)  # type: ignore[arg-type]

    def detach(self) -> FilterState:
        """The state without its gradient."""
        return (
            self.map(Tensor.detach) if any(t.requires_grad for t in self._all_tensors()) else self
        )

    def to(self, like: Tensor) -> FilterState:
        """The state on `like`'s device and in its precision."""
        dtypes, device = (like.dtype, torch.long, torch.bool), like.device
        if all(t.dtype in dtypes and t.device == device for t in self._all_tensors()):
            return self
        return self.map(lambda t: t.to(like) if t.is_floating_point() else t.to(like.device))

    def to_dict(self) -> dict[str, Tensor]:
        """Plain tensors, which load with `weights_only=True`."""
        numbers = {"format_version": FORMAT_VERSION if self.extras else 1, "step": self.step}
        extras = {_EXTRA + name: value for name, value in self.extras.items()}
        return {k: torch.tensor(value) for k, value in numbers.items()} | self._tensors() | extras

    @staticmethod
    def from_dict(stored: Mapping[str, Tensor]) -> FilterState:
        """The state that `to_dict` stored, in this release or an earlier one."""
        needed = [key for key in STORED_KEYS if key not in ("inputs", "fresh")]
        _require(stored, "filter state", FORMAT_VERSION, needed)
        values = {key: stored.get(key) for key in STORED_KEYS[1:]} | {"step": int(stored["step"])}
        return FilterState(**values, extras=_under(_EXTRA, stored))  # type: ignore[arg-type]


STORED_KEYS = ("format_version", *(f.name for f in fields(FilterState) if f.name != "extras"))


def is_stored(key: str) -> bool:
    """Whether `to_stored` may write this key."""
    return key in STORED_KEYS or key.startswith((_EXTRA, _ANALYSED))


class Remembered(NamedTuple):
    """What one call of `analyse` leaves for the next."""

    inflation: Tensor
    extras: Extras


Analyses: TypeAlias = tuple[int, Remembered | None]  # the next step of `analyse`, and its memory


def to_stored(state: FilterState | None, analyses: Analyses) -> dict[str, Tensor]:
    """All that a filter carries, as plain tensors."""
    stored, (step, memory) = {} if state is None else state.to_dict(), analyses
    if memory is None:
        return stored
    own = {"format_version": torch.tensor(_ANALYSED_VERSION), "step": torch.tensor(step)}
    own |= {"inflation": memory.inflation} | {_EXTRA + k: v for k, v in memory.extras.items()}
    return stored | {_ANALYSED + name: value for name, value in own.items()}


def from_stored(stored: Mapping[str, Tensor]) -> tuple[FilterState | None, Analyses]:
    """What `to_stored` stored, in this release or an earlier one."""
    own = _under(_ANALYSED, stored)
    state = FilterState.from_dict(stored) if len(stored) > len(own) else None
    if not own:
        return state, (0, None)
    _require(own, "memory of analyse", _ANALYSED_VERSION, ["format_version", "step", "inflation"])
    return state, (int(own["step"]), Remembered(own["inflation"], _under(_EXTRA, own)))


def _under(prefix: str, stored: Mapping[str, Tensor]) -> dict[str, Tensor]:
    return {k.removeprefix(prefix): v for k, v in stored.items() if k.startswith(prefix)}


def _require(stored: Mapping[str, Tensor], what: str, newest: int, keys: list[str]) -> None:
    if (version := int(stored.get("format_version", newest))) > newest:
        raise ValueError(
            f"the stored {what} has format {version}, but this release reads up to {newest}: "
            "upgrade torchrrkf"
        )
    if missing := [key for key in keys if key not in stored]:
        raise ValueError(f"the stored {what} lacks {', '.join(missing)}")
