"""Checks of batches, gaps, restarts, gradients and failures."""

import io
from collections.abc import Mapping
from dataclasses import replace

import torch
from torch import Tensor

from torchrrkf.engine.filter import Filter
from torchrrkf.engine.results import Estimate
from torchrrkf.testing.check import NotApplicable, check, require, require_close, require_same
from torchrrkf.testing.rewriting import with_another_first_observation
from torchrrkf.testing.subject import DETAILS, Subject, random, remembered

_MIXES = (
    "a sum, mean or index that takes in the batch axes (count axes from the end), a BatchNorm "
    "layer, or random numbers that are not drawn from `data`."
)
_HIDDEN = (
    "the method keeps something from step to step in an attribute, which the filter's state does "
    "not hold. Carry it with `initial_memory`, and draw random numbers from `data`."
)
_NO_GRADIENT = (
    "`.detach()`, `.item()`, `torch.no_grad()` or NumPy on the way to the result; or, if it is "
    "NaN, a root of zero, a `where` around a NaN, or `eigh` or `svd` at repeated values."
)
_STEP = 1e-6  # of finite differences


def _settings(subject: Subject, factor: Tensor) -> dict[str, Tensor]:
    return {name: value * factor for name, value in subject.settings.items()}


@check("An experiment gives other results in a batch than alone.", _MIXES)
def batch_equals_loop(subject: Subject) -> None:
    """With as many experiments as states, a mixed-up axis raises nothing and shows in values."""
    count = min(max(subject.system.size, 2), 8)
    y, factor = subject.observations(count, 4), 1 + torch.arange(count).double() / 10
    whole = subject.varied(_settings(subject, factor))(y, record=DETAILS)
    for i in range(count):
        alone = subject.varied(_settings(subject, factor[i]))
        require_same(whole, alone(y[i], experiment_ids=[i], record=DETAILS), i)


@check(
    "With two batch axes, settings by experiments, an experiment gives other results than alone.",
    "code that expects exactly one batch axis. Index with `...`, and count axes from the end.",
)
def sweep_equals_single_runs(subject: Subject) -> None:
    y, factor = subject.observations(17, 4), torch.tensor([[1.0], [1.2]], dtype=torch.float64)
    sweep = subject.varied(_settings(subject, factor))(y)
    single = subject.varied(_settings(subject, factor[1, 0]))(y[16], experiment_ids=16)
    require_same(sweep, single, (1, 16))


@check(
    "A missing observation has an effect.",
    "`data.y` is finite even where it is missing. Multiply each innovation, and each anomaly of "
    "the predicted observations, by `data.present`.",
)
def gaps(subject: Subject) -> None:
    y = subject.observations(steps=3)
    y[..., 0] = torch.nan
    usual = subject.build()(y)
    require(not usual.failed.any(), "an experiment with gaps failed")
    other = subject.build_if_possible(with_another_first_observation(subject.system))
    require_same(other(y), usual)


@remembered
def _interrupted(subject: Subject) -> tuple[Tensor, Estimate, Estimate, Filter]:
    """Observations, the whole run, its first three steps, and the filter that made those."""
    y, filt = subject.observations(8), subject.build()
    return y, subject.build()(y), filt(y[:, :3]), filt


def _require_rest(rest: Estimate, start: Estimate, whole: Estimate) -> None:
    require_close(rest.mean, whole.mean[:, 3:], "the mean", 1e-10)
    total = start.log_likelihood + rest.log_likelihood
    require_close(total, whole.log_likelihood, "the log-likelihood", 1e-7)
    variance = rest.state.factor.square().sum(-2)
    require_close(variance, whole.variance[:, -1], "the last variance", 1e-7)


@check("A run that is resumed differs from one that was not interrupted.", _HIDDEN)
def resumed_equals_whole(subject: Subject) -> None:
    y, whole, start, filt = _interrupted(subject)
    carried = filt.state
    try:
        _require_rest(filt(y[:, 3:], resume=True), start, whole)
        _require_rest(filt(y[:, 3:], state=start.state), start, whole)
    finally:
        filt.state = carried


@check(
    "A new filter that loads this one's `state_dict` does not go on as this one would.",
    f"{_HIDDEN} What is stored must be tensors and plain numbers.",
)
def state_dict_round_trip(subject: Subject) -> None:
    y, whole, start, filt = _interrupted(subject)
    second, stored = subject.own_copy(), io.BytesIO()
    torch.save(filt.state_dict(), stored)
    second.load_state_dict(torch.load(io.BytesIO(stored.getvalue()), weights_only=True))
    _require_rest(second(y[:, 3:], resume=True), start, whole)
    carried = second.float().mean
    require(carried is not None and carried.dtype == torch.float32, "`.float()` misses the state")


@check("An experiment that is reset does not start afresh, or disturbs the others.", _HIDDEN)
def reset_starts_from_the_prior(subject: Subject, *, timeless: bool = False) -> None:
    """A `timeless` filter draws no random numbers, so it may be compared with a run from step 0."""
    y, filt = subject.observations(), subject.build()
    y[1, 1] = 1e200
    whole, state = filt(y), filt(y[:, :3]).state
    if not state.failed.any():
        raise NotApplicable("an observation of 1e200 does not make the filter fail")
    require(state.failed.tolist() == [False, True, False], "a healthy experiment failed")
    rest = filt(y[:, 3:], state=state.reset(state.failed))
    require(not rest.failed.any(), "an experiment that was reset failed again")
    require_close(rest.mean[::2], whole.mean[::2, 3:], "the others' mean", 1e-7)
    again = filt(y[:, 3:], state=replace(state, step=3).reset(torch.ones(3, dtype=torch.bool)))
    for fresh in (again.mean[1], *([filt(y[1, 3:]).mean] if timeless else [])):
        require_close(rest.mean[1], fresh, "its mean", 1e-7)


@check("Smoothing from a stored state differs from smoothing the whole series.", _HIDDEN)
def smoothing_resumes(subject: Subject) -> None:
    if not subject.smooths:
        raise NotApplicable("the filter does not smooth")
    y, filt = subject.observations(), subject.build()
    end = filt.smooth(y[:, 2:], state=filt(y[:, :2]).state)
    require_close(end.mean, filt.smooth(y).mean[:, 2:], "the mean", 1e-7)


def _loss(subject: Subject, filt: Filter) -> Tensor:
    y = subject.observations(2, 4)
    estimate = filt.smooth(y) if subject.smooths else filt(y)
    # The sine gives each value a weight of its own, if they are not much larger than 10.
    unit = max(1.0, float(subject.system.prior.mean.detach().abs().max()) / 10)
    moments = (estimate.mean / unit).sin().sum() + estimate.variance.sum() / unit**2
    return moments + estimate.log_likelihood.sum()


def _gradients(loss: Tensor, inputs: list[Tensor]) -> tuple[Tensor, ...]:
    if not loss.requires_grad:
        return tuple(map(torch.zeros_like, inputs))
    return torch.autograd.grad(loss, inputs, materialize_grads=True)


def _require_slope(found: Tensor, higher: Tensor, lower: Tensor, name: str) -> None:
    expected = (higher - lower) / (2 * _STEP)
    require(
        torch.isclose(found, expected, rtol=1e-5, atol=1e-6),
        f"the derivative by {name} is {found:.7g}, and by finite differences {expected:.7g}",
    )


@check("The gradient by the system's settings is not that of the results.", _NO_GRADIENT)
def gradients(subject: Subject) -> None:
    def loss(values: Tensor) -> Tensor:
        return _loss(subject, subject.varied(dict(zip(subject.settings, values, strict=True))))

    values = torch.tensor([*subject.settings.values()], dtype=torch.float64, requires_grad=True)
    (gradient,) = _gradients(loss(values), [values])
    steps = _STEP * torch.eye(len(values)).double()
    with torch.no_grad():
        for name, found, step in zip(subject.settings, gradient, steps, strict=True):
            _require_slope(found, loss(values + step), loss(values - step), name)


@check("The gradient by the filter's parameters is not that of the results.", _NO_GRADIENT)
def gradients_of_parameters(subject: Subject) -> None:
    """Along one random direction of each."""
    filt = subject.own_copy()
    learned = {name: own for name, own in filt.named_parameters() if own.requires_grad}
    if not learned:
        raise NotApplicable("the filter has no parameters")
    found = _gradients(_loss(subject, filt), list(learned.values()))
    with torch.no_grad():
        for (name, own), gradient in zip(learned.items(), found, strict=True):
            start, direction, losses = own.clone(), random(*own.shape), []
            direction /= direction.norm()
            for step in (_STEP, -_STEP):
                own.copy_(start + step * direction)
                losses.append(_loss(subject, filt))
            own.copy_(start)
            _require_slope((gradient * direction).sum(), losses[0], losses[1], name)


@check(
    "An experiment that blows up changes the others, or their gradient.",
    "a sum or maximum over the batch, or `cholesky`, `eigh`, `svd` or `solve`, which raise for a "
    "whole batch when one matrix is bad. Use `cholesky_ex` and `solve_ex`, or `nan_to_num` first.",
)
def failures_stay_apart(
    subject: Subject, *, outliers: Mapping[int, float] | None = None, at: int | None = None
) -> None:
    """Experiment 3 gets `outliers` by step, and must fail `at` a step if that is given."""
    y, others = subject.observations(8), torch.arange(8) != 3
    # Both are finite: the first overflows in a nonlinear model, and the second in the likelihood.
    for step, value in (outliers or {1: 1e100, 2: 1e200}).items():
        y[3, step] = value

    def run(rows: Tensor, ids: Tensor | None) -> tuple[Estimate, Tensor]:
        one = torch.ones((), dtype=torch.float64)
        values = {name: own.requires_grad_() for name, own in _settings(subject, one).items()}
        filt, kept = subject.varied(values), others[rows]
        estimate = filt(y[rows], experiment_ids=ids)
        loss = estimate.mean[kept].square().sum() + estimate.log_likelihood[kept].sum()
        inputs = [*values.values(), *(own for own in filt.parameters() if own.requires_grad)]
        return estimate, torch.cat([own.flatten() for own in _gradients(loss, inputs)])

    healthy = torch.arange(8)[others]
    (estimate, gradient), (clean, expected) = run(torch.arange(8), None), run(healthy, healthy)
    require(not estimate.failed[others].any(), "a healthy experiment failed")
    step = int(estimate.failed_at[3])
    require(at in (None, step), f"the failure is noted at step {step}, not {at}")
    if step >= 0:
        require(estimate.mean[3, :step].isfinite().all(), "the mean is lost before the failure")
        after = (estimate.mean[3, step:], estimate.variance[3, step:], estimate.state.factor[3])
        require(all(own.isnan().all() for own in after), "the failed experiment is not NaN")
    require_same(estimate, clean, others)
    require(gradient.isfinite().all(), "the others' gradient is not finite")
    require_close(gradient, expected, "the others' gradient", 1e-7)
