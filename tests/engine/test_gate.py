"""The gate for outliers."""

import pytest
import torch
from catalogue import ALL, BASELINES, build, chaotic_data, chaotic_system
from light import light_system
from torch.testing import assert_close

import torchrrkf as rk


@pytest.mark.parametrize("name", [name for name in ALL if name not in BASELINES])
def test_a_rejected_reading_is_a_missing_one(name):
    y, system = chaotic_data(steps=4), chaotic_system(name)
    wild = torch.zeros_like(y, dtype=torch.bool)
    wild[1, 0, 1] = wild[1, 3] = wild[2, 2, 0] = True
    filt = build(name, system, inflation=1.1, gate=20)
    found = filt(y + 1e6 * wild, record=["mean", "variance", "rejected"])
    expected = build(name, system, inflation=1.1)(y.masked_fill(wild, torch.nan))
    assert torch.equal(found.rejected, wild) and found.rejected_readings.tolist() == [0, 5, 1]
    for record in ("mean", "variance", "log_likelihood"):
        assert_close(getattr(found, record), getattr(expected, record))


def test_the_gate_is_in_standard_deviations_of_the_innovation():
    system = rk.System(rk.Linear([[1]]), rk.Select([0]), None, 9.0, rk.Gaussian([0.0], 16.0))
    filt = rk.filters.KF(system, gate=[[2.0], [3.0]])
    y = torch.tensor([9.9, -10.1, 15.1]).reshape(3, 1, 1)
    assert filt(y).rejected_readings.tolist() == [[0, 1, 1], [0, 0, 1]]
    filt.gate = None
    assert filt(y).rejected_readings.tolist() == [0, 0, 0]
    with pytest.raises(ValueError, match="give it gate="):
        filt(y, record="rejected")
    with pytest.raises(ValueError, match="gate must be positive"):
        filt.gate = 0


def test_a_gate_compiles_smooths_and_restarts():
    y, filt = chaotic_data(), build("ETKF", light_system(""), gate=1.5)
    whole = filt(y, record=["mean", "rejected"])
    assert whole.rejected.any()
    assert torch.equal(filt.smooth(y, record="rejected").rejected, whole.rejected)
    state = filt(y[:, :3]).state.reset(torch.tensor([True, False, False]))
    assert torch.equal(
        filt(y[:, 3:], state=state, record="rejected").rejected[1:], whole.rejected[1:, 3:]
    )
    assert_close(filt.compile(backend="eager", fullgraph=True)(y).mean, whole.mean)
