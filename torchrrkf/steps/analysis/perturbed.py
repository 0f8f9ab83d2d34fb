"""The ensemble analysis with perturbed observations."""

from torch import Tensor

from torchrrkf import linalg
from torchrrkf.runtime import large
from torchrrkf.steps.analysis.base import Analysed, AnalysisStep
from torchrrkf.steps.analysis.confined import NOT_OPTIMAL
from torchrrkf.steps.analysis.local import Local
from torchrrkf.steps.analysis.local_plain import Solver, Tapered
from torchrrkf.steps.belief import Belief, Innovations, Past, moments_of
from torchrrkf.steps.localization.injection import Confinement, InjectionLike, Projector, WeightLike
from torchrrkf.systems.draws import Draws, Purpose
from torchrrkf.systems.system import System


class Perturbed(AnalysisStep):
    """The ensemble analysis that updates each member with its own noisy copy of the data.

    The noise is centred, so the mean gets exactly the sample's Kalman update. After Burgers, van
    Leeuwen and Evensen (1998).

    Args:
        injection: If given, every update is projected on the range of this Γ, as in `Confined`.
        weight: M, the norm in which the error is least: `(n, n)`, or any form of covariance. By
            default I.
    """

    needs_members = True
    keeps_members = True

    def __init__(self, injection: InjectionLike | None = None, weight: WeightLike = None) -> None:
        super().__init__()
        self.confinement = None if injection is None else Confinement(injection, weight)
        self.spreads = injection is None
        self.no_smoother = None if injection is None else NOT_OPTIMAL

    def check(self, system: System) -> None:
        if (projector := self.prepare(system, 0)) is not None:
            projector.project(system.prior.mean.unsqueeze(-2))

    def prepare(self, system: System, step: int) -> Projector | None:
        if self.confinement is None:
            return None
        return self.confinement.projector(system.prior.mean, step)

    def forward(
        self, belief: Belief, seen: Innovations, prepared: Projector | None, draws: Draws
    ) -> Analysed:
        rows, noise = seen.rows, _noise(seen.rows, draws)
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


class LocalPerturbed(Local):
    """`Perturbed` at each place, with the arguments of `Local`. All places see the same noise."""

    def _solver(self, seen: Innovations, draws: Draws) -> Solver:
        noise = _noise(seen.rows, draws).mT

        def solve(near: Tapered, columns: Tensor) -> tuple[Tensor, Tensor]:
            own = noise.index_select(-2, near.sensors.flatten()).unflatten(-2, near.sensors.shape)
            own = (own * near.weights.unsqueeze(-1)).mT
            targets = linalg.stack_rows(near.innovation, own - near.rows)
            if seen.stiff:
                weights = linalg.solve_stiff(targets, near.rows).weights
            else:
                weights, _ = linalg.ridge_solve(near.rows, linalg.inverse_root(near.rows), targets)
            change = linalg.product(columns, weights.mT)
            return change[..., 0], columns + change[..., 1:]

        return solve


def _noise(rows: Tensor, draws: Draws) -> Tensor:
    return moments_of(draws.normal(Purpose.OBSERVATION, tuple(rows.shape[-2:]), rows.dtype))[1]
