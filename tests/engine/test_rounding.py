"""A prior that is too wide for the dtype gives the result in exact fractions, or a warning."""

import numpy as np
import pytest
import torch
from precise import precise_run

import torchrrkf as rk

pytestmark = pytest.mark.filterwarnings("error")

NAN, SINGLE, DOUBLE, SMALL = np.nan, torch.float32, torch.float64, 2.0**-20
Y = [[NAN], [1], [2.5], [2], [4]]
# A, C, the diagonals of Q and R, and y
LEVEL = [[1]], [[1]], [0.25], [1], Y
TREND = [[1, 1], [0, 1]], [[1, 0]], [0.25, 0.125], [1], Y
SMOOTH_TREND = [[1, 1], [0, 1]], [[1, 0]], [0, 0.125], [1], Y
EXACT_TREND = [[1, 1], [0, 1]], [[1, 0]], [0, 0.125], [0], [[0], [0], [1], [0]]
LINE = [[1, 1], [0, 1]], [[1, 0]], [0, 0], [1], Y
SEASONS = [[1, 0, 0], [0, -1, -1], [0, 1, 0]], [[1, 1, 0]], [0.25, 0.125, 0], [1], Y
COLLINEAR = np.eye(2), [[1, 0.625]], [0, 0], [1], Y
PRECISE = (
    [[1.25, 0.25, 0.25], [0.625, 0.375, -0.25], [-0.5, 0, 1.25]],
    [[1, 0.625, 0], [-0.5, 1, 0]],
    [SMALL, 0, SMALL],
    [1, SMALL**2],
    [[-0.25, 0.25], [-0.5, 0.125], [1.875, 0.375], [-0.625, 1]],
)
HIDDEN = (  # No observation sees the direction (1, 0, 2), and the third is far from its forecast.
    [[0.75, 0, 0], [-0.25, 0.375, 0.125], [0, -0.75, 0.75]],
    [[1, -0.25, -0.5]],
    [0, SMALL, 0],
    [SMALL],
    [[-0.5], [1], [0.375], [NAN]],
)


def system_of(problem, width, dtype):
    A, C, Q, R, _ = problem
    prior = rk.Gaussian(torch.zeros(len(Q), dtype=dtype), rk.Diagonal(width * np.ones(len(Q))))
    return rk.System(rk.Linear(A), rk.Linear(C), rk.Diagonal(Q), rk.Diagonal(R), prior)


def error_of(problem, width, dtype, smooth):
    """In standard deviations, of which none counts as less than 1e-4."""
    A, C, Q, R, y = problem
    prior = np.zeros(len(Q)), np.diag(width * np.ones(len(Q)))
    mean, variance, _ = precise_run(A, C, np.diag(Q), np.diag(R), *prior, y, smooth)
    filt = rk.filters.KF(system_of(problem, width, dtype))
    found, spread = (filt.smooth if smooth else filt)(y), np.sqrt(variance)
    errors = found.mean.numpy() - mean, found.variance.sqrt().numpy() - spread
    return (np.abs(errors) / (spread + 1e-4)).max()


@pytest.mark.usefixtures("both_loops")
@pytest.mark.parametrize(("dtype", "width"), [(SINGLE, 1e6), (SINGLE, 1e8), (DOUBLE, 1e24)])
def test_common_diffuse_priors_are_right_and_draw_no_warning(dtype, width):
    for problem in (TREND, SMOOTH_TREND, LINE, SEASONS, COLLINEAR):
        assert error_of(problem, width, dtype, smooth=True) < 0.01
    assert error_of(EXACT_TREND, 1, dtype, smooth=False) < 0.03


@pytest.mark.usefixtures("both_loops")
@pytest.mark.parametrize("problem", [LEVEL, LINE])
def test_width_alone_draws_no_warning(problem):
    assert error_of(problem, 1e14, SINGLE, smooth=False) < 0.01


@pytest.mark.parametrize("smooth", [False, True])
def test_the_loop_in_cpp_carries_wider_priors_than_float32_could(smooth):
    if not rk.linalg.linear.serves(torch.zeros(1)):
        pytest.skip("needs the C++ kernels")
    for problem in (TREND, SMOOTH_TREND, SEASONS):
        assert error_of(problem, 1e12, SINGLE, smooth) < 0.01
        assert error_of(problem, 1e16, SINGLE, smooth) < 0.01
    assert error_of(PRECISE, np.array([1, 2.0**26, 2.0**20]), SINGLE, smooth) < 0.01


@pytest.mark.usefixtures("both_loops")
@pytest.mark.parametrize(
    ("problem", "width", "dtype"),
    [
        (TREND, 1e30, DOUBLE),
        (SMOOTH_TREND, 1e30, DOUBLE),
        (SEASONS, 1e24, SINGLE),
        (COLLINEAR, 1e13, SINGLE),
        (HIDDEN, 2.0**66, DOUBLE),
    ],
)
def test_a_prior_too_wide_for_the_dtype_draws_a_warning(problem, width, dtype):
    cure = "Narrow the prior" + (".*float64" if dtype == SINGLE else "")
    for smooth in (False, True):
        with pytest.warns(UserWarning, match=f"too wide for {dtype}.*{cure}"):
            error_of(problem, width, dtype, smooth)


@pytest.mark.parametrize("name", ["EKF", "UKF", "ETKF"])
def test_other_filters_warn_too_in_steps_and_in_blocks(name, monkeypatch):
    def build(width):
        system = system_of(TREND, width, SINGLE)
        return getattr(rk.filters, name)(system, **({"members": 8} if name == "ETKF" else {}))

    filt = build(1e22)
    with pytest.warns(UserWarning, match="too wide"):
        for observation in Y:
            filt.step(observation)
    monkeypatch.setenv("TORCHRRKF_NATIVE", "0")
    monkeypatch.setattr(rk.linalg.native, "library", lambda *_: None)
    build(1e8)(Y)
    with pytest.warns(UserWarning, match="too wide"):
        build(1e14)([Y, Y])


def test_a_model_that_blows_up_is_not_blamed_on_the_prior():
    prior = rk.Gaussian(torch.zeros(2), 1.0)
    system = rk.System(lambda x: x + 1e9 * x**3, rk.Select([0, 1]), None, 1.0, prior)
    filt, y = rk.filters.ETKF(system, members=3), torch.tensor([[0, 0]] * 2 + [[torch.nan] * 2] * 6)
    with pytest.warns(UserWarning, match="too wide"):
        assert not filt(y[:2]).failed
    assert filt(y).failed
