import numpy as np
import pytest
import scipy.linalg
import torch

from torchrrkf.models import StormTrack


def dense_channel(points, layers, wind):
    """The equation on the grid's potential vorticity: its terms, and the root of the energy."""
    x = np.arange(points) * 4 * np.pi / points
    k = np.fft.fftfreq(points, 2 / points)

    def zonal(symbol):
        return np.fft.ifft(symbol[:, None] * np.fft.fft(np.eye(points), axis=0), axis=0).real

    curvature = (np.eye(layers, k=1) + np.eye(layers, k=-1) - 2 * np.eye(layers)) * layers**2
    curvature[[0, -1], [0, -1]] /= 2
    horizontal = np.kron(np.eye(layers), zonal(-(k**2) - 1))
    vorticity = horizontal + np.kron(curvature, np.eye(points))
    inverse = np.linalg.inv(vorticity)
    bottom = np.kron(np.diag(np.eye(layers)[0]), np.eye(points))
    waves = (
        -np.kron(np.diag(wind), zonal(1j * k))
        - np.kron(np.diag(0.46 - curvature @ wind), zonal(1j * k)) @ inverse
        - 0.0632 * layers * bottom @ horizontal @ inverse
        - 0.001 * np.kron(np.eye(layers), zonal(k**4))
    )
    profile = 2 - np.tanh((x - np.pi / 4) / 1.5) + np.tanh((x - 3.5 * np.pi) / 1.5)
    sponge = -np.diag(np.tile(0.52 * profile, layers))
    root = scipy.linalg.sqrtm(-vorticity)
    return np.linalg.solve(root, waves @ root), np.linalg.solve(root, sponge @ root), root


def step_matrix(model, step):
    return model(torch.eye(model.size, dtype=torch.float64), step=torch.tensor(step)).mT.numpy()


@pytest.mark.parametrize("points", [12, 15])
def test_a_step_equals_the_split_dense_equation(points):
    model = StormTrack(points, 4)
    waves, sponge, _ = dense_channel(points, 4, model.wind(8)[7].numpy())
    half = scipy.linalg.expm(sponge / 4)
    expected = half @ scipy.linalg.expm(waves / 2) @ half
    np.testing.assert_allclose(step_matrix(model, 7), expected, atol=1e-11)


def test_the_split_is_of_second_order():
    waves, sponge, _ = dense_channel(16, 4, 0.2 + (np.arange(4) + 0.5) / 4)
    errors = []
    for count in (4, 8):
        step = StormTrack(16, 4, time_step=1 / count).mean_operator().numpy()
        exact = scipy.linalg.expm(waves + sponge)
        errors.append(np.linalg.norm(np.linalg.matrix_power(step, count) - exact))
    assert errors[0] / errors[1] == pytest.approx(4, rel=0.05)


def test_the_norm_is_the_energy_and_the_sensors_read_the_streamfunction():
    model = StormTrack(12, 4)
    root = dense_channel(12, 4, np.zeros(4))[2]
    field = np.random.default_rng(0).normal(size=48)
    np.testing.assert_allclose(model.streamfunction(torch.tensor(root @ field)).flatten(), field)
    rows = np.linalg.inv(root)[[12 + 2, 12 + 5, 36 + 2, 36 + 5]]
    rows /= np.linalg.norm(rows, axis=1, keepdims=True)
    np.testing.assert_allclose(model.observation_matrix([1, 3], [2, 5]), rows, atol=1e-12)


def test_without_damping_the_eady_wave_grows_at_its_known_rate():
    model = StormTrack(8, 24, beta=0, ekman=0, sponge=0, hyperdiffusion=0)
    growth = torch.linalg.eigvals(model.mean_operator()).abs().max().log() / model.time_step
    k = np.array([0.5, 1, 1.5])
    half = np.hypot(k, 1) / 2
    eady = k / (2 * half) * np.sqrt((1 / np.tanh(half) - half) * (half - np.tanh(half)))
    assert growth == pytest.approx(eady.max(), rel=0.005)


def test_the_mean_wind_is_stable():
    model = StormTrack()
    growth = torch.linalg.eigvals(model.mean_operator()).abs().max().log() / model.time_step
    assert growth == pytest.approx(-0.01, abs=0.002)


def test_the_wind_is_red_noise_that_depends_on_the_seed():
    amplitudes = StormTrack(4, 2, fluctuation=0.3, memory=2.0).amplitudes
    assert amplitudes.std(0).tolist() == pytest.approx([0.3, 0.3], rel=0.03)
    lagged = (amplitudes[4:] * amplitudes[:-4]).mean() / amplitudes.var()
    assert lagged == pytest.approx(np.exp(-1), abs=0.03)
    assert not torch.allclose(StormTrack(4, 2).wind(3), StormTrack(4, 2, seed=1).wind(3))
