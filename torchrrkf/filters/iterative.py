"""The iterative ensemble Kalman smoother."""

from torchrrkf.engine.filter import Filter
from torchrrkf.steps.inflation.base import InflationLike
from torchrrkf.steps.propagation.members import Members
from torchrrkf.steps.window.transform import IterativeTransform
from torchrrkf.systems.operators import Model
from torchrrkf.systems.settings import Value
from torchrrkf.systems.system import System


class IEnKS(Filter):
    """The iterative ensemble Kalman smoother, for models that are far from linear between data.

    It goes back `lag` steps, and mixes the members there until their run fits the newest
    observations: Gauss-Newton iterations with no derivative of the model. The result for step k is
    that run's end, given the data up to step k. Each member's draws of the process noise are mixed
    too, so on a linear system it is `ETKF`. The variance is the members', and the likelihood that
    of their forecast, before any iteration. After Bocquet and Sakov (2014); a lag of 1 is the
    iterative EnKF of Sakov, Oliver and Bertino (2012).

    Args:
        system: A `System` with a deterministic model and no cross-covariance.
        members: N, at least 2. It may be left out if the prior is an `Ensemble`.
        seed: With the experiment's number and the step, it fixes every random draw.
        rotate: Whether to mix the members at random after each analysis, keeping their mean and
            covariance (Sakov and Oke 2008).
        lag: The window's length, in steps.
        iterations: The most iterations. A step takes up to N × lag × (iterations + 1) model runs.
        tolerance: An experiment stops once an iteration moves it by less than so many of its
            standard deviations.
        finite_size: Whether each analysis finds its own inflation, as `EnKFN` does.
        inflation: Multiplies the spread after each analysis: a number, `(*batch)`, `PerState`,
            `Learned`, or a `steps.Inflation`.
        constraint: Maps states `(..., n)` to valid ones, as `Bounds` does. It acts before every
            run of the model, so it should leave a valid state alone.
        gate: The background check: rejects innovations beyond so many standard deviations.
    """

    def __init__(
        self,
        system: System,
        *,
        members: int | None = None,
        seed: int = 0,
        rotate: bool = False,
        lag: int = 1,
        iterations: int = 10,
        tolerance: float = 1e-2,
        finite_size: bool = False,
        inflation: InflationLike = None,
        constraint: Model | None = None,
        gate: Value | None = None,
    ) -> None:
        super().__init__(
            system,
            propagation=Members(members),
            analysis=IterativeTransform(lag, iterations, tolerance, rotate, finite_size),
            seed=seed,
            inflation=inflation,
            constraint=constraint,
            gate=gate,
        )
