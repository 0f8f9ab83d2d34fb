"""The wind-driven ocean."""

import numpy as np
import pytest
import torch
from catalogue import random
from scipy.sparse import diags, kronsum
from scipy.sparse.linalg import spsolve

import torchrrkf as rk
from torchrrkf.linalg import native
from torchrrkf.models import qg_native
from torchrrkf.twin import run_twin

in_cpp = pytest.mark.skipif(native.library("ocean") is None, reason="the C++ is not built")


def in_pytorch(model, state):
    return model(state.clone().requires_grad_()).detach()


def test_from_rest_it_reaches_the_reference_values():
    model, state = rk.models.QG(), torch.zeros(129**2).double()
    assert model(state).max() == pytest.approx(0.0191622, abs=1e-7)
    for _ in range(100):
        state = model(state)
    field = model.grid.unflatten(state)
    found = [field.max(), field[32, 16], field[32, 64], field[96, 120]]
    np.testing.assert_allclose(found, [2.532886, 1.918405, 1.911389, -0.367133], atol=1e-6)


@pytest.mark.parametrize("run", [rk.models.QG.forward, in_pytorch])
def test_the_tendency_is_that_of_the_stencils_written_out(run):
    h, psi = 1 / 8, np.pad(random(7, 7).numpy(), 1)

    def at(field, north, east):
        return field[1 + north : 8 + north, 1 + east : 8 + east]

    def laplacian(f):
        return (
            np.pad(at(f, 1, 0) + at(f, -1, 0) + at(f, 0, 1) + at(f, 0, -1) - 4 * at(f, 0, 0), 1)
            / h**2
        )

    q, jacobian = laplacian(psi) - 30 * psi, 0
    for n, e in ((0, 1), (1, 0), (0, -1), (-1, 0)):  # Arakawa's sum over the eight neighbours
        side = at(psi, e, -n) + at(psi, n + e, e - n) - at(psi, -e, n) - at(psi, n - e, e + n)
        corner = at(psi, e, -n) - at(psi, n, e)
        jacobian -= (side * at(q, n, e) + corner * at(q, n + e, e - n)) / (12 * h**2)
    change = -(at(psi, 0, 1) - at(psi, 0, -1)) / (2 * h) - 0.1 * jacobian
    change -= 1e-5 * at(laplacian(laplacian(laplacian(psi))), 0, 0)
    change -= 3 * 2 * np.pi * np.sin(2 * np.pi * h * np.arange(1, 8))[:, None]
    line = diags([1.0, -2.0, 1.0], [-1, 0, 1], (7, 7)) / h**2
    expected = spsolve((kronsum(line, line) - diags([30.0] * 49)).tocsc(), change.ravel())

    model = rk.models.QG(9, 30, rossby=0.1, friction=1e-5, wind=3, time_step=1e-8, steps=1)
    found = (run(model, torch.tensor(psi).flatten()).view(9, 9).numpy() - psi) / 1e-8
    np.testing.assert_allclose(at(found, 0, 0).ravel(), expected, atol=1e-5)


def test_settings_may_be_batched_and_have_gradients():
    def run(wind, state):
        return rk.models.QG(6, wind=wind)(state)

    winds, state = torch.tensor([1.0, 2.0]).double(), random(3, 1, 36)
    torch.testing.assert_close(run(winds, state)[:, 1], run(2.0, state)[:, 0])
    arguments = (winds.requires_grad_(), state.requires_grad_())
    assert torch.autograd.gradcheck(run, arguments, fast_mode=True)


@in_cpp
@pytest.mark.parametrize(("dtype", "error"), [(torch.float64, 1e-12), (torch.float32, 1e-4)])
@pytest.mark.parametrize(
    ("points", "froude"), [(4, 1600), (5, 1600), (8, 900), (14, 0), (35, 1600), (129, 1600)]
)
def test_cpp_gives_pytorchs_numbers_at_any_size(points, froude, dtype, error):
    settings = {"rossby": torch.tensor([[1e-5], [3e-6]]), "wind": torch.tensor([1.0, -2.0])}
    model = rk.models.QG(points, froude, time_step=1.25 if froude else 0.1, steps=2, **settings)
    state = random(points**2, 2).to(dtype).mT
    assert qg_native.suits(state, state)
    torch.testing.assert_close(model(state), in_pytorch(model, state), rtol=0, atol=error)


@in_cpp
def test_a_lost_state_leaves_the_next_ones_alone():
    model, states = rk.models.QG(10), random(5, 100)
    expected = model(states)
    states[0, 55], states[1, 0] = torch.nan, torch.inf  # the second is on the boundary
    found = model(states)
    assert found[0, 55].isnan() and torch.equal(found[1:], expected[1:])
    assert model(states[:0]).shape == (0, 100)


def test_transforms_and_the_compiler_see_the_same_model():
    model, (state, change) = rk.models.QG(6, steps=1), random(2, 3, 36)
    differences = (model(state + 1e-6 * change) - model(state - 1e-6 * change)) / 2e-6
    torch.testing.assert_close(torch.func.jvp(model, (state,), (change,))[1], differences)
    torch.testing.assert_close(torch.func.vmap(model)(state), model(state))
    compiled = torch.compile(model, backend="eager", fullgraph=True)
    torch.testing.assert_close(compiled(state), model(state))


def test_tracks_are_evenly_spaced_states_from_a_new_offset_each_step():
    model = rk.models.QG()
    sensors, numbers = model.grid.sensors(model.tracks(20)), torch.arange(model.size).double()
    seen = torch.stack([sensors(numbers, step=step) for step in range(20)])
    assert set(seen.diff().flatten().tolist()) == {55, 56} and seen[:, 0].max() < 56
    assert len(seen[:, 0].unique()) > 10 and torch.equal(model.tracks(5), model.tracks(20)[:5])


def test_the_shipped_config_runs_on_a_coarse_ocean():
    small = {
        "define.model.init_args": {"points": 21, "friction": 1e-8, "steps": 1},
        "define.climate.init_args.spin_up": 10,
        "define.climate.init_args.every": 1,
        "truth.spin_up": 10,
        "steps": 3,
        "scores.burn_in": 1,
    }
    result = run_twin("qg", overrides=small)
    assert list(result["filter"].values) == ["LETKF", "free"]
    assert result["mean_rmse"][0] < result["mean_rmse"][1] and result["field"] == "psi"
