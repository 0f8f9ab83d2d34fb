"""A seed's draws do not depend on who found the eigenvectors of a covariance."""

import numpy as np
import pytest
import torch

import torchrrkf as rk
from torchrrkf import linalg

RING = rk.Grid({"x": np.arange(40.0)}, period={"x": 40.0})
LINE = rk.Grid({"x": np.arange(40.0)})
SPHERE = rk.Grid({"lat": np.arange(-60.0, 61, 30), "lon": np.arange(0.0, 360, 45)})
FACTOR = np.random.default_rng(0).normal(size=(7, 40))
COVARIANCES = {
    "ring": lambda: RING.covariance(1.0, 3.0),
    "line": lambda: LINE.covariance(1.0, 3.0),
    "uncorrelated": lambda: LINE.covariance(1.0, 0.1),
    "sphere": lambda: SPHERE.covariance(1.0, 3000.0),
    "low rank": lambda: rk.LowRank(FACTOR),
}


def another_eigh(matrix):
    """NumPy's LAPACK, on the states in reverse, and with other signs."""
    values, vectors = np.linalg.eigh(matrix.flip(-2, -1).numpy())
    return torch.tensor(values), -torch.tensor(vectors).flip(-2)


@pytest.mark.parametrize("covariance", COVARIANCES.values(), ids=COVARIANCES)
def test_draws_are_the_same_without_the_kernels_and_on_another_lapack(covariance, monkeypatch):
    def draws():
        prior = rk.Gaussian(np.zeros(40), covariance())
        system = rk.System(lambda x: x, rk.Select([0]), covariance(), 0.1, prior)
        return rk.simulate(system, 2, 2).states

    usual = draws()
    monkeypatch.setattr("torchrrkf.linalg.native.library", lambda *_: None)
    torch.testing.assert_close(draws(), usual, rtol=0, atol=1e-6)
    monkeypatch.setattr(torch.linalg, "eigh", another_eigh)
    torch.testing.assert_close(draws(), usual, rtol=0, atol=1e-6)


def test_only_tied_rows_turn_and_the_covariance_and_its_gradient_stay():
    frame = torch.linalg.qr(torch.tensor(FACTOR[:, :7])).Q
    matrix = frame * torch.tensor([5.0, 3, 3, 3, 2, 0, 0]).double() @ frame.mT
    plain, unique = (linalg.semidefinite_rows(matrix, 1e-9, each) for each in (False, True))
    assert plain[[0, 4, 5, 6]].equal(unique[[0, 4, 5, 6]])
    torch.testing.assert_close(unique.mT @ unique, matrix)

    def product(scale):
        rows = linalg.semidefinite_rows(scale * matrix, 1e-9, unique=True)
        return rows.mT @ rows

    torch.testing.assert_close(
        torch.autograd.functional.jacobian(product, matrix.new_ones(())), matrix
    )
