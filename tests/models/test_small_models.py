import numpy as np
import pytest
import scipy.integrate
import scipy.linalg
import scipy.signal
import torch
from torch.testing import assert_close

from torchrrkf import models
from torchrrkf.systems.settings import Learned, PerState


def random_states(*shape):
    return torch.tensor(np.random.default_rng(0).normal(size=shape))


def integrate(tendency, start, time):
    path = scipy.integrate.solve_ivp(
        lambda _, x: tendency(x), (0, time), start, "DOP853", rtol=1e-11, atol=1e-12
    )
    return path.y[:, -1]


def test_lorenz63_follows_an_adaptive_solver():
    def tendency(point):
        x, y, z = point
        return [10 * (y - x), 28 * x - y - x * z, x * y - 8 / 3 * z]

    start = torch.tensor([1.509, -1.531, 25.46], dtype=torch.float64)
    end = models.Lorenz63(time_step=0.002, steps=250)(start)
    np.testing.assert_allclose(end, integrate(tendency, start, 0.5), rtol=1e-6)


@pytest.mark.parametrize(
    ("smoothing", "forcing"), [(2, 15), (7, 10), (8, 15), (11, 10), (19, 12), (37, 14), (67, 30)]
)
def test_lorenz2_equals_the_double_sum_of_its_paper(smoothing, forcing):
    K, offsets = smoothing, np.arange(-(smoothing // 2), smoothing // 2 + 1)
    weights = np.where(2 * abs(offsets) == K, 0.5, 1) / K
    n, j, i = np.ix_(np.arange(240), offsets, offsets)
    x = 3 + 4 * random_states(240).numpy()
    products = x[(n - K + j - i) % 240] * x[(n + K + j) % 240]
    products -= x[(n - 2 * K - i) % 240] * x[(n - K - j) % 240]
    model = models.Lorenz2(240, smoothing, forcing, time_step=1e-8)
    rate = (model(torch.tensor(x)).numpy() - x) / 1e-8
    np.testing.assert_allclose(rate, products @ weights @ weights - x + forcing, atol=1e-4)


def test_lorenz2_without_smoothing_is_lorenz96():
    states = 3 * random_states(5, 40)
    expected = models.Lorenz96(40, 8.0, 0.05, steps=3)(states)
    assert_close(models.Lorenz2(40, 1, 8.0, 0.05, steps=3)(states), expected, atol=1e-12, rtol=0)


@pytest.mark.parametrize("smoothing", [3, 4])
def test_the_tangent_of_lorenz2_is_its_derivative(smoothing):
    model = models.Lorenz2(20, smoothing, Learned([8.0, 15.0]), steps=2)
    state, directions = random_states(4, 2, 20).split([1, 3])
    image, images = model.tangent(state, directions)
    expected = torch.func.jvp(model, (state.repeat(3, 1, 1),), (directions,))
    assert_close((image, images), (expected[0][:1], expected[1]))
    found, wanted = (
        torch.autograd.grad(x.square().sum(), model.parameters()) for x in (images, expected[1])
    )
    assert_close(found, wanted)


def test_lorenz2_keeps_its_digits_on_a_long_ring_in_float32():
    model, state = models.Lorenz2(100_000, 7), 5 + random_states(100_000)
    assert_close(model(state.float()), model(state).float())


@pytest.mark.parametrize("size", [32, 33])
def test_kuramoto_sivashinsky_converges_at_fourth_order_to_an_adaptive_solver(size):
    k = 2 * np.pi * np.fft.fftfreq(size, 22 / size)

    def tendency(u):
        return np.fft.ifft((k**2 - 0.9 * k**4) * np.fft.fft(u) - 0.5j * k * np.fft.fft(u**2)).real

    phase = 2 * np.pi * np.arange(size) / size
    start = np.cos(phase) * (1 + np.sin(phase)) + 0.3
    exact = integrate(tendency, start, 1.0)
    runs = [models.KuramotoSivashinsky(size, 22.0, 0.9, 1 / count, count) for count in (32, 64)]
    coarse, fine = (abs(run(torch.tensor(start)).numpy() - exact).max() for run in runs)
    assert fine < 1e-7
    assert np.log2(coarse / fine) > 3.5


def test_mass_spring_is_the_zero_order_hold_of_its_equations():
    m, k, c = np.array([1, 2, 3.0]), np.array([4, 5, 6, 7.0]), np.array([0.5, 0.1, 0.2])
    springs = (np.diag(-k[:-1] - k[1:]) + np.diag(k[1:-1], 1) + np.diag(k[1:-1], -1)) / m[:, None]
    rates = np.block([[np.diag(-c / m), springs], [np.eye(3), np.zeros((3, 3))]])
    A, B, *_ = scipy.signal.cont2discrete((rates, np.eye(6)[:, [2, 0]], np.eye(6), 0), 0.3)
    states, inputs = random_states(4, 6), random_states(2)
    for stiffness in (k, Learned(k)):
        model = models.MassSpring(3, PerState(m), PerState(stiffness), PerState(c), 0.3, [2, 0])
        expected = states.numpy() @ A.T + B @ inputs.numpy()
        np.testing.assert_allclose(model(states, inputs=inputs).detach(), expected, atol=1e-13)
        np.testing.assert_allclose(model.apply_linear(states).detach(), states.numpy() @ A.T)


def test_mass_spring_has_the_known_steady_variances():
    A = models.MassSpring().matrices()[0].numpy()
    C, Q, R = np.eye(100)[[24, 74]], 0.001 * np.eye(100), 0.1 * np.eye(2)
    assert scipy.linalg.solve_discrete_lyapunov(A, Q).trace() / 100 == pytest.approx(0.029072, 2e-5)
    P = scipy.linalg.solve_discrete_are(A.T, C.T, Q, R)
    P -= P @ C.T @ np.linalg.solve(C @ P @ C.T + R, C @ P)
    assert P.trace() / 100 == pytest.approx(0.016882, abs=1e-6)


def test_the_sine_is_exact():
    model, state = models.Sine(2.0, 0.3), torch.tensor([0, 2.0], dtype=torch.float64)
    for _ in range(10):
        state = model(state)
    np.testing.assert_allclose(state, [np.sin(6), 2 * np.cos(6)])


@pytest.mark.parametrize("drift", [False, True])
def test_two_steps_of_a_random_walk_equal_one_twice_as_long(drift):
    short, long = models.RandomWalk(0.3, drift), models.RandomWalk(0.6, drift)
    states, noise = random_states(3, 2), short.noise_covariance(2.0)
    assert_close(short(short(states)), long(states))
    assert_close(short(short(noise).mT) + noise, long.noise_covariance(2.0))
    assert long.noise_covariance(2.0)[int(drift), int(drift)] == pytest.approx(1.2)


BUILDERS = {
    "lorenz63": lambda value: models.Lorenz63(rho=value, steps=2),
    "lorenz2": lambda value: models.Lorenz2(16, 3, value),
    "kuramoto_sivashinsky": lambda value: models.KuramotoSivashinsky(16, 22.0, value),
    "mass_spring": lambda value: models.MassSpring(3, friction=value),
    "sine": models.Sine,
}
with_a_parameter = pytest.mark.parametrize("build", BUILDERS.values(), ids=BUILDERS)


@with_a_parameter
@pytest.mark.parametrize("wrap", [torch.as_tensor, Learned])
def test_a_batched_parameter_equals_a_loop(build, wrap):
    values = [1.0, 1.5, 2.0]
    model = build(wrap(torch.tensor(values, dtype=torch.float64)))
    states = random_states(3, 3, model.size)
    expected = torch.stack([build(value)(states[:, i]) for i, value in enumerate(values)], 1)
    assert_close(model(states), expected)


@with_a_parameter
def test_gradients_equal_finite_differences(build):
    value = torch.tensor(1.3, dtype=torch.float64, requires_grad=True)
    states = random_states(2, build(1.0).size).requires_grad_()
    assert torch.autograd.gradcheck(
        lambda v, x: build(v)(x), (value, states), check_forward_ad=True, fast_mode=True
    )


@pytest.mark.parametrize("name", [*BUILDERS, "storm_track"])
def test_a_failed_member_stays_alone_in_any_dtype_and_on_any_device(name):
    model = BUILDERS[name](1.0) if name in BUILDERS else models.StormTrack(8, 3)
    states = random_states(3, 2, model.size)
    expected = model(states)
    states[1, 0] = expected[1, 0] = torch.nan
    assert_close(model(states), expected, equal_nan=True)
    assert_close(model(states.float()), expected.float(), equal_nan=True)
    assert model.to("meta")(states.to("meta")).shape == states.shape


@pytest.mark.parametrize(
    ("model", "options"),
    [
        (models.Lorenz63, {"time_step": 0}),
        (models.Lorenz2, {"smoothing": 80}),
        (models.KuramotoSivashinsky, {"viscosity": -1}),
        (models.MassSpring, {"forced": [50]}),
        (models.MassSpring, {"stiffness": PerState([1.0] * 50)}),
        (models.StormTrack, {"memory": float("nan")}),
        (models.StormTrack, {"sponge": Learned(0.5)}),
    ],
)
def test_a_bad_argument_is_named(model, options):
    with pytest.raises((ValueError, TypeError), match=next(iter(options))):
        model(**options)


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
@pytest.mark.parametrize("rho", [20.0, torch.linspace(15, 30, 25)])
def test_lorenz63_in_cpp_takes_the_steps_that_autograd_follows(dtype, rho):
    model = models.Lorenz63(9.0, rho, 2.0, steps=7)
    states = torch.linspace(-9, 20, 150, dtype=dtype).reshape(3, 25, 2).permute(2, 1, 0)
    states[1, 2, 0] = torch.nan
    given = states.clone()
    found, expected = model(states), model(given.requires_grad_())
    assert_close((found, states), (expected, given), equal_nan=True)
    assert found.isnan().sum() == 3 and not found.is_inference()
    assert_close(model(states[0, 0]).reshape(-1, 3)[0], found[0, 0])


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
@pytest.mark.parametrize(("size", "forcing"), [(4, 8.0), (41, [[6.0], [9.0]]), (259, [5.0, 6, 7])])
def test_lorenz96_in_cpp_takes_the_steps_that_autograd_follows(dtype, size, forcing):
    model = models.Lorenz96(size, forcing, steps=2)
    states = (5 * torch.arange(9 * size, dtype=dtype).sin()).reshape(size, 3, 1, 3).movedim(0, -1)
    states[1, 0, 2, 0] = torch.nan
    given = states.clone()
    found, expected = model(states), model(given.requires_grad_())
    assert_close((found, states), (expected, given), equal_nan=True)


@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::torch.jit.TracerWarning")
@pytest.mark.parametrize("model", [models.Lorenz63(), models.Lorenz96(4)])
def test_the_cpp_hides_nothing_from_a_trace_or_a_compiled_derivative(model):
    state = torch.arange(model.size).double()

    def pushed(x):
        return torch.func.jvp(model, (x,), (x.cos(),))

    assert_close(torch.compile(pushed, backend="eager")(state), pushed(state))
    assert_close(torch.jit.trace(model, state)(state + 1), model(state + 1))
