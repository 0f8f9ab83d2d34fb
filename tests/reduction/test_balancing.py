import numpy as np
import pytest
import scipy.linalg
import torch

from torchrrkf.reduction import balanced_truncation

SIZE = 12
both_times = pytest.mark.parametrize("continuous", [False, True])


def non_normal_operator(continuous, seed=0):
    rng = np.random.default_rng(seed)
    matrix = rng.normal(size=(SIZE, SIZE)) * 0.3 + np.triu(rng.normal(size=(SIZE, SIZE)), 1)
    matrix -= (np.linalg.eigvals(matrix).real.max() + 0.1) * np.eye(SIZE)
    return matrix if continuous else scipy.linalg.expm(0.5 * matrix)


def random_norm():
    root = np.random.default_rng(1).normal(size=(SIZE, 2 * SIZE))
    return root @ root.T


def gramian(matrix, source, continuous):
    if continuous:
        return scipy.linalg.solve_continuous_lyapunov(matrix, -source)
    return scipy.linalg.solve_discrete_lyapunov(matrix, source)


@both_times
def test_both_gramians_become_the_hankel_singular_values(continuous):
    matrix, norm = non_normal_operator(continuous), random_norm()
    reduced = balanced_truncation(matrix, 5, continuous=continuous, norm=norm)
    basis, dual, values = (
        reduced.basis.numpy(),
        reduced.dual.numpy(),
        reduced.hankel_singular_values,
    )
    reachable = gramian(matrix, np.linalg.inv(norm), continuous)
    observable = gramian(matrix.T, norm, continuous)
    expected = np.sort(np.linalg.eigvals(reachable @ observable).real)[::-1] ** 0.5
    np.testing.assert_allclose(values, expected, rtol=1e-7)
    np.testing.assert_allclose(dual @ basis.T, np.eye(5), atol=1e-10)
    np.testing.assert_allclose(dual @ reachable @ dual.T, values[:5].diag(), atol=1e-8)
    np.testing.assert_allclose(basis @ observable @ basis.T, values[:5].diag(), atol=1e-8)
    np.testing.assert_allclose(reduced.operator, dual @ matrix @ basis.T, atol=1e-10)


@both_times
@pytest.mark.parametrize("rank", [1, 4, 9])
@pytest.mark.parametrize("seed", range(3))
def test_the_reduced_model_is_stable_and_within_the_bounds(continuous, rank, seed):
    matrix = non_normal_operator(continuous, seed)
    forcing, response = np.random.default_rng(seed).normal(size=(2, 3, SIZE))
    reduced = balanced_truncation(
        matrix, rank, continuous=continuous, forcing=forcing, response=response
    )
    basis, dual, small = reduced.basis.numpy(), reduced.dual.numpy(), reduced.operator.numpy()
    angles = np.linspace(0, 3.14, 500)[:, None, None]
    points = 1j * np.tan(angles / 2) if continuous else np.exp(1j * angles)
    full = np.linalg.inv(points * np.eye(SIZE) - matrix)
    truncated = basis.T @ np.linalg.inv(points * np.eye(rank) - small) @ dual
    error = np.linalg.norm(response @ (full - truncated) @ forcing.T, 2, axis=(1, 2)).max()
    low, high = reduced.error_bounds
    assert low <= error <= high
    eigenvalues = np.linalg.eigvals(small)
    assert eigenvalues.real.max() < 0 if continuous else np.abs(eigenvalues).max() < 1


def test_a_normal_operator_keeps_its_least_damped_modes():
    reduced = balanced_truncation(torch.tensor([-3.0, -0.5, -1.0]).diag(), 2, continuous=True)
    torch.testing.assert_close(reduced.operator, torch.tensor([-0.5, -1.0]).diag())
    assert reduced.error_bounds == pytest.approx((1 / 6, 1 / 3))


def test_a_diagonal_norm_undoes_a_change_of_units():
    matrix, units = non_normal_operator(False), np.logspace(-6, 6, SIZE)
    plain = balanced_truncation(matrix, 4)
    scaled = balanced_truncation(units[:, None] * matrix / units, 4, norm=units**-2)
    torch.testing.assert_close(scaled.hankel_singular_values, plain.hankel_singular_values)


@pytest.mark.parametrize(
    ("matrix", "options", "message"),
    [
        (1.1 * np.eye(2), {}, "unstable.*modulus 1.1"),
        (np.array([[0.6, 0.8], [-0.8, 0.6]]), {}, "neutral"),
        (0.5 * np.eye(2), {"continuous": True}, "unstable.*real part 0.5"),
        (np.zeros((2, 3)), {}, "square"),
        (np.zeros((1, 1)), {}, "rank"),
        (np.zeros((2, 2)), {"norm": [1, 0]}, "positive definite"),
        (np.zeros((2, 2)), {"norm": [[2, 1], [0, 2]]}, "symmetric"),
        (0.5 * np.eye(2), {"forcing": [[1, 0]]}, "only 1 directions"),
    ],
)
def test_what_cannot_be_balanced_is_refused(matrix, options, message):
    with pytest.raises(ValueError, match=message):
        balanced_truncation(matrix, 2, **options)
