"""The kernels on Gram matrices, against dense answers."""

import pytest
import torch
from catalogue import random
from torch.testing import assert_close

from torchrrkf.linalg import gram, native

pytestmark = pytest.mark.skipif(native.library("cholesky") is None, reason="the C++ is not built")
TOLERANCE = {torch.float64: 1e-11, torch.float32: 2e-4}


def close(found, expected):
    tolerance = TOLERANCE[found.dtype]
    assert_close(found.double(), expected, rtol=tolerance, atol=tolerance)


@pytest.mark.parametrize("dtype", TOLERANCE)
@pytest.mark.parametrize("items", [1, 3, 19])
@pytest.mark.parametrize(
    ("rows", "size", "count"), [(1, 1, 1), (3, 7, 7), (21, 10, 5), (9, 17, 17)]
)
def test_cholesky_with_noise(dtype, items, rows, size, count):
    factor, std = random(items, rows, size), 0.5 + random(items, size).abs()
    dense = factor.mT @ factor + torch.diag_embed(std**2)
    expected = torch.linalg.cholesky(dense, upper=True)[:, :count]
    for given in (factor, factor.mT.contiguous().mT, factor.repeat(1, 1, 2)[..., :size]):
        close(gram.cholesky_with_noise(given.to(dtype), std.to(dtype), count), expected)


def test_noise_is_broadcast_both_ways():
    factor, std = random(3, 1, 2, 5), random(4, 1).abs() + 0.1
    found = gram.cholesky_with_noise(factor, std, 5)
    close(found.mT @ found, factor.mT @ factor + std[..., None] ** 2 * torch.eye(5))


def test_a_tiny_noise_and_nan_stay_with_their_items():
    factor, std = random(6, 2, 5), torch.ones(6, 1, dtype=torch.float64)
    clean = gram.cholesky_with_noise(factor, std, 5)
    std[1], factor[2, 0, 0] = 1e-9, torch.nan
    found = gram.cholesky_with_noise(factor, std, 5)
    assert torch.equal(found[[0, 3, 4, 5]], clean[[0, 3, 4, 5]]) and found[2].isnan().any()
    assert_close(torch.linalg.svdvals(found[1])[2:], std[1].expand(3), rtol=1e-5, atol=0)


def dense_update(seen, target, factor):
    cross = factor.mT @ seen[:, : factor.shape[-2]]
    total = seen.mT @ seen + torch.eye(seen.shape[-1])
    gain = torch.linalg.solve(total, cross.mT)
    distance = (target @ torch.linalg.solve(total, target.mT))[:, 0, 0]
    return (
        (target @ gain)[:, 0],
        factor.mT @ factor - cross @ gain,
        -(distance + total.logdet()) / 2,
    )


@pytest.mark.parametrize("dtype", TOLERANCE)
@pytest.mark.parametrize("items", [1, 19])
@pytest.mark.parametrize("triangular", [False, True])
@pytest.mark.parametrize(
    ("rows", "sensors", "count", "size"),
    [(1, 1, 1, 1), (7, 3, 7, 7), (6, 13, 3, 9), (18, 18, 18, 18)],
)
def test_update_factor(dtype, items, triangular, rows, sensors, count, size):
    factor, seen = random(items, count, size, seed=1), random(items, rows, sensors, seed=2)
    if triangular:
        factor, seen = factor.triu(), seen.triu()
    target = random(items, 1, sensors, seed=3)
    shift, new, density = gram.update_factor(*(part.to(dtype) for part in (seen, target, factor)))
    expected = dense_update(seen, target, factor)
    close(shift, expected[0]), close(new.mT @ new, expected[1]), close(density, expected[2])


def test_the_density_of_many_precise_sensors_does_not_underflow():
    seen = 1e3 * torch.eye(60).expand(4, -1, -1)
    density = gram.update_factor(seen, torch.zeros(4, 1, 60), seen)[2]
    assert_close(density, -30 * torch.full((4,), 1 + 1e6).log())


def test_a_precise_sensor_and_nan_stay_with_their_items():
    factor, seen, target = random(6, 4, 4), random(6, 4, 1, seed=1), random(6, 1, 1, seed=2)
    clean = gram.update_factor(seen, target, factor)
    seen[1], target[1], seen[2, 0] = 1e6 * seen[1], 1e6 * target[1], torch.nan
    found, expected = gram.update_factor(seen, target, factor), dense_update(seen, target, factor)
    for new, old in zip(found, clean, strict=True):
        assert torch.equal(new[[0, 3, 4, 5]], old[[0, 3, 4, 5]]) and new[2].isnan().any()
    assert_close(found[0][1], expected[0][1], rtol=1e-8, atol=1e-8)
    assert_close(found[2][1], expected[2][1], rtol=1e-8, atol=1e-8)
