"""What one step's observations say about the state, in a size that does not depend on them."""

from dataclasses import dataclass

import numpy as np

from torchrrkf.assimilation.from_history.model import Model


@dataclass(frozen=True)
class Merged:
    """One `anomaly` and error `variance` for each observed `place`."""

    place: np.ndarray
    anomaly: np.ndarray
    variance: np.ndarray

    @staticmethod
    def of(place: np.ndarray, anomaly: np.ndarray, variance: np.ndarray) -> "Merged":
        """Average by precision. Observations from one place share its residual, so count as one."""
        distinct, index = np.unique(place, return_inverse=True)
        precision = np.bincount(index, 1 / variance, len(distinct))
        total = np.bincount(index, anomaly / variance, len(distinct))
        return Merged(distinct, total / precision, 1 / precision)

    def compress(self, model: Model) -> tuple[np.ndarray, np.ndarray]:
        """An operator (rank, rank) and values (rank,), with unit noise, that say the same.

        This is the collapse of Jungbacker and Koopman (2015), by QR. Unused rows are zero.
        """
        std = np.sqrt(self.variance + model.residual_variance[self.place])
        whitened = np.vstack([model.basis[:, self.place], self.anomaly]).T / std[:, None]
        rows = np.zeros((model.rank, model.rank + 1))
        if len(whitened) > model.rank:
            whitened = np.linalg.qr(whitened, mode="r")[: model.rank]
        rows[: len(whitened)] = whitened
        return rows[:, :-1], rows[:, -1]


def error_variance(error: np.ndarray, noise_std: float, model: Model) -> np.ndarray:
    """Each observation's own error, or else `noise_std`, squared; never quite zero."""
    floor = 1e-6 * model.residual_variance.mean()
    return np.maximum(np.square(np.where(np.isnan(error), noise_std, error)), floor)
