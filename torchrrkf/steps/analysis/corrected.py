"""An ensemble analysis, followed by a learned correction of its members."""

from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from torchrrkf.steps.analysis.base import Analysed, AnalysisStep, Use
from torchrrkf.steps.analysis.open import EnsembleAnalysis, WrappedAnalysis
from torchrrkf.steps.belief import Belief, Innovations
from torchrrkf.steps.correction import Correction
from torchrrkf.steps.localization.nearby import Nearby
from torchrrkf.steps.localization.places import state_coordinates
from torchrrkf.steps.network import nearest_states
from torchrrkf.systems.coordinates import Coordinates
from torchrrkf.systems.draws import Draws
from torchrrkf.systems.modules import pure
from torchrrkf.systems.settings import POSITIVE, PerState, StateValues, Value, as_count
from torchrrkf.systems.system import System


@pure
class Corrected(WrappedAnalysis):
    """An ensemble analysis whose members a network then corrects. Untrained, it changes nothing.

    The network sees the members before and after `analysis`, at the states around each one. It is
    the same for all states and members, so its weights serve any n and N, and the order of the
    members does not matter. States out of the data's reach are left alone. The likelihood is that
    of `analysis`. After Bach, Baptista, Calvello, Chen and Stuart (2025), who correct the gain.

    Args:
        analysis: One for `Members` that does not rotate them, such as `Local`.
        scale: The typical size of a state: a number or a `PerState`.
        coordinates: Of the states. By default those of `analysis`, the model or the sensors' grid.
        neighbours: How many of the nearest states it reads. They come by distance and then by
            offset, so on a regular grid it is a convolution. Two more layers read five each.
        hidden: The width of the network.
        seed: Of the network's first weights.
    """

    nearest: Tensor

    def __init__(
        self,
        analysis: AnalysisStep,
        scale: Value | PerState,
        coordinates: Coordinates | None = None,
        neighbours: int = 7,
        hidden: int = 32,
        seed: int = 0,
    ) -> None:
        super().__init__()
        if not isinstance(analysis, AnalysisStep):
            raise TypeError("Corrected takes an analysis first, such as Local(taper)")
        if not isinstance(analysis, EnsembleAnalysis) or analysis.obstacle(Use.PAIRING):
            raise ValueError(
                "Corrected pairs each member with its forecast, so it needs an ensemble Kalman "
                "analysis without rotate or a window"
            )
        self.analysis, self.coordinates = analysis, coordinates
        self.scale = StateValues(scale, "scale", POSITIVE)
        self.neighbours = as_count(neighbours, "neighbours")
        self.network = Correction(self.neighbours, as_count(hidden, "hidden"), seed)
        self.register_buffer("nearest", torch.zeros(0, dtype=torch.long), persistent=False)

    def check(self, system: System) -> None:
        self.analysis.check(system)
        given = self.coordinates or getattr(self.analysis, "coordinates", None)
        coordinates = state_coordinates(system, given)
        if coordinates.placeless:
            raise ValueError("Corrected needs a place for every state, and a parameter has none")
        if self.neighbours > system.size:
            raise ValueError(f"neighbours is {self.neighbours}, but there are {system.size} states")
        with torch.inference_mode(False):
            nearest = nearest_states(coordinates, self.neighbours).mT.contiguous()
            self.nearest = nearest.to(system.prior.mean.device)

    def warm_up(self, trial: Any) -> None:
        self.analysis.warm_up(trial)

    def prepare(self, system: System, step: int) -> Any:
        return self.analysis.prepare(system, step)

    def unscored(self, prepared: Any) -> Any:
        return self.analysis.unscored(prepared)

    def held_per_state(self, rows: int) -> int:
        return self.analysis.held_per_state(rows) + self.network.held_per_state(rows)

    def nearby(
        self, prepared: Any, seen: Innovations, step: Tensor, size: int, each: int
    ) -> Iterator[Nearby]:
        return self.analysis.nearby(prepared, seen, step, size, each)

    def on_moments(
        self, belief: Belief, seen: Innovations, prepared: Any, draws: Draws
    ) -> Analysed:
        result, density, reached = self.analysis.analyse(belief, seen, prepared, draws)
        scale = self.scale(result.mean)
        shift, change = self._changes(belief, result, scale)
        if seen.present is not None:
            informed = seen.present.any(-1, keepdim=True)
            reached = informed if reached is None else reached & informed
        weight = scale if reached is None else scale * reached
        mean, factor = result.mean + weight * shift, result.factor + weight.unsqueeze(-2) * change
        return Analysed(result._replace(mean=mean, factor=factor), density, reached)

    def _changes(self, before: Belief, after: Belief, scale: Tensor) -> tuple[Tensor, Tensor]:
        """Of the mean and the factor, in units of `scale`."""
        means = [each.mean / scale for each in (after, before)]
        factors = [each.factor / scale.unsqueeze(-2) for each in (after, before)]
        batch = torch.broadcast_shapes(means[0].shape[:-1], factors[0].shape[:-2])
        rows, size = after.factor.shape[-2:]
        shift, change = self.network(
            torch.stack([each.expand(*batch, size).reshape(-1, size).mT for each in means]),
            torch.stack(
                [
                    f.expand(*batch, rows, size).reshape(-1, rows, size).permute(2, 1, 0)
                    for f in factors
                ]
            ).contiguous(),
            self.nearest,
        )
        return shift.mT.reshape(*batch, size), change.permute(2, 1, 0).reshape(*batch, rows, size)
