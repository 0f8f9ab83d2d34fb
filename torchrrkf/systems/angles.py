"""States and observations that live on a circle."""

import math
from collections.abc import Iterable
from numbers import Real
from typing import NamedTuple

import torch
from torch import Tensor, nn

from torchrrkf.systems.modules import pure
from torchrrkf.systems.settings import as_indices


class Circle(NamedTuple):
    """The components of a vector that are angles. Every method adds only whole turns to them."""

    indices: Tensor
    period: float

    def near(self, values: Tensor, reference: Tensor) -> Tensor:
        """`values` (..., n), with each angle within half a turn of the reference's."""
        return self._less_turns(values, self._of(values) - self._of(reference))

    def wrapped(self, values: Tensor) -> Tensor:
        """With each angle from −period/2 up to period/2."""
        return self._less_turns(values, self._of(values))

    def gathered(self, members: Tensor) -> Tensor:
        """`members` (..., count, n), within half a turn of their mean direction."""
        angles, unit = self._of(members), 2 * math.pi / self.period
        north, east = (
            part(unit * angles).nansum(-2, keepdim=True) for part in (torch.sin, torch.cos)
        )
        return self._less_turns(members, angles - torch.atan2(north, east) / unit)

    def turns(self, offsets: Tensor) -> Tensor:
        """The largest angle (..., 1) among `offsets` (..., n), in turns."""
        return self._of(offsets).abs().amax(-1, keepdim=True) / self.period

    def _of(self, values: Tensor) -> Tensor:
        return values.detach().index_select(-1, self.indices)

    def _less_turns(self, values: Tensor, offsets: Tensor) -> Tensor:
        turns = (offsets / self.period + 0.5).floor()
        values = values.expand(*turns.shape[:-1], -1)
        return values.index_add(-1, self.indices, (turns * -self.period).to(values.dtype))


def wrapped(values: Tensor, circle: Circle | None) -> Tensor:
    return values if circle is None else circle.wrapped(values)


def near(values: Tensor, reference: Tensor, circle: Circle | None) -> Tensor:
    return values if circle is None else circle.near(values, reference)


@pure
class Angles(nn.Module):
    """Marks the states and observations of a `System` that live on a circle.

    Every mean, difference and innovation of them takes the short way round, so a bearing may cross
    ±π. Models may return them in any turn, and must accept them in any. Estimates and simulations
    give them from −period/2 up to period/2. A state may be as good as unknown, but one step of
    a model should add well under half a turn to its spread.

    Args:
        states: Indices of the states that are angles.
        observations: Indices of the components of `y` that are angles.
        period: One turn: 2π for radians, 360 for degrees.
    """

    states: Tensor | None
    observations: Tensor | None

    def __init__(
        self, states: Iterable[int] = (), observations: Iterable[int] = (), period: float = math.tau
    ) -> None:
        super().__init__()
        if not (isinstance(period, Real) and 0 < period < math.inf):
            raise ValueError(f"period must be a positive number, not {period!r:.60}")
        self.period: float = float(period)
        self._needed: dict[str, int] = {}
        for name, given in (("states", states), ("observations", observations)):
            if not isinstance(given, Iterable):
                raise TypeError(
                    f"the {name} of Angles must be a list of indices, not {given!r:.60}"
                )
            chosen = [index.item() if isinstance(index, Tensor) else index for index in given]
            indices = as_indices(chosen, f"angles.{name}").unique() if chosen else None
            self.register_buffer(name, indices, persistent=False)
            self._needed[name] = max(chosen, default=-1) + 1

    def check(self, name: str, count: int) -> None:
        """Raises unless the "states" or "observations" fit a vector of `count` components."""
        if self._needed[name] > count:
            raise ValueError(
                f"angles.{name} holds index {self._needed[name] - 1}, but there are {count} {name}"
            )

    def circle(self, name: str) -> Circle | None:
        """That of the "states" or "observations", if any of them is an angle."""
        indices = getattr(self, name)
        return None if indices is None else Circle(indices, self.period)
