"""The ensemble analysis with perturbed observations."""

from torch import Tensor

from torchrrkf import linalg
from torchrrkf.runtime import large
from torchrrkf.steps.analysis.base import NO_TRANSFORM, Analysed, Use
from torchrrkf.steps.analysis.confined import NOT_OPTIMAL
from torchrrkf.steps.analysis.transform import EnsembleSpace, KernelTransform, observation_draws
from torchrrkf.steps.belief import Belief, Innovations, Past
from torchrrkf.steps.localization.injection import Confinement, InjectionLike, Projector, WeightLike
from torchrrkf.systems.draws import Draws
from torchrrkf.systems.system import System


class Perturbed(KernelTransform):
    """The ensemble analysis that updates each member with its own noisy copy of the data.

    The noise is centred, so the mean gets exactly the sample's Kalman update. After Burgers, van
    Leeuwen and Evensen (1998).

    Args:
        injection: If given, every update is projected on the range of this Γ, as in `Confined`.
        weight: M, the norm in which the error is least: `(n, n)`, or any form of covariance. By
            default I.
    """

    def __init__(self, injection: InjectionLike | None = None, weight: WeightLike = None) -> None:
        super().__init__()
        self.confinement = None if injection is None else Confinement(injection, weight)

    def obstacle(self, use: Use) -> str | None:
        if self.confinement is None or use is Use.PAIRING:
            return super().obstacle(use)
        return NOT_OPTIMAL if use is Use.SMOOTHING else NO_TRANSFORM

    def matrix_width(self, rows: int, observations: int) -> int:
        return rows if self.has_own_weights() else min(rows, observations)

    def check(self, system: System) -> None:
        if self.confinement is not None and self.has_own_weights():
            raise ValueError("weights on the members cannot confine an update to an injection")
        if (projector := self.prepare(system, 0)) is not None:
            projector.project(system.prior.mean.unsqueeze(-2))

    def prepare(self, system: System, step: int) -> Projector | None:
        if self.confinement is None:
            return None
        return self.confinement.projector(system.prior.mean, step)

    def kernel(self, data: EnsembleSpace) -> tuple[Tensor, None]:
        changes = _changes(data)
        return changes + linalg.identity(changes.shape[-2], changes)[:, 1:], None

    def thin_kernel(self, data: EnsembleSpace) -> tuple[linalg.ThinTransform, Tensor]:
        return linalg.thin_gain_update(
            data.innovation, data.anomalies, data.anomalies - data.perturbations()
        )

    def on_columns(self, data: EnsembleSpace, columns: Tensor) -> tuple[Tensor, Tensor]:
        if self.has_own_weights() or self.is_thin(data):
            return super().on_columns(data, columns)
        change = linalg.product(columns, _changes(data).mT)
        return change[..., 0], columns + change[..., 1:]

    def on_moments(
        self, belief: Belief, seen: Innovations, prepared: Projector | None, draws: Draws
    ) -> Analysed:
        if self.has_own_weights():
            return super().on_moments(belief, seen, prepared, draws)
        rows, noise = seen.rows, observation_draws(seen.rows, draws)
        # The mean and the anomalies each move by their row of `left` times `right` times the
        # factor. The inner size is the smaller of members and sensors.
        if seen.stiff:
            solution = linalg.solve_stiff(linalg.stack_rows(seen.innovation, noise - rows), rows)
            left, right, density = solution.weights, None, solution.density
        elif rows.shape[-1] < belief.rows:
            root = linalg.inverse_root(rows.mT)
            left = linalg.product(linalg.stack_rows(seen.innovation, noise - rows), root.mT)
            right = linalg.product(root, rows.mT)
            density = linalg.log_det(root) - left[..., 0, :].square().sum(-1) / 2
        else:
            update, density = linalg.covariance_update(seen.innovation, rows)
            right, unit = None, linalg.identity(belief.rows, rows)
            transform = linalg.product(unit + linalg.product(noise, rows.mT), update[..., 1:, :])
            left = linalg.stack_rows(update[..., :1, :], transform - unit)

        def moved(mean: Tensor, factor: Tensor) -> tuple[Tensor, Tensor]:
            directions = factor if right is None else linalg.product(right, factor)
            change = linalg.product(left, prepared.project(directions) if prepared else directions)
            return mean + change[..., 0, :], large.add(factor, change[..., 1:, :])

        result = Belief(*moved(belief.mean, belief.factor))
        if belief.past is not None and belief.augmented.past is not None:
            past_mean, past = moved(belief.past.mean, belief.augmented.past)
            result = result.carrying(past=past)._replace(past=Past(past_mean))
        return Analysed(result, density, prepared.reached if prepared else None)


def _changes(data: EnsembleSpace) -> Tensor:
    """The weights of the change of the mean, above those of the change of each anomaly."""
    rows = data.anomalies
    targets = linalg.stack_rows(data.innovation, data.perturbations() - rows)
    if data.stiff:
        return linalg.solve_stiff(targets, rows).weights
    return linalg.ridge_solve(rows, linalg.inverse_root(rows), targets)[0]
