"""The particle filter."""

from torchrrkf.engine.filter import Filter
from torchrrkf.steps.analysis.reweighting import Reweighting
from torchrrkf.steps.inflation.base import InflationLike
from torchrrkf.steps.propagation.particles import Particles
from torchrrkf.systems.operators import Model
from torchrrkf.systems.settings import Value
from torchrrkf.systems.system import System


class ParticleFilter(Filter):
    """The bootstrap particle filter (Gordon, Salmond and Smith 1993), with jitter.

    The data weighs N members and moves none, so nothing need be Gaussian but the noises. N must
    grow exponentially with the number of directions observed; a run in which the effective size
    falls below 2 gives a warning. The mean and variance are weighted, and taken before resampling.
    Record "weights" with "members", and "effective_size" for 1 / Σ w². Gradients hold the choice of
    survivors fixed, so they are biased where it resamples. It neither smooths nor has `analyse`.

    A member whose H(x) is not finite gets no weight. Nor does one whose forecast is not, which
    `lost_members` counts. An experiment fails only when no member is left.

    Args:
        system: A `System` with noise on every sensor, and no cross-covariance.
        members: N, at least 2. It may be left out if the prior is an `Ensemble`.
        seed: With the experiment's number and the step, it fixes every random draw.
        resample_below: An experiment is resampled when its effective size is below this share of
            N: from 0 (never) to 1. Like `jitter`, a number or `(*batch)`.
        jitter: The noise on the copies that resampling makes, in units of Scott's bandwidth
            N^(−1/(n+4)) times the weighted spread. Without process noise, take about 1.
        inflation: Multiplies the spread after each analysis: a number, `(*batch)`, `PerState`,
            `Learned`, or a `steps.Inflation`.
        constraint: Maps states `(..., n)` to valid ones, as `Bounds` does.
        gate: The background check: rejects innovations beyond so many standard deviations.
    """

    def __init__(
        self,
        system: System,
        *,
        members: int | None = None,
        seed: int = 0,
        resample_below: Value = 0.5,
        jitter: Value = 0.0,
        inflation: InflationLike = None,
        constraint: Model | None = None,
        gate: Value | None = None,
    ) -> None:
        super().__init__(
            system,
            propagation=Particles(members, resample_below, jitter),
            analysis=Reweighting(),
            seed=seed,
            inflation=inflation,
            constraint=constraint,
            gate=gate,
        )
