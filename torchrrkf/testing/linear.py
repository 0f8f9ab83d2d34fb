"""Checks on a linear system, where the right answer is known.

Experiments are independent. So at one step and state, the sum of their squared normalized errors
is χ², and the number of truths within the 90% interval is binomial.
"""

import copy

import numpy as np
import torch
from scipy.stats import binom, chi2, norm
from torch import Tensor

from torchrrkf.engine.filter import Filter
from torchrrkf.steps import Members
from torchrrkf.systems.covariances import Zero
from torchrrkf.systems.operators import Linear
from torchrrkf.systems.simulation import simulate
from torchrrkf.systems.system import System
from torchrrkf.testing.check import NotApplicable, check, require, require_close
from torchrrkf.testing.rewriting import observation_count, require_plain, rows_of
from torchrrkf.testing.subject import Subject, random

RISK = 1e-6  # that a right filter is beyond one bound; a check has a few hundred of them
Twin = tuple[System, Tensor, Tensor]  # with its true states and their observations


def _linear_system(subject: Subject) -> System:
    """The subject's own, with stable linear dynamics if it has others."""
    require_plain(system := copy.deepcopy(subject.system))
    if not system.operator("dynamics").linear:
        matrix, old = random(system.size, system.size, seed=3), system.dynamics
        system.dynamics = Linear(0.95 * matrix / torch.linalg.eigvals(matrix).abs().max())
        system.dynamics.coordinates = getattr(old, "coordinates", None)  # type: ignore[assignment]
    if not system.linear:
        raise NotApplicable("the observation operator is not `Select`, `Linear` or the like")
    return system


def _ensemble_size(filt: Filter) -> int | None:
    return filt.propagation.members if isinstance(filt.propagation, Members) else None


def conditioned(
    system: System, mean: Tensor, factor: Tensor, y: Tensor, smooth: bool
) -> tuple[Tensor, Tensor, Tensor]:
    """Means, variances and log-likelihood, from the joint Gaussian of all states and of `y` (T, p).

    The first state has this `mean` and covariance `factor`. No filter's code takes part.
    """
    (steps, count), size = y.shape, system.size
    process, error = rows_of(system.process_noise, size), rows_of(system.observation_noise, count)
    # Each state is its mean, in row 0, plus a combination of independent normal numbers.
    states = [torch.cat([mean[None], factor, process.new_zeros(steps * len(process), size)])]
    observed = []
    for step in range(steps):
        clock = torch.tensor(step)
        observed.append(system.operator("observation").at(clock, None).of_state(states[-1]))
        states.append(system.operator("dynamics").at(clock, None).of_state(states[-1]).clone())
        states[-1][1 + len(factor) + step * len(process) :][: len(process)] += process
    rows, present = torch.cat(observed, 1), y.isfinite().flatten()
    joint = rows[1:].mT @ rows[1:] + torch.block_diag(*[error.mT @ error] * steps)
    innovation, means, variances = y.flatten() - rows[0], [], []
    for step, state in enumerate(states[:-1]):
        used = present if smooth else present & (torch.arange(steps * count) < (step + 1) * count)
        cross = rows[1:, used].mT @ state[1:]
        gain = torch.linalg.solve(joint[used][:, used], cross)
        means.append(state[0] + innovation[used] @ gain)
        variances.append(state[1:].square().sum(0) - (gain * cross).sum(0))
    law = torch.distributions.MultivariateNormal(rows[0, present], joint[present][:, present])
    return torch.stack(means), torch.stack(variances), law.log_prob(y.flatten()[present])


@check(
    "On a linear system, the results are not those of the Kalman filter.",
    "a transpose, N in place of N − 1, or a standard deviation in place of a variance. Inflation, "
    "localization, truncation and random perturbations are not exact, so turn them off.",
)
@torch.no_grad()
def exact(subject: Subject) -> None:
    """An ensemble is exact for the moments of its first members, if the model adds no noise."""
    filt = subject.build_if_possible(system := _linear_system(subject))
    y = subject.observations()[-1]
    y[3] = torch.nan
    mean, factor = system.prior.mean, rows_of(system.prior.covariance, system.size)
    if _ensemble_size(filt):
        system.process_noise = Zero()
        filt = subject.build_if_possible(system)
        start = filt(torch.full_like(y[:1], torch.nan)).state
        mean, factor = start.mean, start.factor
    for smooth in (False, True)[: 1 + subject.smooths]:
        estimate, kind = (filt.smooth(y), "smoothed ") if smooth else (filt(y), "")
        found = estimate.mean, estimate.variance, estimate.log_likelihood
        expected = conditioned(system, mean, factor, y, smooth)
        names = "mean", "variance", "log-likelihood"
        for name, own, right in zip(names, found, expected, strict=True):
            require_close(own, right, f"the {kind}{name}", 1e-8, 1e-10)


def twin_of(system: System, experiments: int) -> Twin:
    truth = simulate(system, 5, experiments)
    truth.observations[:, 1, 0] = truth.observations[:, 3] = torch.nan
    return system, truth.states, truth.observations


def sampling_slack(system: System, members: int | None) -> float:
    """A sampled gain raises the error, and lowers the spread, by about (n + p) / members each."""
    return 1 + 2 * (system.size + observation_count(system)) / members if members else 1


def require_standard(
    errors: Tensor, variance: Tensor, what: str, slack: float, or_smaller: bool = False
) -> None:
    """`errors` (experiments, steps, components) are N(0, `variance`), where they are not NaN."""
    z = (errors / variance.sqrt()).flatten(1).numpy()
    z, count = z[:, ~np.isnan(z).all(0)], len(z)
    present = errors[0].numel() - errors.shape[-1] - 1  # by the gaps of `twin_of`
    require(z.shape[1] >= present and np.isfinite(z).all(), f"{what} are not finite")
    squares, edge, bias = np.square(z).sum(0), norm.ppf(0.95), np.abs(z.mean(0)).max()
    covered = (np.abs(z) < edge).sum(0)

    def described(pick: np.intp, size: str) -> str:
        return (
            f"{what} are too {size}: their mean square is {squares[pick] / count:.2f} times the "
            f"variance, and {covered[pick] / count:.0%} lie within the 90% interval"
        )

    limit = norm.isf(RISK) * (slack / count) ** 0.5
    require(bias < limit, f"{what} have a bias of {bias:.2f} standard deviations")
    require(squares.max() < slack * chi2.isf(RISK, count), described(squares.argmax(), "large"))
    least = binom.ppf(RISK, count, 2 * norm.cdf(edge / slack**0.5) - 1)
    require(covered.min() >= least, described(covered.argmin(), "large"))
    if not or_smaller:
        require(squares.min() > chi2.ppf(RISK, count), described(squares.argmin(), "small"))
        require(covered.max() <= binom.isf(RISK, count, 0.9), described(covered.argmax(), "small"))


@check(
    "On a linear system, the errors are not those that an optimal filter's variance promises.",
    "an update of the anomalies that does not match that of the mean, observations that are not "
    "perturbed, inflation, or too few members.",
)
@torch.no_grad()
def calibrated(
    subject: Subject,
    twin: Twin | None = None,
    *,
    slack: float | None = None,
    or_smaller: bool = False,
    optimal: bool = True,
) -> None:
    system = twin[0] if twin else _linear_system(subject)
    members = _ensemble_size(filt := subject.build_if_possible(system))
    _, states, y = twin or twin_of(system, 600 if members else 4000)
    bounds = slack or sampling_slack(system, members), or_smaller
    estimate = filt(y, record=["mean", "variance", "innovation", "innovation_variance"])
    require_standard(estimate.mean - states, estimate.variance, "the errors", *bounds)
    require_standard(estimate.innovation, estimate.innovation_variance, "the innovations", *bounds)
    if optimal:  # It leaves nothing in one innovation that foretells the next.
        z = (estimate.innovation / estimate.innovation_variance.sqrt()).nan_to_num(0)
        lagged = (torch.einsum("eti,etj->tij", z[:, 1:], z[:, :-1]) / len(z)).abs().max()
        limit = norm.isf(RISK) / len(z) ** 0.5
        require(lagged < limit, f"an innovation has a correlation of {lagged:.2f} with the next")
    if subject.smooths:
        smoothed = filt.smooth(y)
        require_standard(smoothed.mean - states, smoothed.variance, "the smoothed errors", *bounds)
