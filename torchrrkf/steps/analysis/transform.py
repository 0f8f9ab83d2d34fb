"""The base of the analyses that only find weights on the members."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchrrkf import linalg
from torchrrkf.steps.analysis.base import Analysed
from torchrrkf.steps.analysis.open import FactorAnalysis, gaussian_density, random_rotation
from torchrrkf.steps.belief import Belief, Innovations, moments_of
from torchrrkf.systems.draws import Draws, Purpose


class EnsembleSpace(NamedTuple):
    """One analysis, as an `EnsembleTransform` sees it.

    All is whitened by R^(−1/2), and zero where an observation is missing. In a local analysis the
    last of the leading axes counts the places, p counts the observations near one, and R⁻¹ is
    tapered.

    Attributes:
        innovation: `(..., 1, p)`: the observations less the mean of H(x).
        anomalies: `(..., N, p)`: each member's H(x) less that mean, over √(N − 1).
        present: `(..., p)`: which observations have any weight.
        perturbations: A function that gives `(..., N, p)`: centred draws of the observation error,
            scaled as `anomalies` are. All places see the same draw of an observation.
        stiff: Whether some observation is so precise that `anomalies @ anomalies.mT` loses the
            others to round-off.
    """

    innovation: Tensor
    anomalies: Tensor
    present: Any
    perturbations: Callable[[], Tensor]
    stiff: bool


class EnsembleTransform(FactorAnalysis):
    """Base of an analysis that only finds weights on the members, as the ETKF does.

    A subclass defines `weights(data)`. It then runs globally as a filter's `analysis`, localized as
    the `transform` of `LETKF` or `Local`, distributed, in a smoother, and in `update`. Where no
    observation has weight, the members stay as they are.

    Args:
        rotate: Whether to mix the members at random afterwards, keeping their mean and covariance
            (Sakov and Oke 2008).
    """

    def __init__(self, rotate: bool = False) -> None:
        super().__init__()
        self.rotate = rotate

    def weights(self, data: EnsembleSpace) -> tuple[Tensor, Tensor]:
        """The weights w and T on the forecast's anomalies A, which are over √(N − 1) too.

        The mean moves by `w @ A`, and the new anomalies are `T @ A`.

        Args:
            data: The observations in ensemble space, with any leading axes.

        Returns:
            w `(..., 1, N)` and T `(..., N, N)`.
        """
        raise NotImplementedError(f"{type(self).__name__} must define weights(data)")

    def runs_users_code(self) -> bool:
        return super().runs_users_code() or type(self).weights is not KernelTransform.weights

    def stacked_weights(self, data: EnsembleSpace) -> tuple[Tensor, Tensor | None]:
        """w above T, and the density of `Analysed` if it comes at no cost."""
        innovation, rows, present = data[:3]
        *batch, count, width = torch.broadcast_shapes(innovation.shape, rows.shape)
        present = rows.new_ones((), dtype=torch.bool) if present is None else present
        present = present.expand(*batch, width)
        innovation, rows = (part.expand(*batch, -1, -1) for part in (innovation, rows))
        lent = data._replace(
            innovation=innovation.clone(), anomalies=rows.clone(), present=present.clone()
        )
        shift, mixing = self._checked(self.weights(lent), tuple(batch), count)
        # What T does to the mean goes to w, since a factor is centred.
        centre, unit = mixing.mean(-2, keepdim=True), linalg.identity(count, rows)
        stacked = linalg.stack_rows(shift + math.sqrt(count - 1) * centre, mixing - centre)
        unchanged = torch.nn.functional.pad(unit, (0, 0, 1, 0))
        return stacked.to(rows.dtype).where(present.any(-1)[..., None, None], unchanged), None

    def _checked(self, found: Any, batch: tuple[int, ...], count: int) -> tuple[Tensor, Tensor]:
        wanted = [(*batch, 1, count), (*batch, count, count)]
        parts = found if isinstance(found, tuple) else (found,)
        shapes = [tuple(getattr(part, "shape", ())) for part in parts]
        if shapes != wanted:
            raise ValueError(
                f"{type(self).__name__}.weights must return two tensors, of shapes {wanted[0]} and "
                f"{wanted[1]}, not {' and '.join(map(str, shapes))}"
            )
        return found

    def has_thin_kernel(self) -> bool:
        """Whether `thin_kernel` gives its weights, at a cost that is linear in the members."""
        return False

    def thin_kernel(self, data: EnsembleSpace) -> tuple[linalg.ThinTransform, Tensor]:
        raise NotImplementedError

    def is_thin(self, data: EnsembleSpace) -> bool:
        suits = linalg.suits_thin(*data.anomalies.shape[-2:])
        return suits and not data.stiff and self.has_thin_kernel()

    def matrix_width(self, rows: int, observations: int) -> int:
        thin = self.has_thin_kernel() and linalg.suits_thin(rows, observations)
        return observations if thin and not self.rotate else rows

    def on_columns(self, data: EnsembleSpace, columns: Tensor) -> tuple[Tensor, Tensor]:
        """The shift (..., m) of the means of a factor's `columns` (..., m, N), and the new ones."""
        if self.is_thin(data):
            moved = linalg.transformed(self.thin_kernel(data)[0], columns.mT).mT
        else:
            moved = linalg.product(columns, self.stacked_weights(data)[0].mT)
        return moved[..., 0], moved[..., 1:]

    def on_moments(
        self, belief: Belief, seen: Innovations, prepared: Any, draws: Draws
    ) -> Analysed:
        noise = partial(perturbations, seen, draws)
        data = EnsembleSpace(seen.innovation, seen.rows, seen.present, noise, seen.stiff)
        if self.is_thin(data) and not self.rotate:
            thin, score = self.thin_kernel(data)
            return Analysed(belief.updated(thin), score)
        transform, density = self.stacked_weights(data)
        transform = rotated(transform, draws) if self.rotate else transform
        density = gaussian_density(seen) if density is None else density
        return Analysed(belief.updated(transform), density)


class KernelTransform(EnsembleTransform):
    """A transform whose `kernel` gives w above T, and the density."""

    def kernel(self, data: EnsembleSpace) -> tuple[Tensor, Tensor | None]:
        raise NotImplementedError

    def weights(self, data: EnsembleSpace) -> tuple[Tensor, Tensor]:
        stacked = self.kernel(data)[0]
        return stacked[..., :1, :], stacked[..., 1:, :]

    def has_own_weights(self) -> bool:
        """Whether a subclass has changed them, so that no shortcut holds."""
        return type(self).weights is not KernelTransform.weights

    def has_thin_kernel(self) -> bool:
        return not self.has_own_weights()

    def stacked_weights(self, data: EnsembleSpace) -> tuple[Tensor, Tensor | None]:
        return super().stacked_weights(data) if self.has_own_weights() else self.kernel(data)


def observation_draws(rows: Tensor, draws: Draws) -> Tensor:
    """Centred white noise in the shape and the scale of the observed factor `rows`."""
    return moments_of(draws.normal(Purpose.OBSERVATION, tuple(rows.shape[-2:]), rows.dtype))[1]


def perturbations(seen: Innovations, draws: Draws) -> Tensor:
    noise = observation_draws(seen.rows, draws)
    return noise if seen.present is None else noise * seen.present.unsqueeze(-2)


def rotated(transform: Tensor, draws: Draws) -> Tensor:
    """A transform (..., 1 + members, members) that also mixes the new members at random."""
    rotation = random_rotation(transform.shape[-1], draws, transform)
    return linalg.stack_rows(transform[..., :1, :], linalg.product(rotation, transform[..., 1:, :]))
