"""The reduced-order filter of Farrell and Ioannou (2001)."""

from torchrrkf.engine.filter import Filter
from torchrrkf.steps.inflation.base import InflationLike
from torchrrkf.steps.propagation.reduced import Reduced
from torchrrkf.steps.propagation.tangent import Tangent
from torchrrkf.steps.truncation.balanced import Balanced, Following
from torchrrkf.systems.operators import Linear, Model
from torchrrkf.systems.settings import Array, Value
from torchrrkf.systems.system import System


class BalancedKF(Filter):
    """Runs the state in the full model, and keeps its covariance in balanced coordinates.

    With the bases X and Y of `reduction.balanced_truncation`, the covariance is X P Xᵀ, and a step
    takes the small P to M P Mᵀ + Yᵀ Q Y, with M = Yᵀ A(t) X (Farrell and Ioannou 2001). The
    variance that it reports is only that within the span of X. The bases take work of order n³ and
    have no gradient. Beside the model's runs, a cycle takes work of order rank² n.

    Args:
        system: Any, without `cross_covariance`. A(t) is the tangent of its dynamics.
        rank: The order k of the reduced model.
        mean_operator: `(n, n)`, the stable mean of A(t), which gives the bases. Dynamics that are
            one `Linear` are their own.
        norm: `(n, n)`, the matrix of the squared norm to balance in, or its diagonal `(n,)`.
        reduced: Whether to form M, by k runs of the model on X, rather than run each experiment's
            k rows. For linear dynamics all experiments share those runs, and if they are constant
            so do all steps of a call. Inflation outside the span of X is dropped before each step.
        frozen: Whether M is Yᵀ `mean_operator` X at every step, so that any model runs only once a
            cycle. The covariance is then blind to the changes of A(t). It implies `reduced`.
        horizon: If given, the bases follow linear dynamics that vary in time. They balance the
            Gramians of this many steps before and after, with the mean operator beyond those.
        every: The steps between two such balancings, each of which costs about `horizon` n³.
        inflation: A number that multiplies the spread after each analysis, or a `steps.Inflation`.
        constraint: Maps means `(..., n)` to valid ones after each analysis.
        gate: The background check: rejects innovations beyond so many standard deviations.
    """

    def __init__(
        self,
        system: System,
        *,
        rank: int,
        mean_operator: Array | Linear | None = None,
        norm: Array | None = None,
        reduced: bool = False,
        frozen: bool = False,
        horizon: int | None = None,
        every: int = 1,
        inflation: InflationLike = None,
        constraint: Model | None = None,
        gate: Value | None = None,
    ) -> None:
        if horizon is None:
            if every != 1:
                raise ValueError("every is for bases that follow the system: give a horizon too")
            projection = Balanced(system, rank, mean_operator, norm)
        elif reduced or frozen:
            raise ValueError("reduced and frozen need fixed bases, so they take no horizon")
        else:
            projection = Following(system, rank, mean_operator, norm, horizon, every)
        super().__init__(
            system,
            propagation=Reduced(projection, frozen) if reduced or frozen else Tangent(),
            forecast_truncation=projection,
            inflation=inflation,
            constraint=constraint,
            gate=gate,
        )
