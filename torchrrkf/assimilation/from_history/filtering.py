"""Run the Kalman filter over the observations, step by step, so that it can stop and go on."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchrrkf.assimilation.from_history.anomalies import Anomalies
from torchrrkf.assimilation.from_history.evidence import Merged, error_variance
from torchrrkf.assimilation.from_history.model import Model
from torchrrkf.assimilation.innovations import InnovationStatistics
from torchrrkf.filters import KF, FilterState
from torchrrkf.observations.quality import is_outlier
from torchrrkf.systems.covariances import Gaussian, LowRank
from torchrrkf.systems.modules import pure
from torchrrkf.systems.operators import Linear, LinearOperator
from torchrrkf.systems.system import System

_BY_STEP = ("means", "factors")
_BY_OBSERVATION = ("innovation", "expected_std", "accepted", "far")


@pure
class _Compressed(LinearOperator):
    """Each step's compressed observation operator, filled in once its outliers are known."""

    def __init__(self, steps: int, rank: int) -> None:
        super().__init__()
        self.matrices = torch.zeros(steps, rank, rank, dtype=torch.float64)

    def apply_linear(self, state: Tensor, *, step: Tensor) -> Tensor:
        return state @ self.matrices[step].mT


class HistoryPass:
    """A pass over `steps`, from the first observation to `forecast` steps past the last.

    The first `done` entries of `means` (steps, rank) and `factors` (steps, rank, rank) are filled,
    and for their observations the `innovation`, its `expected_std`, and whether it was `accepted`.
    Observations marked `far` never are.
    """

    def __init__(
        self,
        model: Model,
        observations: Anomalies,
        noise_std: float,
        reject: float | None,
        steps: np.ndarray,
        far: np.ndarray,
    ) -> None:
        self.model, self.observations, self.noise_std, self.steps = (
            model,
            observations,
            noise_std,
            steps,
        )
        self.threshold, self.far = reject or np.inf, far
        self.place, self.anomaly = observations.place, observations.anomaly
        self.variance = error_variance(observations.error, noise_std, model)
        self.bounds = np.searchsorted(observations.step, np.append(steps, steps[-1] + 1))
        self.means = np.zeros((len(steps), model.rank))
        self.factors = np.zeros((len(steps), model.rank, model.rank))
        self.innovation, self.expected_std = np.zeros((2, len(observations)))
        self.accepted = np.zeros(len(observations), bool)
        self.done = 0
        self._state: FilterState | None = None
        self._operator = _Compressed(len(steps), model.rank)
        self._filter = KF(
            System(
                dynamics=Linear(model.transition),
                observation=self._operator,
                process_noise=LowRank(model.noise_factor),
                observation_noise=1.0,
                prior=Gaussian(torch.zeros(model.rank, dtype=torch.float64), 1.0),
            )
        )

    @torch.no_grad()
    def advance(self) -> None:
        """Check the next step's observations against its forecast, and use those that pass."""
        index, model = self.done, self.model
        mean, factor = np.zeros(model.rank), np.eye(model.rank)
        if index:
            mean = model.transition @ self.means[index - 1]
            factor = np.vstack([self.factors[index - 1] @ model.transition.T, model.noise_factor])
        rows = slice(*self.bounds[index : index + 2])
        basis = model.basis[:, self.place[rows]]
        unresolved = model.residual_variance[self.place[rows]] + self.variance[rows]
        self.innovation[rows] = self.anomaly[rows] - mean @ basis
        self.expected_std[rows] = np.sqrt(np.square(factor @ basis).sum(0) + unresolved)
        self.accepted[rows] = ~(self.outliers(rows) | self.far[rows])

        estimate = self._filter(self._observe(index)[None], state=self._state, record=[])
        if estimate.failed:
            raise ValueError("the filter overflowed: look for absurd values, or use --reject")
        self._state = estimate.state
        self.means[index], self.factors[index] = self._filter.mean, self._filter.factor
        self.done += 1

    def outliers(self, rows: slice = slice(None)) -> np.ndarray:
        """Which observations fail the background check."""
        return is_outlier(self.innovation[rows], self.expected_std[rows], self.threshold)

    @property
    def innovations(self) -> InnovationStatistics:
        index = self.observations.step - self.steps[0]
        return InnovationStatistics(index, self.innovation, self.expected_std, self.accepted)

    def merged(self, index: int) -> Merged:
        """The accepted observations of one step."""
        rows = np.arange(*self.bounds[index : index + 2])
        rows = rows[self.accepted[rows]]
        return Merged.of(self.place[rows], self.anomaly[rows], self.variance[rows])

    def _observe(self, index: int) -> Tensor:
        operator, values = self.merged(index).compress(self.model)
        self._operator.matrices[index] = torch.from_numpy(operator)
        return torch.from_numpy(values)

    @torch.no_grad()
    def states(self, smooth: bool) -> tuple[np.ndarray, np.ndarray]:
        """Means and covariance factors of every step, filtered or smoothed."""
        while self.done < len(self.steps):
            self.advance()
        if not smooth:
            return self.means, self.factors
        values = torch.stack([self._observe(index) for index in range(len(self.steps))])
        estimate = self._filter.smooth(values, record=["mean", "factor"])
        return estimate.records["mean"].numpy(), estimate.records["factor"].numpy()

    def to_dict(self) -> dict[str, Any]:
        """What has been done, for a restart."""
        lengths = dict.fromkeys(_BY_STEP, self.done)
        lengths |= dict.fromkeys(_BY_OBSERVATION, self.bounds[self.done])
        arrays = {name: torch.tensor(getattr(self, name)[:n]) for name, n in lengths.items()}
        return {**arrays, "state": self._state and self._state.to_dict()}

    def restore(self, stored: dict[str, Any], observations: Anomalies) -> None:
        """Go on from `to_dict` of a pass over `observations`, if those it reached are unchanged."""
        done, reached = len(stored["means"]), len(stored["accepted"])
        if not 0 < done <= len(self.steps) or self.bounds[done] != reached:
            return
        stored = {"far": torch.zeros(reached, dtype=torch.bool)} | stored
        same_far = np.array_equal(stored["far"], self.far[:reached])
        if same_far and self.observations[:reached] == observations[:reached]:
            for name in _BY_STEP + _BY_OBSERVATION:
                getattr(self, name)[: len(stored[name])] = stored[name].numpy()
            self.done, self._state = done, FilterState.from_dict(stored["state"])
