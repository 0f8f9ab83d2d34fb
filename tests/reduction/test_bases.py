import numpy as np
import pytest
import torch
from torch.testing import assert_close

from torchrrkf.reduction import principal_components


def decaying_snapshots(count, size, decay=0.7):
    rng = np.random.default_rng(0)
    modes = min(count, size)
    scales = decay ** np.arange(modes)
    return 3 + (rng.normal(size=(count, modes)) * scales) @ rng.normal(size=(modes, size))


@pytest.mark.parametrize("shape", [(50, 12), (12, 50)])
def test_components_are_the_eigenvectors_of_the_sample_covariance(shape):
    snapshots = decaying_snapshots(*shape)
    values, vectors = np.linalg.eigh(np.cov(snapshots.T))
    components = principal_components(snapshots, 5)
    np.testing.assert_allclose(components.mean, snapshots.mean(0))
    np.testing.assert_allclose(components.variances, values[::-1][:5])
    leading = (vectors[:, -5:] * values[-5:]) @ vectors[:, -5:].T
    np.testing.assert_allclose(components.basis.mT @ components.basis, leading, atol=1e-11)
    assert components.explained_variance == pytest.approx(values[-5:].sum() / values.sum())


@pytest.mark.parametrize("randomized", [False, True])
@pytest.mark.parametrize("fraction", [0.5, 0.9, 0.999])
def test_explained_variance_keeps_the_fewest_components(fraction, randomized):
    snapshots = decaying_snapshots(150, 200, decay=0.93)
    values = np.linalg.eigvalsh(np.cov(snapshots.T))[::-1]
    fewest = np.argmax(values.cumsum() >= fraction * values.sum()) + 1
    components = principal_components(snapshots, explained_variance=fraction, randomized=randomized)
    assert len(components.variances) == fewest


def test_randomized_components_match_exact_ones_and_leave_the_global_generator_alone():
    snapshots = decaying_snapshots(100, 3000, decay=0.85)
    before = torch.get_rng_state()
    sketched = principal_components(snapshots, 10, randomized=True)
    assert torch.equal(before, torch.get_rng_state())
    exact = principal_components(snapshots, 10, randomized=False)
    assert_close(sketched.directions, exact.directions, atol=1e-8, rtol=0)
    assert_close(sketched.variances, exact.variances)


def test_a_weight_counts_a_state_that_many_times():
    snapshots = decaying_snapshots(30, 5)
    weighted = principal_components(snapshots, 3, weights=[2, 1, 3, 1, 0])
    repeated = principal_components(snapshots[:, [0, 1, 2, 3, 0, 2, 2]], 3)
    assert_close(weighted.variances, repeated.variances)
    assert_close(weighted.directions[:, :4].abs(), repeated.directions[:, :4].abs())
    assert weighted.directions.isfinite().all()
    assert_close(weighted.project(torch.tensor(snapshots)).T.cov(), weighted.variances.diag())


@pytest.mark.parametrize("units", [1e-9, 1, 1e9])
def test_all_components_reconstruct_the_snapshots_in_any_units(units):
    snapshots = units * torch.tensor(decaying_snapshots(6, 20))
    components = principal_components(snapshots)
    assert len(components.variances) == 5
    assert_close(components.reconstruct(components.project(snapshots)) / units, snapshots / units)


@pytest.mark.parametrize(
    ("snapshots", "options", "message"),
    [
        (np.ones(4), {}, "2 non-empty axes"),
        (np.ones((1, 4)), {}, "at least 2"),
        (np.ones((3, 4)), {}, "all the same"),
        ([[0, 1], [np.nan, 2]], {}, "finite"),
        (np.eye(4), {"rank": 0}, "rank"),
        (np.eye(4), {"rank": 4}, "only 3 directions"),
        (np.outer(np.arange(9), [1, 2, 3]) + 300.1, {"rank": 2}, "only 1 directions"),
        (np.eye(4), {"rank": 2, "explained_variance": 0.5}, "not both"),
        (np.eye(4), {"explained_variance": 95}, "explained_variance"),
        (np.eye(4), {"weights": [1, 1, 1, -1]}, "weights"),
    ],
)
def test_bad_input_is_named(snapshots, options, message):
    with pytest.raises(ValueError, match=message):
        principal_components(snapshots, **options)
