"""The ensemble adjustment, which takes one sensor after another (Anderson 2001, 2003)."""

import torch
from torch import Tensor

from torchrrkf import linalg
from torchrrkf.linalg import checks
from torchrrkf.linalg.serial import (
    in_other_order,
    sensors_in_turn,
    serial_update,
    states_in_turn,
    thin_serial_update,
)
from torchrrkf.steps.analysis.base import Analysed
from torchrrkf.steps.analysis.local import Local
from torchrrkf.steps.analysis.open import random_rotation
from torchrrkf.steps.analysis.transform import EnsembleSpace, KernelTransform
from torchrrkf.steps.belief import Belief, Innovations
from torchrrkf.steps.localization.taper import Taper
from torchrrkf.steps.localization.vicinity import Vicinity
from torchrrkf.steps.subsets import chosen
from torchrrkf.systems.draws import Draws
from torchrrkf.systems.system import System

_SURPRISING = 100  # times the forecast's largest squared innovation, each over its variance
_BETTER = 30  # times less of that, for which the given order is dropped
_GOLDEN_RATIO = (5**0.5 - 1) / 2


class Serial(KernelTransform):
    """The ensemble analysis that takes the sensors in turn, and regresses each shift on the states.

    Mean and covariance are those of `Symmetric`, but the members differ. After Anderson (2003).

    Args:
        rotate: Whether to mix the members at random afterwards, keeping mean and covariance.
    """

    def kernel(self, data: EnsembleSpace) -> tuple[Tensor, Tensor]:
        return serial_update(data.innovation, data.anomalies, data.stiff)

    def thin_kernel(self, data: EnsembleSpace) -> tuple[linalg.ThinTransform, Tensor]:
        return thin_serial_update(data.innovation, data.anomalies)


class LocalSerial(Local):
    """`Serial` with each regression tapered, and the arguments of `Local`.

    The sensors first update each other, and then all states take theirs side by side (Anderson and
    Collins 2007). A state without a place takes every sensor in full.

    Dense, precise sensors that are sorted by place are unstable: each extrapolates to those just
    ahead, which lose their spread before they have data, and the error grows along the way. The
    innovations are then far larger at their turn than in the forecast. Such an analysis is done
    again in a scattered order, and that one stands if its innovations are much smaller.
    """

    backwards = True

    def check(self, system: System) -> None:
        if type(self.taper).weigh is not Taper.weigh:
            raise ValueError(
                "a serial analysis takes a taper of the distance alone; for one that follows the "
                "flow, use LETKF"
            )
        super().check(system)

    def on_moments(
        self, belief: Belief, seen: Innovations, prepared: Vicinity, draws: Draws
    ) -> Analysed:
        prepared.require(seen.rows.shape[-1])
        later, weights = self.sensor_pairs(prepared, draws.step)
        later, weights = later.flip(0).neg_().add_(len(later) - 1), weights.flip(-2)
        sensors = linalg.stack_rows(seen.rows, -seen.innovation).mT
        turns = sensors_in_turn(sensors, later, weights, seen.stiff)
        rows, informed = self._regressed(belief, seen, prepared, draws.step, turns)
        surprise = _surprise(turns)
        suspect, unsound = surprise > _SURPRISING * _surprise(sensors).clamp(min=1), None
        if torch.compiler.is_compiling():
            unsound = suspect.any()
        elif not checks.holds(~suspect, "stable order"):
            order = _scattered(len(later)).to(later.device)
            ranks = order.argsort()
            table = in_other_order(later, weights, ranks)
            other = sensors_in_turn(sensors.index_select(-2, order), *table, seen.stiff)
            if (better := suspect & (_BETTER * _surprise(other) < surprise)).any():
                moved, _ = self._regressed(belief, seen, prepared, draws.step, other, ranks)
                rows, turns = chosen(better, (moved, other), (rows, turns))
        result = belief.from_columns(rows[..., -1, :], rows[..., :-1, :])
        if self.rotate:
            result = result.mixed(random_rotation(belief.rows, draws, rows))
        variance = 1 + turns[..., :-1].square().sum(-1)
        density = -(turns[..., -1].square() / variance + variance.log()).sum(-1) / 2
        return Analysed(result._replace(unsound=unsound), density, informed)

    def _regressed(
        self,
        belief: Belief,
        seen: Innovations,
        prepared: Vicinity,
        step: Tensor,
        turns: Tensor,
        ranks: Tensor | None = None,
    ) -> tuple[Tensor, Tensor]:
        """The new factor above the shift of the mean, and the states that any sensor reached."""
        size = belief.factor.shape[-1]
        # (*batch, state, time, member and mean): a smoother's past states share their place.
        lines = linalg.pad_rows(belief.joined(), belief.rows + 1).unflatten(-1, (-1, size))
        lines = lines.transpose(-3, -1).expand(*turns.shape[:-2], -1, -1, -1)
        moved, reached = [], []
        for near in self.nearby(prepared, seen, step, size, lines[..., 0, :, :].numel()):
            if ranks is not None:
                sensors, order = ranks[near.sensors].sort(-1)
                weights = near.weights.gather(-1, order.expand_as(near.weights))
                near = near._replace(sensors=sensors, weights=weights)
            own = lines[..., near.states, :, :].contiguous()
            moved.append(states_in_turn(own, turns, near.sensors, near.weights))
            reached.append((near.weights > 0).any(-1))
        informed = torch.cat([each.expand(*turns.shape[:-2], -1) for each in reached], -1)
        return torch.cat(moved, -3).transpose(-3, -1).flatten(-2), informed

    def matrix_width(self, rows: int, observations: int) -> int:
        return rows if self.rotate else min(rows, observations)


def _surprise(sensors: Tensor) -> Tensor:
    """The largest squared innovation (*batch) of the sensors' ensembles, over its variance."""
    squares = sensors.detach().square()
    ratios = squares[..., -1] / (1 + squares[..., :-1].sum(-1))
    return ratios.amax(-1).nan_to_num(torch.inf)


def _scattered(count: int) -> Tensor:
    """An order in which any run of sensors is spread evenly over their numbers."""
    return (torch.arange(count, dtype=torch.float64) * _GOLDEN_RATIO).frac().argsort(stable=True)
