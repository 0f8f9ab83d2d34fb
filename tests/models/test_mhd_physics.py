"""The MHD schemes against the field's standard problems."""

import math
from functools import partial

import numpy as np
import pytest
import torch

from torchrrkf.models.mhd import MHD, StaggeredMHD

PERIODIC = ("periodic", "periodic")


@pytest.fixture(params=[MHD, StaggeredMHD])
def scheme(request):
    return request.param


def at_centres(model, fields):
    return model.centred(fields.flatten()) if isinstance(model, StaggeredMHD) else fields


def run(model, fields, steps):
    state = torch.stack(torch.broadcast_tensors(*map(torch.as_tensor, fields))).flatten()
    for step in range(steps):
        state = model(state, step=step)
    return model.fields(state)


def totals(fields, gamma=5 / 3):
    density, vx, vy, bx, by, pressure = fields
    energy = pressure / (gamma - 1) + (density * (vx**2 + vy**2) + bx**2 + by**2) / 2
    return torch.stack([density, density * vx, density * vy, bx, by, energy]).mean((-2, -1))


def shock_tube(scheme, cells, axis, steps):
    """Brio and Wu (1988) at t = 0.1, as (6, cells) with the normal components first."""
    flip = slice(None, None, -1 if axis else 1)
    model = scheme(
        (cells, 2)[flip],
        (1.0, 1.0),
        time_step=0.1 / steps,
        gamma=2.0,
        boundaries=("outflow", "periodic")[flip],
    )
    left = (model.centres[axis] < 0.5).double()
    fields = [0.125 + 0.875 * left, 0.0, 0.0, 0.75, 2 * left - 1, 0.1 + 0.9 * left]
    order = [0, 2, 1, 4, 3, 5] if axis else list(range(6))
    return run(model, [fields[k] for k in order], steps)[order].select(2 - axis, 0)


def test_brio_wu_shock_tube_has_the_known_plateaus(scheme):
    fields = shock_tube(scheme, 800, axis=0, steps=400)
    plateaus = {
        0.25: (1.0, 0.0, 0.0, 0.75, 1.0, 1.0),
        0.435: (0.676, 0.637, -0.233, 0.75, 0.585, 0.457),
        0.52: (0.697, 0.599, -1.583, 0.75, -0.534, 0.516),
        0.60: (0.235, 0.599, -1.583, 0.75, -0.534, 0.516),
        0.73: (0.117, -0.240, -0.167, 0.75, -0.903, 0.088),
        0.95: (0.125, 0.0, 0.0, 0.75, -1.0, 0.1),
    }
    for place, expected in plateaus.items():
        assert fields[:, int(place * 800)].tolist() == pytest.approx(expected, abs=0.01), place
    assert (fields[3] == 0.75).all()


def test_a_shock_tube_along_y_equals_one_along_x(scheme):
    torch.testing.assert_close(
        shock_tube(scheme, 60, 1, 40), shock_tube(scheme, 60, 0, 40), rtol=0, atol=1e-11
    )


def orszag_tang(model):
    """bx varies only in y and by only in x, so they are the same on faces as at centres."""
    x, y = 2 * math.pi * model.centres
    unit = torch.ones_like(x)
    field = 1 / math.sqrt(4 * math.pi)
    density, pressure = 25 / (36 * math.pi) * unit, 5 / (12 * math.pi) * unit
    return torch.stack(
        [density, -y.sin(), x.sin(), -field * y.sin(), field * (2 * x).sin(), pressure]
    )


def spectral_solution(fields, duration, steps):
    """The primitive equations by Fourier derivatives and RK4, valid until shocks form."""
    waves = 2j * np.pi * np.fft.fftfreq(fields.shape[-1], 1 / fields.shape[-1])

    def rate(w):
        dx = np.fft.ifft(waves[:, None] * np.fft.fft(w, axis=1), axis=1).real
        dy = np.fft.ifft(waves * np.fft.fft(w, axis=2), axis=2).real
        density, vx, vy, bx, by, pressure = w
        expansion, current = dx[1] + dy[2], dx[4] - dy[3]
        sources = [
            -density * expansion,
            -(dx[5] + current * by) / density,
            -(dy[5] - current * bx) / density,
            bx * dx[1] + by * dy[1] - bx * expansion,
            bx * dx[2] + by * dy[2] - by * expansion,
            -5 / 3 * pressure * expansion,
        ]
        return np.stack(sources) - vx * dx - vy * dy

    w, h = fields.numpy(), duration / steps
    for _ in range(steps):
        k1 = rate(w)
        k2 = rate(w + h / 2 * k1)
        k3 = rate(w + h / 2 * k2)
        w = w + h / 6 * (k1 + 2 * k2 + 2 * k3 + rate(w + h * k3))
    return torch.from_numpy(w)


def test_early_orszag_tang_vortex_converges_to_a_spectral_solution(scheme):
    errors = []
    for cells in (64, 128):
        model = scheme((cells, cells), (1, 1), time_step=0.16 / cells, boundaries=PERIODIC)
        start = orszag_tang(model)
        end = at_centres(model, run(model, start, cells // 4))
        error = end - spectral_solution(start, 0.04, cells // 4)
        errors.append(error.abs().mean((-2, -1)))
    assert (errors[0] / errors[1]).log2().min() > 1.9
    assert errors[1].max() < 5e-4


@pytest.mark.parametrize("scheme", [MHD, partial(StaggeredMHD, project=False)])
def test_orszag_tang_vortex_keeps_its_invariants_through_the_shocks(scheme):
    model = scheme((80, 80), (1, 1), time_step=0.002, boundaries=PERIODIC)
    start = orszag_tang(model)
    end = run(model, start, 250)
    assert model.divergence(end.flatten()).abs().max() < 1e-11
    end = at_centres(model, end)
    torch.testing.assert_close(totals(end), totals(start), rtol=0, atol=1e-14)
    parity = torch.tensor([1, -1, -1, -1, -1, 1]).view(6, 1, 1)
    torch.testing.assert_close(end.flip(-2, -1) * parity, end, rtol=0, atol=1e-10)
    # At t = 0.5 the resolved density spans about 0.1 to 0.5; shocks raise the entropy.
    assert 0.08 < end[0].min() < 0.13 and 0.42 < end[0].max() < 0.5
    mass_entropy = [(f[0] * (f[5] / f[0] ** (5 / 3)).log()).mean() for f in (start, end)]
    assert mass_entropy[1] > mass_entropy[0]


def fast_wave_error(scheme, cells):
    """The error, relative to its amplitude, of an oblique fast wave after one period."""
    normal = torch.tensor([1.0, 2.0], dtype=torch.float64) / math.sqrt(5)
    tangent = torch.stack([-normal[1], normal[0]])
    bn, bt, speed = 1.0, 1.5, 2.0  # with sound speed 1, c⁴ − 4.25 c² + 1 = 0
    shear = -speed * bn * bt / (speed**2 - bn**2)
    velocity = speed * normal + shear * tangent
    field = speed**2 * bt / (speed**2 - bn**2) * tangent
    mode = torch.tensor([1, *velocity, *field, 1], dtype=torch.float64).view(6, 1, 1)
    rest = [1, 0, 0, *(bn * normal + bt * tangent).tolist(), 0.6]
    # Cells that are not square, and a wavelength of 1.
    extent, steps = (math.sqrt(5), math.sqrt(5) / 2), 2 * cells
    model = scheme(
        (cells, cells), extent, time_step=1 / speed / steps, boundaries=PERIODIC, wind=rest
    )
    phase = 2 * math.pi * torch.einsum("a,axy->xy", normal, model.centres)
    phase = phase.repeat(6, 1, 1)
    if scheme is StaggeredMHD:
        for axis in (0, 1):
            phase[3 + axis] += math.pi * normal[axis] * model.spacing[axis]
    start = model.fields(model.initial_state()) + 5e-6 * mode * phase.sin()
    return (run(model, start, steps) - start).abs().mean().item() / 5e-6


def test_a_smooth_wave_converges_at_second_order(scheme):
    errors = [fast_wave_error(scheme, cells) for cells in (16, 32, 64)]
    assert math.log2(errors[0] / errors[1]) > 1.9
    assert math.log2(errors[1] / errors[2]) > 1.9
    assert errors[2] < 0.01


def test_monopoles_decay_while_the_totals_are_conserved():
    found = {}
    for damping in (0.0, 0.5):
        model = MHD(
            (16, 24), (1, 1), time_step=0.005, boundaries=PERIODIC, divergence_damping=damping
        )
        start = orszag_tang(model)
        start[3] += 0.05 * (4 * math.pi * model.centres[0]).sin()
        end = run(model, start, 40)
        torch.testing.assert_close(totals(end), totals(start), rtol=0, atol=1e-14)
        before, after = (model.divergence(f.flatten()).norm() for f in (start, end))
        found[damping] = (after / before).item()
    assert found[0.0] == pytest.approx(1, abs=1e-10)
    assert found[0.5] < 0.01


def test_the_bow_shock_obeys_rankine_hugoniot_and_the_storm_passes():
    model = MHD((24, 44), time_step=1.5e-4, storm_period=60)
    state = model.initial_state(spin_up=200)
    axis = model.fields(state)[:, :, 22]
    torch.testing.assert_close(axis[:, 5], torch.tensor(model.wind).double(), rtol=0, atol=1e-3)
    # At a fast Mach number of 12 the jump in density is 3.9, and the stagnation pressure 0.88 ρv².
    assert axis[0].max().item() == pytest.approx(3.9, rel=0.07)
    assert (axis[5] + axis[4] ** 2 / 2).max().item() == pytest.approx(0.88 * 400, rel=0.15)
    assert axis[1, -1].abs() < 1

    inflow = []
    for step in range(90):
        state = model(state, step=torch.tensor(step))
        inflow.append(model.fields(state)[[1, 4], 0, 0].tolist())
    assert inflow[29] == pytest.approx([20, 1], abs=1e-6)
    assert inflow[59] == pytest.approx([30, 1.5], abs=1e-3)
    assert inflow[89] == pytest.approx([20, 1], abs=1e-3)
    assert model.divergence(state).abs().max() < 1e-10
