"""The CPU's fast paths for ensemble filters, against dense answers and the plain loops."""

import pytest
import torch
from catalogue import random
from torch.testing import assert_close

from torchrrkf import linalg
from torchrrkf.linalg import native, serial
from torchrrkf.linalg.transforms import centred_rotation

FUNCTIONS = [
    (linalg.symmetric_update, torch.rsqrt),
    (linalg.covariance_update, torch.reciprocal),
    (linalg.half_gain_update, lambda values: (1 + 1 / values) / 2),
]
UPDATES = [*(update for update, _ in FUNCTIONS), linalg.finite_size_update]
SHAPES = [(2, 1), (5, 3), (13, 70), (24, 40), (33, 9)]
PRECISIONS = [(torch.float64, 2e-12), (torch.float32, 1e-4)]


def problem(members, sensors):
    """Not contiguous, and with Gram matrices from 0 to beyond the limit of every kernel."""
    norms = torch.tensor([0, 1e-9, 1e-3, 0.5, 8, 100, 500, 1e4], dtype=torch.float64)
    rows = random(8, sensors, members).mT
    rows = rows * (norms / (rows @ rows.mT).norm(dim=(1, 2))).sqrt()[:, None, None]
    return random(8, 2, sensors)[:, :1], rows


@pytest.mark.parametrize(("dtype", "tolerance"), PRECISIONS)
@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize(("update", "function"), FUNCTIONS)
def test_a_transform_is_a_function_of_the_dense_matrix(update, function, shape, dtype, tolerance):
    target, rows = problem(*shape)
    A, S = torch.eye(shape[0]) + rows @ rows.mT, torch.eye(shape[1]) + rows.mT @ rows
    values, vectors = torch.linalg.eigh(A)
    matrix = vectors * function(values[:, None]) @ vectors.mT
    transform = torch.cat([target @ rows.mT @ A.inverse(), matrix], -2)
    density = -((target @ S.inverse() @ target.mT)[:, 0, 0] + S.logdet()) / 2
    for items in (slice(None), *range(8)):
        found = update(target[items].to(dtype), rows[items].to(dtype))
        assert_close(found[0].double(), transform[items], rtol=0, atol=tolerance)
        assert_close(found[1].double(), density[items], rtol=tolerance, atol=tolerance)


@pytest.mark.parametrize(("dtype", "tolerance"), PRECISIONS)
@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("surprise", [1, 10])
def test_the_finite_size_kernel_finds_the_plain_paths_mode(shape, surprise, dtype, tolerance):
    target, rows = problem(*shape)
    found = linalg.finite_size_update(surprise * target.to(dtype), rows.to(dtype))
    expected = linalg.finite_size_update(surprise * target, rows.requires_grad_())
    assert_close(found, expected, rtol=10 * tolerance, atol=10 * tolerance, check_dtype=False)


@pytest.mark.parametrize("update", UPDATES)
@pytest.mark.parametrize("fault", [torch.nan, torch.inf])
def test_a_fault_stays_in_its_experiment(update, fault):
    target, rows = random(6, 1, 9), 0.1 * random(6, 13, 9)
    expected = update(target, rows)
    rows[1, 2, 3] = target[3, 0, 1] = fault
    for found, clean in zip(update(target, rows), expected, strict=True):
        assert_close(found[[0, 2, 4, 5]], clean[[0, 2, 4, 5]], rtol=0, atol=0)
        assert not found[1].isfinite().all() and not found[3].isfinite().all()


@pytest.mark.parametrize("size", [1, 2, 6, 23])
def test_both_paths_give_the_same_rotation(size, monkeypatch):
    white = random(3, size, size).mT
    found, single = centred_rotation(white), centred_rotation(white.float())
    centring = torch.eye(size + 1).double() - 1 / (size + 1)
    assert_close(found @ found.mT, centring.expand_as(found), rtol=0, atol=1e-13)
    monkeypatch.setattr(native, "suits", lambda *_: False)
    assert_close(found, centred_rotation(white), rtol=0, atol=1e-12)
    assert_close(single, found.float(), rtol=0, atol=1e-4)


@pytest.mark.parametrize(("dtype", "tolerance"), PRECISIONS)
@pytest.mark.parametrize("batch", [(), (2, 1)])
@pytest.mark.parametrize("size", [3, 8, 26])
def test_the_serial_kernels_follow_the_plain_loops(size, batch, dtype, tolerance):
    lines, states = random(2, 3, size, 9).mT / size, random(2, 3, 19, 2, size)
    lines[0, 1, 4, 0] = torch.nan
    later, sensors = torch.arange(36).reshape(9, 4) % 9, torch.arange(95).reshape(19, 5) * 2 % 9
    tapers = [random(*batch, *table.shape).clamp(0, 1) for table in (later, sensors)]

    def run(dtype, tracked):
        own = lines.to(dtype).clone().requires_grad_(tracked)
        turns = serial.sensors_in_turn(own, later, tapers[0].to(dtype), False)
        moved = serial.states_in_turn(states.to(dtype), turns, sensors, tapers[1].to(dtype))
        return moved.flatten(0, 1).double()

    found, expected, others = run(dtype, False), run(torch.float64, True), [0, 2, 3, 4, 5]
    assert_close(found[others], expected[others], rtol=0, atol=tolerance)
    assert found[1].isnan().any()


def test_a_compiled_loop_is_one_operation_in_each_direction():
    lines, sensors = random(2, 5, 1, 4), torch.arange(150).reshape(5, 30) % 6
    given = [each.requires_grad_() for each in (random(2, 6, 4) / 3, random(5, 30).abs() / 9)]
    sizes = []

    def backend(graph, examples):
        sizes.extend(len(part.graph.nodes) for part in graph.modules() if hasattr(part, "graph"))
        return torch._dynamo.lookup_backend("aot_eager")(graph, examples)

    def cost(turns, weights):
        return serial.states_in_turn(lines, turns, sensors, weights).square().sum()

    found = torch.autograd.grad(torch.compile(cost, backend=backend, fullgraph=True)(*given), given)
    assert_close(found, torch.autograd.grad(cost(*given), given))
    assert max(sizes) < sensors.shape[-1]
