"""The subspace filters of Solonen, Cui, Hakkarainen and Marzouk (2016)."""

from torchrrkf.engine.filter import Filter
from torchrrkf.steps.inflation.base import InflationLike
from torchrrkf.steps.propagation.sampled import Sampled
from torchrrkf.steps.propagation.tangent import Tangent
from torchrrkf.steps.truncation.fixed_basis import Subspace
from torchrrkf.systems.operators import Model
from torchrrkf.systems.settings import Value
from torchrrkf.systems.system import System


class SubspaceKF(Filter):
    """The Kalman filter, or for a nonlinear model the extended one, within a subspace.

    The mean runs in the full model, and each update lies in the span of `basis`. With a diagonal Q
    the work is linear in n. After Solonen, Cui, Hakkarainen and Marzouk (2016).

    Args:
        system: A `System` whose process noise and prior covariance are invertible.
        basis: Independent rows `(q, n)`, such as `reduction.principal_components` gives.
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
        basis: Value,
        finite_differences: bool = False,
        inflation: InflationLike = None,
        constraint: Model | None = None,
        gate: Value | None = None,
    ) -> None:
        super().__init__(
            system,
            propagation=Tangent(finite_differences),
            forecast_truncation=Subspace(basis),
            inflation=inflation,
            constraint=constraint,
            gate=gate,
        )


class SubspaceEnKF(Filter):
    """`SubspaceKF` with the forecast covariance taken from fresh samples in each cycle.

    So the dynamics need no derivative. After Solonen, Cui, Hakkarainen and Marzouk (2016).

    Args:
        system: A `System` whose process noise and prior covariance are invertible.
        basis: Independent rows `(q, n)`, such as `reduction.principal_components` gives.
        members: The number of samples; by default that of an `Ensemble` prior.
        seed: With the experiment's number and the step, it fixes every random draw.
        inflation: Multiplies the spread after each analysis: a number, `(*batch)`, `PerState`,
            `Learned`, or a `steps.Inflation`.
        constraint: Maps states `(..., n)` to valid ones, as `Bounds` does.
        gate: The background check: rejects innovations beyond so many standard deviations.
    """

    def __init__(
        self,
        system: System,
        *,
        basis: Value,
        members: int | None = None,
        seed: int = 0,
        inflation: InflationLike = None,
        constraint: Model | None = None,
        gate: Value | None = None,
    ) -> None:
        super().__init__(
            system,
            propagation=Sampled(members),
            forecast_truncation=Subspace(basis),
            seed=seed,
            inflation=inflation,
            constraint=constraint,
            gate=gate,
        )
