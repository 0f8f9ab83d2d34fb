"""The inflations that treat each state, or each member, by itself."""

import numpy as np
import pytest
import torch
from catalogue import build, chaotic_data, chaotic_system, random
from torch.testing import assert_close

import torchrrkf as rk
from torchrrkf.steps import AdaptiveStateInflation, RelaxToPriorPerturbations

SIZE, NOISE = 30, 0.5
MEMBERS, SENSORS = random(8, SIZE), [7, *range(0, 24, 2)]


def on_members(name, **options):
    system = rk.System(None, rk.Select(SENSORS), None, NOISE, rk.Ensemble(MEMBERS))
    return build(name, system, members=8, **options)


def anderson(last, y, weights, std):
    """Anderson (2009), with the likelihood's tangent by differences."""
    correlations, found = np.abs(np.corrcoef(MEMBERS.T)), last.copy()
    for j, site in enumerate(SENSORS):
        own = MEMBERS[:, site].numpy()
        for i in np.flatnonzero(weights[:, j] * np.isfinite(y[j])):
            tie = weights[i, j] * correlations[i, site]
            trials = found[i] + np.array([-1e-5, 0, 1e-5])
            widening = (1 + tie * (trials**0.5 - 1)) / (1 + tie * (last[i] ** 0.5 - 1))
            variance = widening**2 * own.var(ddof=1) + NOISE
            density = np.exp(-((y[j] - own.mean()) ** 2) / (2 * variance)) / variance**0.5
            steps = np.roots([1, density[1] * 2e-5 / (density[2] - density[0]), -(std**2)])
            found[i] = np.clip(found[i] + min(steps, key=abs), 1, 2.25)
    return found


@pytest.mark.parametrize("name", ["ETKF", "LETKF"])
def test_each_reading_moves_each_multiplier_to_its_mode(name):
    filt, plain = on_members(name, inflation=AdaptiveStateInflation(0.3)), on_members(name)
    distances = (torch.arange(SIZE)[:, None] - torch.tensor(SENSORS)).abs().double()
    weights = rk.GaspariCohn(1.5 if name == "LETKF" else 1e9)(distances).numpy()
    expected = np.ones(SIZE)
    for step in range(2):
        y = 2 * random(len(SENSORS), seed=step)
        y[3] = torch.nan
        expected = anderson(expected, y.numpy(), weights, 0.3)
        ratio = filt.analyse(MEMBERS, y).var(0) / plain.analyse(MEMBERS, y).var(0)
        np.testing.assert_allclose(ratio, expected, rtol=1e-6)
    assert expected.max() > 1.3


@pytest.mark.parametrize("name", ["EKF", "SVDRRUKF", "EnKF", "EAKF", "LETKF"])
def test_the_multipliers_are_stored_resumed_reset_and_compiled(name):
    def make():
        inflation = AdaptiveStateInflation(0.3, damping=0.9)
        return build(name, chaotic_system(name), rank=3, inflation=inflation)

    y, record = 1.3 * chaotic_data(), ["mean", "inflation"]
    first, second = make(), make()
    whole, state = first(y, record=record), first(y[:, :3]).state
    assert whole.inflation.shape == (3, 6, 6) and whole.inflation.std(-1).max() > 0.01
    assert_close(whole.inflation[0, 2], whole.inflation[0, 1])  # It has no data there.
    second.load_state_dict(first.state_dict())
    if name in ("EKF", "LETKF"):  # without and with a table of neighbours
        second.compile(backend="eager", fullgraph=True)
    assert_close(second(y[:, 3:], resume=True).mean, whole.mean[:, 3:])
    state = state.reset(torch.tensor([False, True, False]))
    after = first(y[:, 3:4] * torch.nan, state=state, record=record).inflation[:, 0]
    assert (after[1] == 1).all() and torch.equal(after[2], whole.inflation[2, 2])


def test_the_gradient_through_the_multipliers():
    def loss(std, noise):
        system, inflation = chaotic_system("", r=noise), AdaptiveStateInflation(std)
        return build("LETKF", system, inflation=inflation)(1.3 * chaotic_data(2, 4)).log_likelihood

    values = [torch.tensor(v, dtype=torch.float64, requires_grad=True) for v in (0.2, 0.5)]
    assert torch.autograd.gradcheck(loss, values, fast_mode=True)


@pytest.mark.parametrize("name", ["EnKF", "DEnKF", "EAKF", "LETKF"])
def test_relaxation_mixes_each_anomaly_with_its_forecast(name):
    y, still = random(len(SENSORS)), {} if name == "EnKF" else {"rotate": False}
    plain = on_members(name, **still).analyse(MEMBERS, y)
    found = on_members(name, inflation=RelaxToPriorPerturbations(0.7), **still).analyse(MEMBERS, y)
    assert_close(
        found - plain.mean(0), 0.3 * (plain - plain.mean(0)) + 0.7 * (MEMBERS - MEMBERS.mean(0))
    )


@pytest.mark.parametrize("name", ["ETKF", "EKF"])
def test_relaxation_refuses_rows_that_are_not_the_forecasts(name):
    with pytest.raises(ValueError, match="without rotate"):
        on_members(name, inflation=[1.1, RelaxToPriorPerturbations(0.5)])
