"""The ensemble transforms that perturb no observation."""

from typing import Any

from torch import Tensor

from torchrrkf import linalg
from torchrrkf.steps.analysis.base import Analysed
from torchrrkf.steps.analysis.transform import EnsembleSpace, KernelTransform
from torchrrkf.steps.belief import Belief, Innovations
from torchrrkf.systems.draws import Draws


class Symmetric(KernelTransform):
    """The ensemble analysis by the symmetric transform, which moves the members least.

    After Bishop, Etherton and Majumdar (2001), and Hunt, Kostelich and Szunyogh (2007).

    Args:
        rotate: Whether to mix the members at random after each analysis, keeping their mean and
            covariance (Sakov and Oke 2008).
    """

    def kernel(self, data: EnsembleSpace) -> tuple[Tensor, Tensor]:
        return linalg.symmetric_update(data.innovation, data.anomalies, data.stiff)

    def thin_kernel(self, data: EnsembleSpace) -> tuple[linalg.ThinTransform, Tensor]:
        return linalg.thin_symmetric_update(data.innovation, data.anomalies)

    def on_columns(self, data: EnsembleSpace, columns: Tensor) -> tuple[Tensor, Tensor]:
        if self.has_own_weights():
            return super().on_columns(data, columns)
        return linalg.symmetric_apply(data.innovation, data.anomalies, columns, data.stiff)[:2]

    def on_moments(
        self, belief: Belief, seen: Innovations, prepared: Any, draws: Draws
    ) -> Analysed:
        if 8 * seen.rows.shape[-1] >= belief.rows or self.rotate or self.has_own_weights():
            return super().on_moments(belief, seen, prepared, draws)
        shift, columns, density = linalg.symmetric_apply(
            seen.innovation, seen.rows, belief.joined().mT, seen.stiff
        )
        return Analysed(belief.from_columns(shift, columns.mT), density)

    def matrix_width(self, rows: int, observations: int) -> int:
        return rows if self.rotate or self.has_own_weights() else min(rows, observations)


class HalfGain(KernelTransform):
    """The ensemble analysis that moves the mean by the Kalman gain K, and the anomalies by K / 2.

    The covariance exceeds Kalman's by K C P Cᵀ Kᵀ / 4. After Sakov and Oke (2008), and localized,
    Sakov and Bertino (2011).

    Args:
        rotate: Whether to mix the members at random afterwards, keeping mean and covariance.
    """

    def kernel(self, data: EnsembleSpace) -> tuple[Tensor, Tensor]:
        return linalg.half_gain_update(data.innovation, data.anomalies, data.stiff)

    def thin_kernel(self, data: EnsembleSpace) -> tuple[linalg.ThinTransform, Tensor]:
        return linalg.thin_gain_update(data.innovation, data.anomalies, data.anomalies / 2)


class FiniteSize(KernelTransform):
    """`Symmetric`, after the inflation of the forecast that its sampling error makes most likely.

    The log density is that of the forecast as it came, since the inflation has seen the data. After
    Bocquet (2011), and Bocquet, Raanes and Hannart (2015).

    Args:
        rotate: Whether to mix the members at random afterwards, keeping mean and covariance.
    """

    def kernel(self, data: EnsembleSpace) -> tuple[Tensor, Tensor]:
        return linalg.finite_size_update(data.innovation, data.anomalies, data.stiff)

    def thin_kernel(self, data: EnsembleSpace) -> tuple[linalg.ThinTransform, Tensor]:
        return linalg.thin_finite_size_update(data.innovation, data.anomalies)
