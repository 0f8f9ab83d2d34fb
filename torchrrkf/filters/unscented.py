"""The unscented filters, at full and at reduced rank."""

from collections.abc import Sequence

from torch import Tensor

from torchrrkf.engine.filter import Filter
from torchrrkf.steps.inflation.base import InflationLike
from torchrrkf.steps.propagation.sigma_points import SigmaPoints
from torchrrkf.steps.truncation.cholesky import Cholesky
from torchrrkf.steps.truncation.compress import Compress
from torchrrkf.steps.truncation.eigen import Eigen
from torchrrkf.systems.operators import Model
from torchrrkf.systems.settings import PerState, Value, as_tensor, start_of
from torchrrkf.systems.system import System


class UKF(Filter):
    """The unscented Kalman filter (Julier, Uhlmann and Durrant-Whyte 2000).

    It runs the model on the mean and on 2n points along the rows of the covariance's Cholesky
    factor, and needs no derivative. It suits up to a few hundred states.

    Args:
        system: What is estimated: a `System`.
        sigma_scale: α: sigma points lie √α standard deviations from the mean. A number or
            `(*batch)`.
        beta: Extra weight of the central point in the covariance. At 1 or more that is always
            semidefinite; at 0, the textbook's formula, an experiment fails where it is not.
        inflation: Multiplies the spread after each analysis: a number, `(*batch)`, `PerState`,
            `Learned`, or a `steps.Inflation`.
        constraint: Maps states `(..., n)` to valid ones, as `Bounds` does.
        gate: The background check: rejects innovations beyond so many standard deviations.
    """

    def __init__(
        self,
        system: System,
        *,
        sigma_scale: Value = 3.0,
        beta: Value = 1.0,
        inflation: InflationLike = None,
        constraint: Model | None = None,
        gate: Value | None = None,
    ) -> None:
        super().__init__(
            system,
            propagation=SigmaPoints(sigma_scale, beta),
            forecast_truncation=Compress(),
            inflation=inflation,
            constraint=constraint,
            gate=gate,
        )


class SVDRRUKF(Filter):
    """An unscented filter on the leading eigenvectors of the forecast covariance.

    It runs the model 2q + 1 times a cycle, and its work is linear in n. The rank must exceed the
    number of growing directions. After Chandrasekar, Kim, Bernstein and Ridley (2008).

    Args:
        system: What is estimated: a `System`.
        rank: q, the number of rows that the factor keeps. At n or more nothing is lost.
        sigma_scale: α: sigma points lie √α standard deviations from the mean. A number or
            `(*batch)`.
        beta: Extra weight of the central point in the covariance. At 1 or more that is always
            semidefinite; at 0, the textbook's formula, an experiment fails where it is not.
        scale: `(n,)`: a typical size of each state. States in mixed units need it.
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
        sigma_scale: Value = 3.0,
        beta: Value = 1.0,
        scale: Value | PerState | None = None,
        inflation: InflationLike = None,
        constraint: Model | None = None,
        gate: Value | None = None,
    ) -> None:
        super().__init__(
            system,
            propagation=SigmaPoints(sigma_scale, beta),
            forecast_truncation=Eigen(rank, scale),
            inflation=inflation,
            constraint=constraint,
            gate=gate,
        )


class CDRRUKF(Filter):
    """An unscented filter on the leading Cholesky columns of the forecast covariance.

    It keeps exactly the covariance of the first q states with all others, and so the gain, if those
    include the observed ones. It runs the model 2q + 1 times a cycle. After Chandrasekar, Kim,
    Bernstein and Ridley (2008).

    Args:
        system: What is estimated: a `System`.
        rank: q, the number of rows that the factor keeps. At n or more nothing is lost.
        sigma_scale: α: sigma points lie √α standard deviations from the mean. A number or
            `(*batch)`.
        beta: Extra weight of the central point in the covariance. At 1 or more that is always
            semidefinite; at 0, the textbook's formula, an experiment fails where it is not.
        order: State indices, the most important first. "auto" takes the observed states, and then
            those that feed them.
        basis: `(count, n)`: linear functionals in place of `order`. `rank` then defaults to their
            number.
        inflation: Multiplies the spread after each analysis: a number, `(*batch)`, `PerState`,
            `Learned`, or a `steps.Inflation`.
        constraint: Maps states `(..., n)` to valid ones, as `Bounds` does.
        gate: The background check: rejects innovations beyond so many standard deviations.
    """

    def __init__(
        self,
        system: System,
        *,
        rank: int | None = None,
        sigma_scale: Value = 3.0,
        beta: Value = 1.0,
        order: str | Sequence[int] | Tensor = "auto",
        basis: Value | None = None,
        inflation: InflationLike = None,
        constraint: Model | None = None,
        gate: Value | None = None,
    ) -> None:
        if rank is None:
            if basis is None:
                raise TypeError("CDRRUKF needs a rank or a basis")
            rank = as_tensor(start_of(basis), "basis").shape[-2]
        super().__init__(
            system,
            propagation=SigmaPoints(sigma_scale, beta),
            forecast_truncation=Cholesky(rank, order, basis),
            inflation=inflation,
            constraint=constraint,
            gate=gate,
        )
