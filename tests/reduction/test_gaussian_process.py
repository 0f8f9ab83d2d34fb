import numpy as np
import pytest

from torchrrkf.reduction import principal_components, regularized_components
from torchrrkf.systems.coordinates import Coordinates

PLACES = np.arange(80)
LINE = Coordinates(PLACES)
COVARIANCE = 4 * (np.exp(-0.5 * ((PLACES[:, None] - PLACES) / 5) ** 2) + 1e-3 * np.eye(80))


def draws(count, seed):
    return np.random.default_rng(seed).normal(size=(count, 80)) @ np.linalg.cholesky(COVARIANCE).T


def covariance_of(components):
    return (components.basis.mT @ components.basis).numpy()


@pytest.mark.parametrize("units", [1, 1e9])
def test_the_fitted_process_is_the_one_that_made_the_snapshots(units):
    fitted = regularized_components(units * draws(200, 0), LINE, prior_count=np.inf)
    np.testing.assert_allclose(covariance_of(fitted) / units**2, COVARIANCE, atol=0.4)


@pytest.mark.parametrize("seed", range(3))
def test_six_snapshots_give_a_basis_that_holds_states_never_seen(seed):
    def held(components):
        directions = components.directions.numpy()
        return np.trace(directions @ COVARIANCE @ directions.T) / np.trace(COVARIANCE)

    snapshots = draws(6, seed)
    assert held(regularized_components(snapshots, LINE, 16)) > 0.98
    assert held(regularized_components(snapshots, LINE, 5)) > held(principal_components(snapshots))


def test_the_covariance_is_the_weighted_mean_of_the_sample_and_the_process():
    snapshots = draws(6, 0)
    process, blend = (
        covariance_of(regularized_components(snapshots, LINE, length_scale=3, prior_count=count))
        for count in (np.inf, 15)
    )
    np.testing.assert_allclose(blend, (5 * np.cov(snapshots.T) + 15 * process) / 20, atol=1e-12)


def test_bad_input_is_named():
    with pytest.raises(ValueError, match="coordinates"):
        regularized_components(draws(3, 0), Coordinates(PLACES[:5]))
    with pytest.raises(ValueError, match="length_scale"):
        regularized_components(draws(3, 0), LINE, length_scale=0)
    with pytest.raises(ValueError, match="use principal_components"):
        regularized_components(np.eye(2, 6000), Coordinates(np.arange(6000)))
