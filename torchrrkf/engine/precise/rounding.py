"""The warning that a prior or a forecast is too wide for its dtype."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchrrkf import linalg
from torchrrkf.engine.step_data import Data
from torchrrkf.steps.share import Share, variance_of
from torchrrkf.systems.draws import fixed_normal
from torchrrkf.systems.evaluation import Operator
from torchrrkf.systems.stages import Measurement, Transition
from torchrrkf.warnings import NumericalWarning, warn

_HARM = 0.03  # of a standard deviation: the error that draws a warning


class CycleMoments(NamedTuple):
    """What a cycle had before its analysis, and after it."""

    forecast: Tensor  # the factor
    observed: Tensor  # all its rows, as the sensors see them
    innovation: Tensor
    mean: Tensor
    variance: Tensor
    stiffness: Tensor


class RoundingWatch:
    """Finds where the round-off of a wide forecast has destroyed what the data later resolves.

    It sees only the cycles of the careful route, which read values anyway.
    """

    def __init__(self, has_members: bool, share: Share | None) -> None:
        self.has_members, self.share = has_members, share
        self.blur: Tensor | None = None  # the most spread that rounding has taken from each state
        self.first: Tensor | None = None  # each experiment's first step with harm, or −1

    @property
    def is_alert(self) -> bool:
        return self.first is not None

    @torch.no_grad()
    def add(
        self,
        spreads: CycleMoments,
        transition: Transition | None,
        measurement: Measurement,
        data: Data,
    ) -> None:
        forecast, _, _, mean, variance, stiffness = spreads
        # An analysis narrows no variance by much more than its stiffness.
        harmless = (_HARM / linalg.pivot_tolerance(forecast)) ** 2
        if not (self.is_alert or stiffness > harmless) or not (self.share or forecast.shape[-2]):
            return
        spread, noise = variance_of(forecast, self.share).sqrt(), torch.zeros_like(mean)
        if transition and transition.noise and not isinstance(transition.noise, Operator):
            noise = noise + transition.noise.variance(mean.shape[-1])
        # Without a noise to measure by, a state that is pinned down is known to its own rounding.
        judged = (noise > 0) | ((spread > 100 * mean.abs()) & (not measurement.exact))
        blur = (self._rounding(forecast, noise) * spread).where(judged, 0)
        if self.blur is not None and self.blur.shape == blur.shape:
            blur = blur.maximum(self.blur)
        harm = (blur > _HARM * (variance + noise).sqrt()).any(-1)
        if transition and measurement.observation.linear and not measurement.exact:
            harm = harm | _reads_round_off(spreads, spread, measurement, data)
        first = torch.full_like(data.step, -1) if self.first is None else self.first
        self.blur, self.first = blur, data.step.where(harm & (first < 0), first)

    def _rounding(self, forecast: Tensor, noise: Tensor) -> Tensor | float:
        """The share of each state's spread that the forecast may have lost."""
        epsilon, count = torch.finfo(forecast.dtype).eps, min(forecast.shape[-2:])
        if self.has_members:
            return epsilon
        # Wide and narrow rows stay apart until noise is merged in. A triangle then keeps all but
        # the pivots that it takes for round-off.
        corner = forecast[..., :count, :count]
        dropped = (linalg.diagonal(corner) == 0).to(forecast.dtype)
        dropped = torch.nn.functional.pad(dropped, (0, forecast.shape[-1] - count))
        mixed = corner.tril(-1).flatten(-2).any(-1, keepdim=True)
        merged = (noise > 0).any(-1, keepdim=True).to(forecast.dtype)
        return (epsilon * merged).where(mixed, linalg.pivot_tolerance(forecast) * dropped)

    def report(self, dtype: torch.dtype, failed: Tensor) -> None:
        """An experiment that blows up is too wide on its way there, and is reported as failed."""
        if self.first is None:
            return
        steps = self.first.where(~failed, -1)
        if (steps := steps[steps >= 0]).numel():
            step = int(steps.min())
            cure = ", or give the prior's mean as float64" if dtype == torch.float32 else ""
            warn(
                f"the prior or the forecast is too wide for {dtype}: by step {step} its round-off "
                "is no longer small beside the spread that the data leaves, so means, variances "
                "and the likelihood may be wrong. Narrow the prior (a variance of 1e6 times the "
                f"noises' is as good as flat){cure}. If it is narrow, the model may be blowing up",
                NumericalWarning,
            )


def _reads_round_off(
    spreads: CycleMoments, spread: Tensor, measurement: Measurement, data: Data
) -> Tensor:
    """Whether a linear sensor reads a narrow combination of states that are each far wider.

    Rounding tilts a wide direction into its view, and the innovation then moves the mean along it.
    """
    sensors, spread = measurement.observation.at(data.step, data.inputs), spread.unsqueeze(-2)
    probes = spread * fixed_normal((8, spread.shape[-1]), spread)
    variance = linalg.column_squares(spreads.observed)
    variance = variance + measurement.noise.variance(variance.shape[-1])
    cancelled = sensors.of_directions(probes).square().mean(-2) / variance
    surprise = (spreads.innovation.square() / variance).clamp(min=1)
    error = torch.finfo(spread.dtype).eps * (cancelled * surprise).sqrt()
    return ((cancelled > 1e4) & (error > _HARM)).any(-1)
