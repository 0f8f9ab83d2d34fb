"""The Lorenz-96 model."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor, nn

from torchrrkf.models.integration import may_step_natively
from torchrrkf.models.lorenz_native import lorenz96_steps
from torchrrkf.runtime.chunks import along_ring
from torchrrkf.runtime.memory import require_memory
from torchrrkf.systems.coordinates import Coordinates
from torchrrkf.systems.modules import pure
from torchrrkf.systems.settings import PerState, StateValues, Value, as_count


@pure
class Lorenz96(nn.Module):
    """dx[i]/dt = (x[i+1] − x[i−2]) x[i−1] − x[i] + forcing, on a ring (Lorenz 1996).

    Args:
        size: The number of points, n, at least 4.
        forcing: A number, `(*batch)` or `Learned`; or a `PerState` of `(..., n)`.
        time_step: The length of one fourth-order Runge-Kutta step; 0.05 stands for six hours.
        steps: Steps in one call.
        bounds: (low, high). Clips the state before and after each step, which keeps members far
            off the attractor from overflowing.

    Attributes:
        coordinates: The points' numbers, with period n.
    """

    def __init__(
        self,
        size: int = 40,
        forcing: Value | PerState = 8.0,
        time_step: float = 0.05,
        steps: int = 1,
        bounds: tuple[float, float] | None = None,
    ) -> None:
        super().__init__()
        self.size, self.steps = as_count(size, "size", 4), as_count(steps, "steps")
        if not time_step > 0:
            raise ValueError(f"time_step must be positive, not {time_step}")
        if bounds is not None and not (len(bounds) == 2 and bounds[0] < bounds[1]):
            raise ValueError(f"bounds must be (low, high), not {bounds}")
        self.time_step, self.bounds = time_step, bounds
        self.forcing = StateValues(forcing, "forcing")
        require_memory(16 * self.size, f"a ring of {size:,} states", "check its size")
        self.coordinates = Coordinates(torch.arange(size), period=size)

    def forward(self, state: Tensor) -> Tensor:
        """Advances states by `steps` × `time_step`.

        Args:
            state: `(..., n)`.

        Returns:
            The next states, with the batch axes of the settings broadcast in.
        """
        forcing = self.forcing(state)
        if self._is_native(state, forcing):
            return lorenz96_steps(state, forcing, self.time_step, self.steps)
        return self._in_arcs(self._advance, state)[0]

    def _is_native(self, state: Tensor, forcing: Tensor) -> bool:
        plain = self.bounds is None and not self.forcing.per_state
        return plain and may_step_natively("lorenz96", state, forcing)

    def _takes_any_layout(self, states: Tensor) -> bool:
        forcing = self.forcing.values()
        return forcing.ndim == 1 and self._is_native(states, forcing)

    def tangent(self, state: Tensor, directions: Tensor) -> tuple[Tensor, Tensor]:
        """Advances a state, and small changes of it by the exact derivative of that cycle.

        Args:
            state: `(1, *batch, n)`.
            directions: `(k, *batch, n)`, the changes.

        Returns:
            The next state `(1, *batch, n)`, and the images of the directions `(k, *batch, n)`.
        """
        state, directions = self._in_arcs(self._advance_both, state, directions)
        return state, directions

    def _in_arcs(
        self, advance: Callable[..., Sequence[Tensor]], state: Tensor, *others: Tensor
    ) -> Sequence[Tensor]:
        fields = [state, self.forcing(state), *others]
        return along_ring(advance, fields, behind=8 * self.steps, ahead=4 * self.steps)

    def _advance(self, state: Tensor, forcing: Tensor) -> tuple[Tensor]:
        for _ in range(self.steps):
            state, _ = self._step(self._clip(state), forcing)
        return (self._clip(state),)

    def _advance_both(
        self, state: Tensor, forcing: Tensor, directions: Tensor
    ) -> tuple[Tensor, Tensor]:
        for _ in range(self.steps):
            directions = self._unless_clipped(directions, state)
            state, stages = self._step(self._clip(state), forcing)

            def slope(stage: int, v: Tensor, stages: list[Tensor] = stages) -> Tensor:
                x = stages[stage]
                change = torch.addcmul(-_here(v), _shear(v), _behind(x))
                return torch.addcmul(change, _shear(x), _behind(v))

            directions = _runge_kutta(slope, directions, self.time_step)
        return self._clip(state), self._unless_clipped(directions, state)

    def _step(self, state: Tensor, forcing: Tensor) -> tuple[Tensor, list[Tensor]]:
        """The next state, and the states at which the four slopes were taken."""
        stages = []

        def slope(stage: int, x: Tensor) -> Tensor:
            stages.append(x)
            drive = _inner(_with_halo(forcing), stage + 1) if self.forcing.per_state else forcing
            return torch.addcmul(drive - _here(x), _shear(x), _behind(x))

        return _runge_kutta(slope, state, self.time_step), stages

    def _clip(self, state: Tensor) -> Tensor:
        return state if self.bounds is None else state.clamp(*self.bounds)

    def _unless_clipped(self, directions: Tensor, state: Tensor) -> Tensor:
        return directions if self.bounds is None else directions * (self._clip(state) == state)


# The ring is unrolled once a step, with a halo of which each of the four slopes uses up two cells
# on the left and one on the right. All else is then plain slices, which the compiler fuses.


def _with_halo(x: Tensor) -> Tensor:
    left = x if x.shape[-1] >= 8 else torch.cat([x, x], -1)
    return torch.cat([left[..., -8:], x, x[..., :4]], -1)


def _inner(x: Tensor, slopes: int) -> Tensor:
    return x[..., 2 * slopes : -slopes]


def _here(x: Tensor) -> Tensor:
    return _inner(x, 1)


def _behind(x: Tensor) -> Tensor:
    return x[..., 1:-2]


def _shear(x: Tensor) -> Tensor:
    return x[..., 3:] - x[..., :-3]


def _runge_kutta(slope: Callable[[int, Tensor], Tensor], state: Tensor, step: float) -> Tensor:
    wide = _with_halo(state)
    first = slope(0, wide)
    second = slope(1, torch.add(_inner(wide, 1), first, alpha=step / 2))
    third = slope(2, torch.add(_inner(wide, 2), second, alpha=step / 2))
    fourth = slope(3, torch.add(_inner(wide, 3), third, alpha=step))
    total = torch.add(_inner(first, 3) + fourth, _inner(second, 2) + _inner(third, 1), alpha=2)
    return torch.add(state, total, alpha=step / 6)
