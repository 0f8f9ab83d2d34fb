"""The Kalman filter and its extension to nonlinear models, in square-root form."""

from torchrrkf.engine.filter import Filter
from torchrrkf.steps.inflation.base import InflationLike
from torchrrkf.steps.propagation.tangent import Tangent
from torchrrkf.steps.truncation.compress import CompressIfNeeded
from torchrrkf.systems.operators import Model
from torchrrkf.systems.settings import Value
from torchrrkf.systems.system import System


class KF(Filter):
    """The exact filter for a linear system (Kalman 1960), in square-root form.

    It carries an n × n factor, which experiments with the same system and gaps share. A model that
    is not a `LinearOperator` is differentiated, as in `EKF`.

    Args:
        system: What is estimated: a `System`.
        inflation: Multiplies the spread after each analysis: a number, `(*batch)`, `PerState`,
            `Learned`, or a `steps.Inflation`.
        constraint: Maps states `(..., n)` to valid ones, as `Bounds` does.
        gate: The background check: rejects innovations beyond so many standard deviations.
    """

    def __init__(
        self,
        system: System,
        *,
        inflation: InflationLike = None,
        constraint: Model | None = None,
        gate: Value | None = None,
    ) -> None:
        super().__init__(
            system,
            propagation=Tangent(),
            forecast_truncation=CompressIfNeeded(),
            inflation=inflation,
            constraint=constraint,
            gate=gate,
        )


class EKF(Filter):
    """The extended Kalman filter (Jazwinski 1970), in square-root form.

    It linearizes both models about the mean, and pushes the n rows of the factor through their
    derivatives. It suits up to a few hundred states.

    Args:
        system: What is estimated: a `System`.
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
        finite_differences: bool = False,
        inflation: InflationLike = None,
        constraint: Model | None = None,
        gate: Value | None = None,
    ) -> None:
        super().__init__(
            system,
            propagation=Tangent(finite_differences),
            forecast_truncation=CompressIfNeeded(),
            inflation=inflation,
            constraint=constraint,
            gate=gate,
        )
