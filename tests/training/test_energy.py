import itertools

import numpy as np
import pytest
import torch
from training_helpers import ring, walk

import torchrrkf as rk
from torchrrkf.training import FilterLearner, Window


def scores(filt, loss, states, **options):
    y = rk.simulate(filt.system, 3, 2).observations
    return FilterLearner(filt, loss, **options)(Window(y, states, None, torch.arange(2)))[0], y


@pytest.mark.parametrize("loss", ["energy", "fair_energy"])
@pytest.mark.parametrize("kind", [rk.filters.ETKF, rk.filters.ParticleFilter])
def test_it_equals_the_sum_over_pairs(loss, kind):
    filt, truth = kind(ring(), members=5), rk.simulate(ring(), 3, 2).states
    truth[0, 1, :3], truth[1, 2] = torch.nan, torch.nan
    found, y = scores(filt, loss, truth, scale=2.0)
    run = filt(y, record=["members", "weights"] if filt.weighted else ["members"])
    assert found["loss"][1, 2].isnan()
    for case in [(0, 0), (0, 1), (1, 1)]:
        known = truth[case].isfinite()
        members, true = run.members[case][:, known].numpy() / 2, truth[case][known].numpy() / 2
        weights = run.weights[case].numpy() if filt.weighted else np.full(5, 0.2)
        pairs = [
            (i, j) for i, j in itertools.product(range(5), repeat=2) if loss == "energy" or i != j
        ]
        apart = np.average(
            [np.mean((members[i] - members[j]) ** 2) ** 0.5 for i, j in pairs],
            weights=[weights[i] * weights[j] for i, j in pairs],
        )
        expected = weights @ np.mean((members - true) ** 2, -1) ** 0.5 - apart / 2
        assert found["loss"][case].item() == pytest.approx(expected)


@pytest.mark.parametrize("losses", [("energy", "crps"), ("fair_energy", "fair_crps")])
def test_for_one_state_it_is_the_crps_with_the_same_gradient(losses):
    filt = rk.filters.ETKF(ring(), members=4, inflation=rk.Learned(1.1))
    truth = rk.simulate(ring(), 3, 2).states
    both = [scores(filt, loss, truth, region=[3])[0]["loss"] for loss in losses]
    torch.testing.assert_close(*both)
    torch.testing.assert_close(*(torch.autograd.grad(s.sum(), [*filt.parameters()]) for s in both))


def test_it_needs_members():
    with pytest.raises(ValueError, match="KF has none"):
        FilterLearner(rk.filters.KF(walk()), "energy")
