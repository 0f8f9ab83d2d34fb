import numpy as np
import pytest

from torchrrkf.reduction import linear_inverse_model

TRANSITION = np.array([[0.7, 3.0], [-0.02, 0.8]])
NOISE_FACTOR = np.array([[10.0, 0.5], [0.0, 1.0]])


def simulate(steps):
    series = np.random.default_rng(0).normal(size=(steps, 2)) @ NOISE_FACTOR
    for step in range(1, steps):
        series[step] += TRANSITION @ series[step - 1]
    return series


def test_a_long_series_with_gaps_gives_its_own_dynamics():
    steps = np.flatnonzero(np.arange(30_000) % 5 < 3)
    series = simulate(30_000)[steps]
    model = linear_inverse_model(series, steps)
    precision = np.linalg.inv(12_000 * np.cov(series.T))
    standard_error = np.sqrt(np.outer(np.square(NOISE_FACTOR).sum(0), precision.diagonal()))
    assert (abs(model.transition.numpy() - TRANSITION) < 4 * standard_error).all()
    covariance = model.noise_factor.mT @ model.noise_factor
    np.testing.assert_allclose(covariance, NOISE_FACTOR.T @ NOISE_FACTOR, rtol=0.05)


def test_a_short_series_is_not_overfitted():
    model = linear_inverse_model(np.random.default_rng(0).normal(size=(40, 30)))
    assert model.transition.square().sum(1).mean() < 0.1
    assert model.noise_factor.square().sum(0).mean() == pytest.approx(1, abs=0.15)


def test_growth_is_not_extrapolated():
    assert 0.99 < linear_inverse_model(1.05 ** np.arange(50)[:, None]).transition.item() < 1


def test_too_few_pairs_are_refused():
    with pytest.raises(ValueError, match="3 pairs of successive records, not 1"):
        linear_inverse_model(simulate(4), [0, 1, 3, 5])
