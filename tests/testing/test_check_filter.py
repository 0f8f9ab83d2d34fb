"""`check_filter` passes sound methods, and each check finds the fault that it is for."""

from functools import partial

import numpy as np
import pytest
import torch
from catalogue import chaotic_system
from oracles import Problem, condition
from own_methods import HalfGain, Momentum, RecurrentGain, sample_gain
from torch import nn

import torchrrkf as rk
from torchrrkf.testing import CHECKS, check_filter
from torchrrkf.testing.linear import conditioned
from torchrrkf.testing.rewriting import rows_of
from torchrrkf.testing.running import INVARIANCES

UNCOMPILED = ["compiled_equals_eager"]  # It takes longer than all the others.


def with_analysis(analysis, *arguments, members=8):
    def make(system):
        parts = {"propagation": rk.steps.Members(members), "analysis": analysis(*arguments)}
        return rk.filters.Filter(system, **parts)

    return make


def not_applicable(results):
    return {name for name, result in results.items() if result.startswith("does not apply: ")}


class Nudging(rk.steps.EnsembleAnalysis):
    def forward(self, members, data):
        misfit = (data.y.unsqueeze(-2) - data.predicted) * data.present.unsqueeze(-2)
        return members + 0.5 * misfit


class Faulty(rk.steps.EnsembleAnalysis):
    """The DEnKF, whose increment goes through `fault(self, increment, members, data)`."""

    def __init__(self, fault):
        super().__init__()
        self.fault, self.last, self.calls = fault, 0, 0
        self.weight = nn.Parameter(torch.ones((), dtype=torch.float64))
        self.stray = torch.ones(6, dtype=torch.float64)

    def forward(self, members, data):
        halfway = (data.predicted + data.predicted.mean(-2, keepdim=True)) / 2
        increment = (data.y.unsqueeze(-2) - halfway) @ sample_gain(members, data)
        return members + self.fault(self, increment, members, data)


def remembers(self, increment, *_):
    """In an attribute, which is no part of the filter's state."""
    last, self.last = self.last, increment.detach().mean()
    return increment + 0.1 * last


def counts(self, increment, *_):
    self.calls += 1
    return increment / self.calls


def factorizes(_, increment, members, data):
    return increment + 0 * torch.linalg.cholesky(members @ members.mT + torch.eye(8))[..., :1]


def share(values):
    return values.mean(-1)[..., None, None]


FAULTS = {
    "batch_equals_loop": lambda _, d, *rest: d - 0.1 * d.mean(),
    "sweep_equals_single_runs": lambda _, d, *rest: d.flip(1) if d.ndim > 3 else d,
    "gaps": lambda _, d, x, data: d + 0.01 * (data.y[..., None, :] - data.predicted)[..., :1],
    "resumed_equals_whole": counts,
    "state_dict_round_trip": remembers,
    "reset_starts_from_the_prior": counts,
    "gradients": lambda _, d, *rest: d.detach(),
    "gradients_of_parameters": lambda self, d, *rest: d * self.weight.detach(),
    "failures_stay_apart": factorizes,
    "other_devices": lambda _, d, x, data: d * float(data.variance.max() > 0),
    "single_precision": lambda self, d, *rest: d @ self.stray.diag(),
    "compiled_equals_eager": lambda _, d, *rest: d if d.abs().max() > 0 else 0 * d,
    "units": lambda _, d, *rest: d.clamp(-100, 100),
    "units_of_each_state": lambda _, d, *rest: d + 0.01 * d.mean(-1, keepdim=True),
    "units_of_each_observation": lambda _, d, x, data: d * share(data.variance).tanh(),
    "order_of_states": lambda _, d, *rest: d * torch.linspace(0.9, 1, 6),
    "order_of_observations": lambda _, d, x, data: d * (data.y[..., :1, None] / 99).cos(),
    "missing_equals_absent": lambda _, d, x, data: d * share(data.present.double()),
    "single_precision_in_mixed_units": lambda _, d, *rest: (d + 1e5) - 1e5,
    "exact": lambda _, d, *rest: d,  # The DEnKF's spread is too large,
    "calibrated": lambda _, d, *rest: 2 * d,  # and this one's too small.
}


class Noisy(rk.steps.MeanAnalysis):
    """Only an ensemble filter seeds the global generator for its parts."""

    def forward(self, mean, data):
        return mean + 0.01 * torch.randn_like(mean)


class Restarting(rk.filters.ETKF):
    """Its smoother forgets the state that it is given."""

    def smooth(self, y, state=None):
        return super().smooth(y)


@pytest.mark.parametrize("name", [*CHECKS, *INVARIANCES, "exact", "calibrated"])
def test_each_check_finds_its_fault(name):
    if name == "smoothing_resumes":
        make = lambda system: Restarting(system, members=8)  # noqa: E731
    elif name == "global_generator_is_left_alone":
        make = partial(rk.filters.Filter, propagation=rk.steps.MeanOnly(), analysis=Noisy())
    else:
        make = with_analysis(Faulty, FAULTS[name], members=60 if name == "calibrated" else 8)
    with pytest.raises(AssertionError, match=f"(?s)^1 of 1 .*\n{name}: .*Found: .*Usual cause: "):
        check_filter(make, only=name)


def test_the_same_method_passes_without_a_fault():
    results = check_filter(
        with_analysis(Faulty, lambda self, d, *rest: self.weight * d), invariant=True
    )
    assert list(results) == [*CHECKS, *INVARIANCES]
    assert not_applicable(results) == {"smoothing_resumes"}


def test_a_method_that_needs_every_state_observed():
    system = chaotic_system("", 4, range(4))
    results = check_filter(with_analysis(Nudging), system, skip=UNCOMPILED, invariant=True)
    assert results["compiled_equals_eager"] == "skipped"
    assert results["order_of_states"] == results["units_of_each_state"] == "passed"
    assert {"order_of_observations", "missing_equals_absent"} <= not_applicable(results)


def test_a_network_of_a_fixed_size_that_is_built_anew_each_time():
    def make(system):
        analysis = RecurrentGain(3, 2)
        nn.init.normal_(analysis.head.bias)
        return rk.filters.Filter(system, propagation=rk.steps.MeanOnly(), analysis=analysis)

    prior = rk.Gaussian(torch.ones(3), rk.Diagonal([1.0, 2.0, 3.0]))
    system = rk.System(torch.sin, rk.Linear([[1, 2, 0], [0, 1, 1]]), 0.1, 0.5, prior)
    results = check_filter(make, system)
    assert results["gradients_of_parameters"] == results["gaps"] == "passed"
    assert system.prior.mean.dtype == torch.float32


def test_an_analysis_with_a_memory_and_a_localized_transform_pass():
    def localized(system):
        taper = rk.GaspariCohn(1.5)
        return rk.filters.LETKF(system, members=5, localization=taper, transform=HalfGain())

    assert not_applicable(check_filter(localized)) <= {"gradients_of_parameters"}
    assert check_filter(with_analysis(Momentum))["resumed_equals_whole"] == "passed"


def test_a_gradient_that_reaches_the_memory_late_is_no_fault():
    def make(system):
        return with_analysis(Momentum)(system).requires_grad_()

    assert check_filter(make, only="compiled_equals_eager") == {"compiled_equals_eager": "passed"}


def test_random_perturbations_are_no_fault():
    results = check_filter(with_analysis(Momentum), only=["order_of_observations", "gaps"])
    assert not_applicable(results) == {"order_of_observations"}


def test_a_localization_finds_its_places_in_each_rewritten_system():
    def make(system):
        return rk.filters.LETKF(system, members=8, localization=rk.GaspariCohn(1.5))

    invariances = [name for name in INVARIANCES if "units" in name or "order" in name]
    assert set(check_filter(make, only=invariances).values()) == {"passed"}


def test_an_exact_ensemble_filter():
    def make(system):
        return rk.filters.ETKF(system, members=60)

    results = check_filter(make, only=[], exact=True, calibrated=True)
    assert results == {"exact": "passed", "calibrated": "passed"}


@pytest.mark.parametrize("smooth", [False, True])
def test_the_exact_answer_is_that_of_the_dense_oracle(smooth):
    problem = Problem.constant()
    system = problem.system()
    start = system.prior.mean, rows_of(system.prior.covariance, system.size)
    found = conditioned(system, *start, torch.from_numpy(problem.y), smooth)
    for own, expected in zip(found, condition(problem, smooth), strict=True):
        np.testing.assert_allclose(own, expected, rtol=1e-11, atol=1e-13)


def test_a_module_that_the_filters_share_is_left_as_it_was():
    analysis = HalfGain(0.4)
    analysis.share.requires_grad_()
    changing = ["other_devices", "single_precision_in_mixed_units", "gradients_of_parameters"]
    check_filter(with_analysis(lambda: analysis), only=[*changing, "state_dict_round_trip"])
    assert analysis.share.item() == 0.4


def test_bad_calls_are_refused():
    make = with_analysis(Nudging)
    with pytest.raises(ValueError, match="no check 'unit'; there are batch_equals_loop"):
        check_filter(make, skip="unit")
    with pytest.raises(TypeError, match="a function that builds the filter"):
        check_filter(make(chaotic_system("")))
    with pytest.raises(TypeError, match="must return a Filter, not Nudging"):
        check_filter(lambda system: Nudging())
    with pytest.raises(ValueError, match=r"batch axes \(2,\)"):
        check_filter(make, chaotic_system("", q=torch.ones(2)))
