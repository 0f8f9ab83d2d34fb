"""The baseline that believes the sensors."""

import torch
from torch import Tensor

from torchrrkf.steps.analysis.base import Analysed, AnalysisStep
from torchrrkf.steps.belief import Belief, Innovations
from torchrrkf.systems.draws import Draws
from torchrrkf.systems.operators import Linear, Select
from torchrrkf.systems.system import System
from torchrrkf.systems.time_varying import entries, entry


class Substitution(AnalysisStep):
    """Makes the smallest change to the mean that reproduces the observation."""

    no_smoother = "direct substitution carries no covariance"

    def check(self, system: System) -> None:
        if not all(isinstance(model, Linear | Select) for model in entries(system.observation)):
            raise ValueError("direct substitution needs an observation that is Linear or Select")

    def prepare(self, system: System, step: int) -> tuple[Tensor, Tensor]:
        model, like = entry(system.observation, step), system.prior.mean
        if isinstance(model, Linear):
            matrix = model.matrix(like)
        else:
            matrix = like.new_zeros(len(model.indices), system.size)
            matrix = matrix.scatter(-1, model.indices.unsqueeze(-1), 1.0)
        return matrix, torch.linalg.pinv(matrix).mT

    def forward(
        self, belief: Belief, seen: Innovations, prepared: tuple[Tensor, Tensor], draws: Draws
    ) -> Analysed:
        matrix, gain = prepared
        if seen.present is not None:
            gain = torch.linalg.pinv(matrix * seen.present.unsqueeze(-1)).mT
        mean = belief.mean + (seen.raw_innovation.unsqueeze(-2) @ gain).squeeze(-2)
        return Analysed(belief._replace(mean=mean), -seen.innovation.square().sum((-2, -1)) / 2)
