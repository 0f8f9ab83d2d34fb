"""The tangent-linear square-root filters of reduced rank."""

from torchrrkf.engine.filter import Filter
from torchrrkf.steps.analysis.modal import Modal
from torchrrkf.steps.inflation.base import InflationLike, as_inflation
from torchrrkf.steps.propagation.tangent import Tangent
from torchrrkf.steps.truncation.compress import CompressIfTall
from torchrrkf.steps.truncation.eigen import Eigen, Leading
from torchrrkf.systems.operators import Model
from torchrrkf.systems.settings import PerState, Value
from torchrrkf.systems.system import System


class RRSQRT(Filter):
    """The reduced-rank square-root filter (Verlaan and Heemink 1997).

    It pushes q rows through the model's derivative, appends those of Q, and after the analysis
    keeps the q leading eigenvectors. Q may have a rank of up to 2,048.

    Args:
        system: What is estimated: a `System`.
        rank: q, the number of rows that the factor keeps. At n or more nothing is lost.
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
        scale: Value | PerState | None = None,
        finite_differences: bool = False,
        inflation: InflationLike = None,
        constraint: Model | None = None,
        gate: Value | None = None,
    ) -> None:
        super().__init__(
            system,
            propagation=Tangent(finite_differences),
            forecast_truncation=CompressIfTall(),
            analysis_truncation=Eigen(rank, scale),
            inflation=inflation,
            constraint=constraint,
            gate=gate,
        )


class RRTSQRT(Filter):
    """The reduced-rank transform square-root filter (Gillijns, Bernstein and De Moor 2006).

    As `RRSQRT`, but the analysis itself sorts the directions, and the q best observed are kept. It
    is optimal where everything is observed alike. Q may have a rank of up to 2,048.

    Args:
        system: What is estimated: a `System`.
        rank: q, the number of rows that the factor keeps. At n or more nothing is lost.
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
        scale: Value | PerState | None = None,
        finite_differences: bool = False,
        inflation: InflationLike = None,
        constraint: Model | None = None,
        gate: Value | None = None,
    ) -> None:
        truncation, inflation = Leading(rank, scale), as_inflation(inflation)
        super().__init__(
            system,
            propagation=Tangent(finite_differences),
            forecast_truncation=CompressIfTall(),
            analysis=Modal(truncation, inflation is not None and inflation.needs_dropped),
            analysis_truncation=truncation,
            inflation=inflation,
            constraint=constraint,
            gate=gate,
        )


class SSQRTKF(Filter):
    """The singular square-root filter for a perfect model (Barrero and De Moor 2004).

    Only the prior is truncated, to its q leading eigenvectors. They go through the model's
    derivative, and each update is one QR factorization.

    Args:
        system: A `System` without process noise.
        rank: q, the number of rows that the factor keeps. At n or more nothing is lost.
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
            inflation=inflation,
            constraint=constraint,
            gate=gate,
        )

    def check(self) -> None:
        super().check()
        if self.system.has_process_noise:
            raise ValueError("SSQRTKF assumes Q = 0, but process_noise is not zero; use RRSQRT")
