"""The finite-size ensemble Kalman filter."""

from torchrrkf.engine.filter import Filter
from torchrrkf.steps.analysis.deterministic import FiniteSize
from torchrrkf.steps.inflation.base import InflationLike
from torchrrkf.steps.propagation.members import Members
from torchrrkf.systems.operators import Model
from torchrrkf.systems.settings import Value
from torchrrkf.systems.system import System


class EnKFN(Filter):
    """The finite-size EnKF: an `ETKF` that needs no inflation to be tuned against sampling error.

    Before each analysis it inflates the forecast by the factor that is most likely, given the
    innovation and that N members are only a sample. An error of the model still needs a Q or an
    `inflation`. After Bocquet (2011), and Bocquet, Raanes and Hannart (2015).

    Args:
        system: What is estimated: a `System`.
        members: N, at least 2. It may be left out if the prior is an `Ensemble`.
        seed: With the experiment's number and the step, it fixes every random draw.
        rotate: Whether to mix the members at random after each analysis, keeping their mean and
            covariance (Sakov and Oke 2008).
        inflation: Multiplies the spread after each analysis: a number, `(*batch)`, `PerState`,
            `Learned`, or a `steps.Inflation`.
        constraint: Maps states `(..., n)` to valid ones, as `Bounds` does.
        gate: The background check: rejects innovations beyond so many standard deviations.
        replace_lost: Whether a member that the model turns to NaN is drawn anew from the others,
            and counted in `lost_members`. By default its experiment fails.
    """

    def __init__(
        self,
        system: System,
        *,
        members: int | None = None,
        seed: int = 0,
        rotate: bool = False,
        inflation: InflationLike = None,
        constraint: Model | None = None,
        gate: Value | None = None,
        replace_lost: bool = False,
    ) -> None:
        super().__init__(
            system,
            propagation=Members(members, replace_lost),
            analysis=FiniteSize(rotate),
            seed=seed,
            inflation=inflation,
            constraint=constraint,
            gate=gate,
        )
