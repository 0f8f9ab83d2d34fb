"""The ensemble adjustment Kalman filter."""

from torchrrkf.engine.filter import Filter
from torchrrkf.steps.analysis.base import AnalysisStep
from torchrrkf.steps.analysis.hybrid import with_background
from torchrrkf.steps.analysis.serial import LocalSerial, Serial
from torchrrkf.steps.inflation.base import InflationLike
from torchrrkf.steps.localization.places import refuse_unused
from torchrrkf.steps.localization.taper import Taper
from torchrrkf.steps.propagation.members import Members
from torchrrkf.systems.coordinates import Coordinates
from torchrrkf.systems.covariances import CovarianceLike
from torchrrkf.systems.operators import Model
from torchrrkf.systems.settings import Value
from torchrrkf.systems.system import System


class EAKF(Filter):
    """The ensemble adjustment Kalman filter, which takes the sensors one after another.

    Each shifts and narrows its own predicted values, and the states and the later sensors follow by
    regression. The cost is linear in n. After Anderson (2001, 2003).

    Args:
        system: What is estimated: a `System`.
        members: N, at least 2. It may be left out if the prior is an `Ensemble`.
        seed: With the experiment's number and the step, it fixes every random draw.
        rotate: Whether to mix the members at random after each analysis, keeping their mean and
            covariance (Sakov and Oke 2008).
        localization: A taper of each regression by distance, such as `GaspariCohn(half_width)`.
            R must then be diagonal, and the result depends on the order of the sensors. An
            analysis that is unstable in the given order is done again in a scattered one.
        coordinates: The `Coordinates` of the n states, for `localization`. By default the model's,
            or else those of the sensors' grid.
        observation_coordinates: Those of the p sensors. By default the places of a grid's sensors,
            or of the selected states.
        background: A static covariance in any form, to blend with the ensemble's in the mean's
            gain. See `steps.Hybrid`.
        background_weight: Its share, from 0 to 1.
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
        localization: Taper | None = None,
        coordinates: Coordinates | None = None,
        observation_coordinates: Coordinates | None = None,
        background: CovarianceLike = None,
        background_weight: Value = 0.5,
        inflation: InflationLike = None,
        constraint: Model | None = None,
        gate: Value | None = None,
        replace_lost: bool = False,
    ) -> None:
        if localization is None:
            refuse_unused(coordinates, observation_coordinates)
            analysis: AnalysisStep = Serial(rotate)
        else:
            analysis = LocalSerial(localization, coordinates, observation_coordinates, rotate)
        super().__init__(
            system,
            propagation=Members(members, replace_lost),
            analysis=with_background(analysis, background, background_weight),
            seed=seed,
            inflation=inflation,
            constraint=constraint,
            gate=gate,
        )
