"""The ensemble adjustment, which takes one sensor after another (Anderson 2001, 2003)."""

import torch
from torch import Tensor

from torchrrkf import linalg
from torchrrkf.linalg.serial import sensors_in_turn, serial_update, states_in_turn
from torchrrkf.steps.analysis.base import Analysed
from torchrrkf.steps.analysis.local import Local
from torchrrkf.steps.analysis.transform import EnsembleSpace, KernelTransform, random_rotation
from torchrrkf.steps.belief import Belief, Innovations
from torchrrkf.steps.localization.taper import Taper
from torchrrkf.steps.localization.vicinity import Vicinity, root_weights
from torchrrkf.systems.draws import Draws
from torchrrkf.systems.system import System


class Serial(KernelTransform):
    """The ensemble analysis that takes the sensors in turn, and regresses each shift on the states.

    Mean and covariance are those of `Symmetric`, but the members differ. After Anderson (2003).

    Args:
        rotate: Whether to mix the members at random afterwards, keeping mean and covariance.
    """

    def kernel(self, data: EnsembleSpace) -> tuple[Tensor, Tensor]:
        return serial_update(data.innovation, data.anomalies, data.stiff)


class LocalSerial(Local):
    """`Serial` with each regression tapered, and the arguments of `Local`.

    The sensors first update each other, and then all states take theirs side by side (Anderson and
    Collins 2007). A state without a place takes every sensor in full.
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
        size, turns = belief.factor.shape[-1], self._turns(seen, prepared, draws.step)
        # (*batch, state, time, member and mean): a smoother's past states share their place.
        lines = linalg.pad_rows(belief.joined(), belief.rows + 1).unflatten(-1, (-1, size))
        lines = lines.transpose(-3, -1).expand(*turns.shape[:-2], -1, -1, -1)
        moved, reached = [], []
        for near in self.nearby(prepared, seen, draws.step, size, lines[..., 0, :, :].numel()):
            own = lines[..., near.states, :, :].contiguous()
            moved.append(states_in_turn(own, turns, near.sensors, near.weights))
            reached.append((near.weights > 0).any(-1))
        rows = torch.cat(moved, -3).transpose(-3, -1).flatten(-2)
        result = belief.from_columns(rows[..., -1, :], rows[..., :-1, :])
        if self.rotate:
            result = result.mixed(random_rotation(belief.rows, draws, rows))
        variance = 1 + turns[..., :-1].square().sum(-1)
        density = -(turns[..., -1].square() / variance + variance.log()).sum(-1) / 2
        informed = torch.cat([each.expand(*turns.shape[:-2], -1) for each in reached], -1)
        return Analysed(result, density, informed)

    def _turns(self, seen: Innovations, prepared: Vicinity, step: Tensor) -> Tensor:
        found = prepared.sites.of(slice(None), step)
        later = seen.rows.shape[-1] - 1 - found.indices.flip(0)
        weights = root_weights(self.taper, found).square().flip(-2)
        lines = linalg.stack_rows(seen.rows, -seen.innovation).mT
        return sensors_in_turn(lines, later, weights, seen.stiff)
