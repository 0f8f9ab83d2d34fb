"""The baseline that believes the sensors."""

import torch
from torch import Tensor

from torchrrkf.steps.analysis.open import MeanAnalysis
from torchrrkf.steps.analysis_data import AnalysisData
from torchrrkf.systems.operators import Linear, Select
from torchrrkf.systems.system import System
from torchrrkf.systems.time_varying import entries, entry


class Substitution(MeanAnalysis):
    """Makes the smallest change to the mean that reproduces the observation."""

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

    def forward(self, mean: Tensor, data: AnalysisData) -> Tensor:
        matrix, gain = data.prepared
        if data.has_gaps:
            gain = torch.linalg.pinv(matrix * data.present.unsqueeze(-1)).mT
        return mean + (data.innovation.unsqueeze(-2) @ gain).squeeze(-2)
