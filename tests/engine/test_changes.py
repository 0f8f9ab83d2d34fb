"""A filter whose system is changed between calls equals one built for the new system."""

import pytest
import torch
from catalogue import ALL, build, covariance, random
from torch.testing import assert_close

import torchrrkf as rk

Y = random(2, 4, 2)


def parts(name):
    return {
        "dynamics": rk.models.Lorenz96(6),
        "observation": rk.Select([0, 2]),
        "process_noise": None if name == "SSQRTKF" else 0.1,
        "observation_noise": 0.5,
        "prior": rk.Gaussian(random(6), 1.0),
    }


def outcome(filt):
    estimate = filt(Y)
    return estimate.mean, estimate.variance, estimate.log_likelihood


CHANGES = {
    "observation": lambda: rk.Select([5, 3]),
    "process_noise": lambda: rk.Dense(covariance(6, 1)),
    "observation_noise": lambda: rk.Diagonal([2.0, 3.0]),
    "dynamics": lambda: rk.models.NumPyModel(lambda x: x[::-1] / 2),
    "prior": lambda: rk.Gaussian(-random(6), rk.Dense(covariance(6, 2))),
    "angles": lambda: rk.Angles([0], [0], period=1.0),
}


@pytest.mark.parametrize("name", ALL)
def test_every_part_may_be_replaced(name):
    now = parts(name)
    filt = build(name, rk.System(**now), rank=3)
    filt(Y)
    for part, make in CHANGES.items():
        if (name, part) != ("SSQRTKF", "process_noise"):
            setattr(filt.system, part, make())
            now[part] = make()
            assert_close(outcome(filt), outcome(build(name, rk.System(**now), rank=3)))


def test_an_automatic_order_follows_the_prior_of_a_nonlinear_model():
    now = parts("") | {"observation": rk.Select([5, 3])}
    filt = build("CDRRUKF", rk.System(**now), rank=3)
    before = filt.forecast_truncation.order.tolist()
    filt.system.prior = CHANGES["prior"]()
    fresh = build("CDRRUKF", rk.System(**now | {"prior": CHANGES["prior"]()}), rank=3)
    assert fresh.forecast_truncation.order.tolist() != before
    assert_close(outcome(filt), outcome(fresh))


@pytest.mark.parametrize("name", ["KF", "CDRRUKF", "SVDRRUKF", "LETKF", "EnKF"])
def test_every_tensor_may_be_changed_in_place(name):
    def system(A, indices, q, r, P):
        noise = rk.Diagonal(r.diagonal()) if name == "LETKF" else rk.Dense(r)
        prior = rk.Gaussian(random(6), rk.Dense(P))
        return rk.System(rk.Linear(A), rk.Select(indices), rk.Diagonal(q), noise, prior)

    unit = torch.eye(6).double()
    held = [unit.roll(1, 0), torch.tensor([0, 2]), unit[0].clone(), covariance(2, 0), unit.clone()]
    later = [unit.roll(-1, 0), torch.tensor([5, 1]), unit[3], 4 * held[3], covariance(6, 1)]
    shared = system(*held)
    filters = [build(name, shared, rank=3) for _ in range(2)]
    for tensor, values in zip(held, later, strict=True):
        tensor.copy_(values)
        expected = outcome(build(name, system(*map(torch.clone, held)), rank=3))
        for filt in filters:
            assert_close(outcome(filt), expected)


def test_a_covariance_that_numpy_changes_is_seen_and_checked():
    R = covariance(2, 0).numpy()
    system = rk.System(**parts("") | {"observation_noise": rk.Dense(torch.from_numpy(R))})
    R *= 4
    fresh = rk.System(**parts("") | {"observation_noise": rk.Dense(R)})
    assert_close(rk.simulate(system, 3).observations, rk.simulate(fresh, 3).observations)
    R[0, 0] = -1
    with pytest.raises(ValueError, match="observation_noise has a negative variance"):
        rk.filters.UKF(system)(Y)


def test_the_filters_own_parts_and_the_priors_may_be_replaced():
    filt = build("ETKF", rk.System(**parts("")))
    filt.inflation, filt.constraint = 1.2, lambda x: x.clamp(min=0)
    filt.system.prior.mean, filt.system.prior.covariance = [1] * 6, 4.0
    system = rk.System(**parts("") | {"prior": rk.Gaussian([1] * 6, 4.0)})
    expected = build("ETKF", system, inflation=1.2, constraint=rk.Bounds(0))
    assert_close(outcome(filt), outcome(expected))


@pytest.mark.parametrize(
    ("name", "part", "value", "message"),
    [
        ("SSQRTKF", "process_noise", 0.1, "assumes Q = 0"),
        ("SubspaceKF", "process_noise", None, "invertible process_noise"),
        ("LETKF", "observation_noise", rk.Dense(covariance(2, 0)), "diagonal observation_noise"),
        ("KF", "observation_noise", rk.Diagonal([1, 1, 1]), "observation_noise has size 3"),
    ],
)
def test_a_change_that_the_filter_cannot_take_is_refused(name, part, value, message):
    filt = build(name, rk.System(**parts(name)))
    setattr(filt.system, part, value)
    with pytest.raises(ValueError, match=message):
        filt(Y)
