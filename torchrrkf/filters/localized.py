"""The spatially localized filters of Barrero, Bernstein and De Moor."""

from torchrrkf.engine.filter import Filter
from torchrrkf.steps.analysis.confined import Confined
from torchrrkf.steps.analysis.perturbed import Perturbed
from torchrrkf.steps.inflation.base import InflationLike
from torchrrkf.steps.localization.injection import InjectionLike, WeightLike
from torchrrkf.steps.propagation.members import Members
from torchrrkf.steps.propagation.tangent import Tangent
from torchrrkf.steps.truncation.compress import Compress, CompressIfNeeded
from torchrrkf.steps.truncation.eigen import Eigen
from torchrrkf.systems.operators import Model
from torchrrkf.systems.settings import PerState, Value
from torchrrkf.systems.system import System


class SLKF(Filter):
    """The best filter that injects data only within the range of Γ.

    Its gain is the Kalman gain projected on that range, and its variance is the true error of that
    gain. Γ = I gives `EKF`. States outside Γ are not inflated. It cannot smooth. After Barrero,
    Bernstein and De Moor.

    Args:
        system: What is estimated: a `System`.
        injection: Γ's independent columns as rows `(count, n)`, or `GaussianBumps` or
            `StateSubset`.
        weight: M, the norm in which the error is least: `(n, n)`, or any form of covariance. By
            default I.
        finite_differences: Whether to take central differences, at twice the model runs. A model
            that cannot be differentiated gets them unasked.
        inflation: Multiplies the spread after each analysis: a number, `(*batch)`, `PerState`,
            `Learned`, or a `steps.Inflation`.
        constraint: Maps states `(..., n)` to valid ones, as `Bounds` does.
        gate: The background check: rejects innovations beyond so many standard deviations.
    """

    def __init__(
        self,
        system: System,
        *,
        injection: InjectionLike,
        weight: WeightLike = None,
        finite_differences: bool = False,
        inflation: InflationLike = None,
        constraint: Model | None = None,
        gate: Value | None = None,
    ) -> None:
        super().__init__(
            system,
            propagation=Tangent(finite_differences),
            forecast_truncation=CompressIfNeeded(),
            analysis=Confined(injection, weight),
            analysis_truncation=Compress(),
            inflation=inflation,
            constraint=constraint,
            gate=gate,
        )


class SqrtSLKF(Filter):
    """`SLKF` at reduced rank: the forecast keeps its q leading eigenvectors.

    After Barrero, Bernstein and De Moor, who build on Morf and Kailath (1975) and Verlaan and
    Heemink (1995). It cannot smooth.

    Args:
        system: What is estimated: a `System`.
        rank: q, the number of rows that the factor keeps. At n or more nothing is lost.
        injection: Γ's independent columns as rows `(count, n)`, or `GaussianBumps` or
            `StateSubset`.
        weight: M, the norm in which the error is least: `(n, n)`, or any form of covariance. By
            default I.
        scale: `(n,)`: a typical size of each state. States in mixed units need it.
        finite_differences: Whether to take central differences, at twice the model runs. A model
            that cannot be differentiated gets them unasked.
        inflation: Multiplies the spread after each analysis: a number, `(*batch)`, `PerState`,
            `Learned`, or a `steps.Inflation`.
        constraint: Maps states `(..., n)` to valid ones, as `Bounds` does.
        gate: The background check: rejects innovations beyond so many standard deviations.
    """

    def __init__(
        self,
        system: System,
        *,
        rank: int,
        injection: InjectionLike,
        weight: WeightLike = None,
        scale: Value | PerState | None = None,
        finite_differences: bool = False,
        inflation: InflationLike = None,
        constraint: Model | None = None,
        gate: Value | None = None,
    ) -> None:
        super().__init__(
            system,
            propagation=Tangent(finite_differences),
            forecast_truncation=Eigen(rank, scale),
            analysis=Confined(injection, weight),
            inflation=inflation,
            constraint=constraint,
            gate=gate,
        )


class EnSLKF(Filter):
    """`EnKF` with every member's update projected on the range of Γ.

    After Barrero, Bernstein and De Moor. It cannot smooth.

    Args:
        system: What is estimated: a `System`.
        members: N, at least 2. It may be left out if the prior is an `Ensemble`.
        injection: Γ's independent columns as rows `(count, n)`, or `GaussianBumps` or
            `StateSubset`.
        weight: M, the norm in which the error is least: `(n, n)`, or any form of covariance. By
            default I.
        seed: With the experiment's number and the step, it fixes every random draw.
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
        injection: InjectionLike,
        weight: WeightLike = None,
        seed: int = 0,
        inflation: InflationLike = None,
        constraint: Model | None = None,
        gate: Value | None = None,
        replace_lost: bool = False,
    ) -> None:
        super().__init__(
            system,
            propagation=Members(members, replace_lost),
            analysis=Perturbed(injection, weight),
            seed=seed,
            inflation=inflation,
            constraint=constraint,
            gate=gate,
        )
