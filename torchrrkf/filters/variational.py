"""Variational assimilation, with a background covariance that does not follow the flow."""

from torchrrkf.engine.filter import Filter
from torchrrkf.steps.propagation.tangent import Tangent
from torchrrkf.steps.truncation.compress import Discard
from torchrrkf.steps.window.variational import Variational
from torchrrkf.systems.covariances import CovarianceLike
from torchrrkf.systems.operators import Model
from torchrrkf.systems.settings import PerState, Value, as_count
from torchrrkf.systems.system import System


class Var3D(Filter):
    """3D-Var: at each step, the state that best fits both the forecast and the observations.

    It minimizes |x − forecast|² in the norm of B⁻¹ plus |y − observation(x)|² in that of R⁻¹
    (Lorenc 1986). B stands for all of the forecast's error, so neither Q nor the prior's covariance
    is used, and the variance and likelihood are only as true as B. The model runs once a step and
    needs no derivative.

    Args:
        system: A `System` with no cross-covariance.
        background: B: a number for a multiple of I, `Diagonal`, `Dense`, `LowRank` or a grid's
            covariance. It may be singular, `Learned` or `TimeVarying`.
        iterations: The most Gauss-Newton iterations. A linear observation takes one.
        tolerance: An experiment stops once an iteration moves it by less than so many of its
            standard deviations.
        direct: True writes out B's root, and gives the variance and likelihood that B implies.
            False takes conjugate gradients, at a cost linear in n, and the likelihood then lacks
            its determinant. By default, True up to a rank of 256.
        probes: The further solves, of fixed random errors, from which conjugate gradients estimate
            the variance, to a share of about √(2 / probes). With 0 it is B's own.
        inflation: Multiplies B's spread: a number, `(*batch)`, `PerState` or `Learned`.
        constraint: Maps states `(..., n)` to valid ones, as `Bounds` does.
        gate: The background check: rejects innovations beyond so many standard deviations.
    """

    def __init__(
        self,
        system: System,
        *,
        background: CovarianceLike,
        iterations: int = 10,
        tolerance: float = 1e-6,
        direct: bool | None = None,
        probes: int = 32,
        inflation: Value | PerState | None = None,
        constraint: Model | None = None,
        gate: Value | None = None,
    ) -> None:
        propagation = Tangent()
        propagation.roles = ("observation",)
        super().__init__(
            system,
            propagation=propagation,
            forecast_truncation=Discard(),
            analysis=Variational(background, inflation, 0, iterations, tolerance, direct, probes),
            constraint=constraint,
            gate=gate,
        )


class Var4D(Filter):
    """Strong-constraint 4D-Var: the state `lag` steps back whose run best fits the newest data.

    It minimizes |x − background|² in the norm of B⁻¹ plus |y − observation(run of x)|² in that of
    R⁻¹ (Le Dimet and Talagrand 1986; Courtier, Thépaut and Hollingsworth 1994). Autograd gives the
    derivatives. The window slides by one step, so each observation is used once (Bocquet and Sakov
    2014), and the result for step k is the run's end. It uses neither Q, which draws a warning, nor
    the prior's covariance, and the variance and likelihood are only as true as B.

    Args:
        system: A `System` with no cross-covariance.
        background: B, for the window's start: a number for a multiple of I, `Diagonal`, `Dense`,
            `LowRank` or a grid's covariance. It may be singular, `Learned` or `TimeVarying`.
        lag: The window's length, in steps.
        iterations: The most Gauss-Newton iterations (outer loops). A linear system takes one.
        tolerance: An experiment stops once an iteration moves it by less than so many of its
            standard deviations.
        direct: True runs each row of B's root through the tangent-linear model, and gives the
            variance and likelihood that B implies. False takes conjugate gradients with the
            adjoint, at a cost linear in n, and the likelihood then lacks its determinant. By
            default, True up to a rank of 256.
        probes: The further solves, of fixed random errors, from which conjugate gradients estimate
            the variance, to a share of about √(2 / probes). With 0 it is B's own.
        inflation: Multiplies B's spread: a number, `(*batch)`, `PerState` or `Learned`.
        constraint: Maps states `(..., n)` to valid ones, as `Bounds` does. It acts before every
            run of the model, so it should leave a valid state alone.
        gate: The background check: rejects innovations beyond so many standard deviations.
    """

    def __init__(
        self,
        system: System,
        *,
        background: CovarianceLike,
        lag: int = 1,
        iterations: int = 10,
        tolerance: float = 1e-6,
        direct: bool | None = None,
        probes: int = 32,
        inflation: Value | PerState | None = None,
        constraint: Model | None = None,
        gate: Value | None = None,
    ) -> None:
        lag = as_count(lag, "lag")
        super().__init__(
            system,
            propagation=Tangent(),
            forecast_truncation=Discard(),
            analysis=Variational(background, inflation, lag, iterations, tolerance, direct, probes),
            constraint=constraint,
            gate=gate,
        )
