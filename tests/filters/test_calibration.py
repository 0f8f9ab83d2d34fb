"""On simulated truths, every filter's error bars are as wide as its theory promises."""

from functools import cache, partial

import pytest
from catalogue import (
    ALL,
    BASELINES,
    CONFINED,
    NO_SMOOTHER,
    RANDOM,
    STATIC,
    build,
    random,
    stable_matrix,
)
from scipy.stats import norm
from subjects import Listed

import torchrrkf as rk
from torchrrkf.testing import linear

SIZE, SENSORS, MEMBERS = 3, [0, 2], 80
WITH_COVARIANCE = [name for name in ALL if name not in BASELINES + STATIC]


def twin(name):
    return _twin(noisy=name != "SSQRTKF", experiments=600 if name in RANDOM else 4000)


@cache
def _twin(noisy, experiments):
    system = rk.System(
        rk.Linear(stable_matrix(SIZE)),
        rk.Select(SENSORS),
        rk.Diagonal([0.2, 0.1, 0.4]) if noisy else None,
        rk.Diagonal([0.5, 0.2]),
        rk.Gaussian(random(SIZE), rk.Diagonal([1.0, 2.0, 0.5])),
    )
    return linear.twin_of(system, experiments)


def full(name, system, **options):
    members = 1500 if name == "ParticleFilter" else MEMBERS  # Uneven weights waste most of them.
    return build(name, system, members=members, half_width=1e6, **options)


def slack(name):
    return linear.sampling_slack(twin(name)[0], MEMBERS if name in RANDOM else None)


@pytest.mark.parametrize("name", WITH_COVARIANCE)
def test_errors_and_innovations_have_the_stated_variance(name):
    subject = Listed(name, partial(full, name))
    # Half the gain leaves too much spread.
    linear.calibrated(subject, twin(name), slack=slack(name), or_smaller=name == "DEnKF")


@pytest.mark.parametrize("name", CONFINED)
def test_a_confined_gain_is_not_optimal_but_knows_its_error(name):
    subject = Listed(name, partial(full, name, injection=random(1, SIZE)))
    linear.calibrated(subject, twin(name), slack=slack(name), optimal=False)


@pytest.mark.parametrize("name", WITH_COVARIANCE)
def test_inflation_errs_on_the_safe_side(name):
    """It is noise that the truth does not have, to the filter and to the smoother."""
    system, states, y = twin(name)
    filt = full(name, system, inflation=1.5)
    estimate = filt(y) if name in NO_SMOOTHER else filt.smooth(y)
    errors = estimate.mean - states
    linear.require_standard(errors, estimate.variance, "the errors", slack(name), or_smaller=True)


@pytest.mark.parametrize("name", ALL)
def test_a_low_rank_promises_no_error_bars_but_has_no_bias(name):
    system, states, y = twin(name)
    errors = build(name, system, rank=2)(y).mean - states
    assert (errors.mean(0) / errors.std(0)).abs().max() < norm.isf(linear.RISK) / len(y) ** 0.5
