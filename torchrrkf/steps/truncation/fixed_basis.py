"""Truncations to a basis that does not change."""

from torch import Tensor

from torchrrkf import linalg
from torchrrkf.steps.belief import Belief, with_noise
from torchrrkf.steps.truncation.base import Truncation
from torchrrkf.systems.roots import DenseRoot, DiagonalRoot, Root, SmoothRoot
from torchrrkf.systems.settings import Setting, Value
from torchrrkf.systems.system import System
from torchrrkf.systems.time_varying import entries


class _FixedBasis(Truncation):
    rank: int

    def __init__(self, basis: Value) -> None:
        super().__init__()
        self.basis = Setting(basis, "basis", event_dims=2)
        self.rank = self.basis.shape[-2]

    def check(self, system: System) -> None:
        if self.basis.shape[-1] != system.size:
            raise ValueError(
                f"basis has shape {tuple(self.basis.shape)}, but must be (count, {system.size})"
            )
        require_independent(self.basis.value.detach(), "the rows of basis")

    def keeps_coupling(self, system: System) -> bool:
        return False


def require_independent(rows: Tensor, what: str) -> Tensor:
    """The Cholesky factor of rows rowsᵀ. Raises if the rows are numerically dependent."""
    upper = linalg.cholesky_rows(rows.mT)
    if not rows.is_meta:
        tolerance = 1e-4 if rows.element_size() < 8 else 1e-8
        dependent = ~(linalg.diagonal(upper) > tolerance * rows.norm(dim=-1))
        if dependent.any():
            raise ValueError(
                f"{what} must be independent (full rank), but number "
                f"{int(dependent.nonzero()[0, -1])} is zero or a combination of those before it"
            )
    return upper


class Subspace(_FixedBasis):
    """A truncation that conditions the error on lying in the span of a basis.

    It needs an invertible Q and prior covariance. By the Woodbury identity the work is linear in n
    when those are diagonal. After Solonen, Cui, Hakkarainen and Marzouk (2016).

    Args:
        basis: Independent rows `(*batch, q, n)`.
    """

    def check(self, system: System) -> None:
        super().check(system)
        named = [("process_noise", noise) for noise in entries(system.process_noise)]
        for name, covariance in [*named, ("prior covariance", system.prior.covariance)]:
            if not covariance.definite:
                raise ValueError(f"a subspace filter needs an invertible {name}; this is singular")

    def forward(self, belief: Belief, noise: Root | None) -> Belief:
        if noise is None:
            raise ValueError("a subspace filter needs beta ≥ 1 and no RandomPerturbation")
        basis = self.basis(belief.factor)
        whitener = noise.whitener(basis.shape[-1])
        rows, targets = whitener.apply(belief.factor), whitener.apply(basis)
        if linalg.suits_thin(*rows.shape[-2:]) and not belief.augmented.blocks():
            rows = linalg.cholesky_rows(rows)  # Many members have no more directions than states.
        root = linalg.inverse_root(rows)
        weights, residual = linalg.ridge_solve(rows, root, targets, passes=3)
        # [weights, residual] is a square root of the forecast's precision within the subspace.
        upper = linalg.cholesky_rows(linalg.stack_columns(weights, residual).mT)
        mixing = linalg.triangular_inverse(upper).mT
        factor = linalg.product(mixing, basis)
        if not belief.augmented.blocks():
            return Belief(belief.mean, factor)
        # Solved anew: after a wide prior, `mixing` would magnify the round-off in `weights`.
        weights, residual = linalg.ridge_solve(rows, root, mixing @ targets, passes=3)
        augmented = belief.augmented.map(lambda part: weights @ part)
        return Belief(belief.mean, factor, augmented, belief.past_beside(weights, residual))


class Projection(_FixedBasis):
    """A truncation that projects the error on a basis, along what a dual basis does not see.

    After Farrell and Ioannou (2001), where both come from `reduction.balanced_truncation`.

    Args:
        basis: Independent rows `(q, n)`.
        dual: `(q, n)`, with `dual @ basis.mT` = I.
    """

    def __init__(self, basis: Value, dual: Value) -> None:
        super().__init__(basis)
        self.dual = Setting(dual, "dual", event_dims=2)

    def forward(self, belief: Belief, noise: Root | None) -> Belief:
        dual = self.dual(belief.factor)
        reduced = belief.changed(belief.mean, linalg.product(belief.factor, dual.mT))
        if isinstance(noise, DiagonalRoot):
            noise = DenseRoot(linalg.cholesky_rows((dual * noise.std.unsqueeze(-2)).mT))
        elif isinstance(noise, SmoothRoot):
            noise = DenseRoot(linalg.cholesky_rows(noise.overlaps(dual).mT))
        elif noise is not None:
            noise = DenseRoot(noise.factor @ dual.mT)
        reduced = with_noise(reduced, noise)
        reduced = reduced.thinned(lambda rows: linalg.cholesky_rows(rows, self.rank))
        return reduced.changed(belief.mean, linalg.product(reduced.factor, self.basis(dual)))
