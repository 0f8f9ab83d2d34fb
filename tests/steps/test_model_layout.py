"""What is changed around a user's model for speed leaves its results as they are."""

import pytest
import torch
from catalogue import chaotic_data, random
from torch.testing import assert_close

import torchrrkf as rk
from torchrrkf.runtime.chunks import side_by_side
from torchrrkf.steps.propagation.numbers import numbers_as_numbers
from torchrrkf.systems.evaluation import Operator

ROLLS = [
    lambda x: torch.roll(x, -1, -1),
    lambda x: x.roll(8, dims=2).view(9, -1).view_as(x),
    lambda x: torch.roll(input=x.view(9, 2, 2, 3), shifts=(1, -2), dims=(-2, -1)).flatten(-2),
    lambda x: x.roll([0], [-1]).mul_(2) + x,
    lambda x: x.roll(5),
]


@pytest.mark.parametrize("model", ROLLS)
def test_every_form_of_roll(model):
    states = random(2, 9, 6)
    expected = model(states.movedim(-2, 0).contiguous()).movedim(0, -2)
    assert torch.equal(side_by_side(model, states), expected)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_numbers_as_numbers(dtype):
    def model(x):
        whole = torch.arange(5)
        return (
            (2 - 0.1 * x) / 3 + (x - 1.5) * 2 + x.add(1, alpha=2) + 1 / x + whole / 2 + whole * 0.3
        )

    point, direction = random(2, 5).to(dtype)
    with numbers_as_numbers():
        found = torch.func.jvp(model, (point,), (direction,))
    assert_close(found, torch.func.jvp(model, (point,), (direction,)))


@pytest.mark.parametrize("name", ["UKF", "EKF"])
def test_traced_side_by_side_equals_eager(name):
    def bend(x):
        x *= 0.9
        return x + x.roll(1, -1).sin()

    system = rk.System(bend, rk.Select([0, 2, 3, 5]), 0.05, 0.5, rk.Gaussian(random(9), 0.3))
    filt, y = getattr(rk.filters, name)(system), chaotic_data(experiments=2, steps=4)
    eager = filt(y).records
    assert_close(
        filt.compile(fullgraph=True, backend="aot_eager")(y).records, eager, rtol=1e-9, atol=1e-9
    )


@pytest.mark.parametrize("forcing", [8.0, [7.0, 8.0, 9.0]])
@pytest.mark.parametrize("size", [4, 7, 40, 129, 301])
def test_lorenz96_steps_members_as_a_filter_stores_them(size, forcing):
    model, states = rk.models.Lorenz96(size, forcing, steps=2).double(), random(3, 5, size)
    found = Operator(model).at(torch.tensor(0), None).of_states(states.clone())
    plain = model(states.movedim(-2, 0).requires_grad_()).movedim(0, -2)
    assert_close(found, plain, rtol=0, atol=1e-13)
