"""Bases from snapshots, by exact or randomized principal component analysis."""

from dataclasses import dataclass
from numbers import Integral
from typing import Any

import torch
from torch import Tensor

from torchrrkf.reduction.arrays import finite_array

# Multiplications (count · n · min(count, n)) above which the exact decomposition takes seconds.
_EXACT_WORK = 2e10
_OVERSAMPLING = 20
_POWER_ITERATIONS = 3


@dataclass(frozen=True)
class PrincipalComponents:
    """The leading eigenvectors of a covariance, largest first.

    Attributes:
        mean: `(n,)`, the mean of the snapshots.
        directions: `(rank, n)`, orthonormal in the inner product that `weights` define.
        variances: `(rank,)`, the variance of each direction's coefficient.
        total_variance: the sum of the variances of all components, kept or not.
        weights: `(n,)`, or None for the Euclidean inner product.
    """

    mean: Tensor
    directions: Tensor
    variances: Tensor
    total_variance: float
    weights: Tensor | None = None

    @property
    def basis(self) -> Tensor:
        """`(rank, n)`: each direction times its standard deviation, so a covariance factor."""
        return self.directions * self.variances.sqrt().unsqueeze(-1)

    @property
    def explained_variance(self) -> float:
        """The fraction of the total variance that the kept components hold."""
        return float(self.variances.sum()) / self.total_variance

    def project(self, states: Tensor) -> Tensor:
        """Reduces states to the coefficients that fit them best, in the norm of `weights`.

        Args:
            states: `(..., n)`, with the mean still in them.

        Returns:
            `(..., rank)`, along `directions`.
        """
        dual = self.directions if self.weights is None else self.directions * self.weights
        return (states - self.mean) @ dual.mT

    def reconstruct(self, coefficients: Tensor) -> Tensor:
        """The states that have these coefficients: the way back from `project`.

        Args:
            coefficients: `(..., rank)`, along `directions`.

        Returns:
            `(..., n)`, with the mean added.
        """
        return self.mean + coefficients @ self.directions


def principal_components(
    snapshots: Any,
    rank: int | None = None,
    *,
    explained_variance: float | None = None,
    weights: Any = None,
    randomized: bool | None = None,
    seed: int = 0,
) -> PrincipalComponents:
    """The principal components, or EOFs, of snapshots. No n×n matrix is formed.

    Args:
        snapshots: `(count, n)`, a tensor or an array.
        rank: how many components to keep. With neither this nor `explained_variance`, all that
            the snapshots span.
        explained_variance: keep the fewest components that hold this fraction of the variance.
        weights: `(n,)`, the weight of each state in the inner product, such as a cell's area.
            The results stay in the units of the snapshots.
        randomized: use a randomized range finder (Halko, Martinsson and Tropp 2011), at a cost
            of count · n · rank. By default it is used above 2e10 multiplications.
        seed: of the range finder's draws.

    Returns:
        The mean, directions and variances. Their `basis` is what `SubspaceKF` takes.
    """
    mean, anomalies = centre_snapshots(snapshots)
    check_selection(rank, explained_variance)
    count, size = anomalies.shape
    weighted = anomalies
    if weights is not None:
        weights = finite_array(weights, "weights", dims=1).to(anomalies)
        if weights.shape != (size,) or (weights < 0).any():
            raise ValueError(f"weights must be {size} non-negative numbers, one for each state")
        weighted = anomalies * weights.sqrt()
    total = float(torch.linalg.vector_norm(weighted)) ** 2
    if total == 0:
        raise ValueError("weights are zero wherever the snapshots vary")

    most = min(count, size)
    if randomized is None:
        randomized = count * size * most > _EXACT_WORK
    sought = most
    if randomized and (rank or explained_variance):
        sought = rank or 32
    while True:
        left, values, right = _leading_triplets(weighted, sought, seed)
        if rank or sought >= most or values.square().sum() >= (explained_variance or 1) * total:
            break
        sought *= 2

    # Centring leaves round-off in proportion to the mean, which is not a direction of the data.
    scaled_mean = mean if weights is None else mean * weights.sqrt()
    noise = torch.finfo(values.dtype).eps * (most**0.5 * values[0] + scaled_mean.norm())
    spanned = max(1, min(int((values > 4 * noise).sum()), count - 1))
    kept = select_rank(values[:spanned].square(), total, rank, explained_variance)
    directions = right[:kept].clone()
    if weights is not None:
        # Regression on the coefficients: unlike a division, it is defined where a weight is zero.
        directions = (left[:, :kept] / values[:kept]).mT @ anomalies
    return PrincipalComponents(mean, fix_signs(directions), values[:kept].square(), total, weights)


def centre_snapshots(snapshots: Any) -> tuple[Tensor, Tensor]:
    """The mean `(n,)`, and anomalies `(count, n)` scaled to be a factor of the covariance."""
    snapshots = finite_array(snapshots, "snapshots", dims=2)
    if len(snapshots) < 2:
        raise ValueError(f"a covariance needs at least 2 snapshots, found {len(snapshots)}")
    if (snapshots == snapshots[0]).all():
        raise ValueError("the snapshots are all the same, so they have no principal components")
    mean = snapshots.mean(0)
    return mean, (snapshots - mean).div_((len(snapshots) - 1) ** 0.5)


def check_selection(rank: int | None, explained_variance: float | None) -> None:
    """Refuse a choice of rank that has no meaning, before any work is done."""
    if rank is not None and explained_variance is not None:
        raise ValueError("give rank or explained_variance, not both")
    if rank is not None and (not isinstance(rank, Integral) or rank < 1):
        raise ValueError(f"rank must be a positive integer, found {rank!r}")
    if explained_variance is not None and not 0 < explained_variance <= 1:
        raise ValueError(f"explained_variance must be in (0, 1], found {explained_variance}")


def select_rank(
    variances: Tensor, total: float, rank: int | None, explained_variance: float | None
) -> int:
    """How many of the `variances`, which are sorted and not zero, to keep."""
    available = len(variances)
    if rank is not None and rank > available:
        raise ValueError(f"rank is {rank}, but the snapshots give only {available} directions")
    if explained_variance is not None:
        return min(int((variances.cumsum(0) < explained_variance * total).sum()) + 1, available)
    return rank or available


def fix_signs(directions: Tensor) -> Tensor:
    """Make the largest entry of each row positive, so that every library gives the same rows."""
    largest = directions.abs().argmax(-1, keepdim=True)
    return directions * directions.gather(-1, largest).sign()


def _leading_triplets(matrix: Tensor, count: int, seed: int) -> tuple[Tensor, Tensor, Tensor]:
    """At least `count` leading singular triplets: exact where a sketch would be no smaller."""
    width = count + _OVERSAMPLING
    if width >= min(matrix.shape):
        return _thin_svd(matrix)
    generator = torch.Generator().manual_seed(seed)
    frame = torch.randn(len(matrix), width, generator=generator, dtype=matrix.dtype).to(matrix)
    for _ in range(_POWER_ITERATIONS + 1):
        frame = torch.linalg.qr(matrix @ torch.linalg.qr(matrix.mT @ frame).Q).Q
    left, values, right = _thin_svd(frame.mT @ matrix)
    return frame @ left[:, :count], values[:count], right[:count]


def _thin_svd(matrix: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    if matrix.shape[0] >= matrix.shape[1]:
        return torch.linalg.svd(matrix, full_matrices=False)
    # LAPACK is several times faster on a tall matrix than on its transpose.
    right, values, left = torch.linalg.svd(matrix.mT, full_matrices=False)
    return left.mT, values, right.mT
