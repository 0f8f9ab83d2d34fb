"""Records, the carried state and failures."""

from functools import partial
from pathlib import Path

import numpy as np
import pytest
import torch
from catalogue import build, chaotic_data, chaotic_system, random, system_s
from oracles import Problem
from torch.testing import assert_close

import torchrrkf as rk

close = partial(np.testing.assert_allclose, rtol=1e-7, atol=1e-9)

Y = [[1, 2], [2, 3], [2, 4]]


@pytest.mark.usefixtures("both_loops")
def test_records():
    problem = Problem.constant()
    filt = rk.filters.KF(problem.system())
    names = ["innovation", "innovation_variance", "log_likelihood"]
    estimate = filt(
        problem.y, record={**dict.fromkeys(names), "step": lambda s: torch.tensor(s.step)}
    )
    C = problem.C[0]
    close(estimate.innovation[0], problem.y[0] - C @ problem.mean)
    close(estimate.innovation_variance[0], np.diag(C @ problem.P @ C.T + problem.R[0]))
    close(estimate.records["log_likelihood"].sum(), estimate.log_likelihood)
    assert (estimate.innovation.isnan().numpy() == np.isnan(problem.y)).all()
    assert estimate.step.tolist() == list(range(6))
    with pytest.raises(AttributeError, match="not recorded"):
        _ = estimate.mean


def test_a_stored_state_of_format_1_resumes():
    stored = torch.load(Path(__file__).with_name("state_format_1.pt"), weights_only=True)
    filt, y = build("EnKF", chaotic_system(""), inflation=rk.Learned(1.1)), chaotic_data()
    whole = filt(y).mean
    filt.load_state_dict(stored)
    assert_close(filt(y[:, 3:], resume=True).mean, whole[:, 3:])
    with pytest.raises(ValueError, match="format 3"):
        filt.load_state_dict({**stored, "format_version": torch.tensor(3)})


def test_a_models_own_runaway_parameter_spares_the_gradient():
    def gradient(gains, y):
        shared = torch.tensor(0.9, dtype=torch.float64, requires_grad=True)
        estimate = rk.filters.UKF(system_s(dynamics=lambda x: shared * (gains * x)))(y)
        return torch.autograd.grad(estimate.mean[~estimate.failed].sum(), shared)

    gains, y = torch.tensor([[1.0], [1e200], [0.5]], dtype=torch.float64), random(3, 4, 2)
    assert_close(gradient(gains, y), gradient(gains[::2], y[::2]))


def test_a_single_experiment_can_be_reset():
    filt = rk.filters.KF(system_s())
    expected = filt(Y).mean
    filt.reset(torch.tensor(True))
    assert_close(filt(Y, resume=True).mean, expected)
