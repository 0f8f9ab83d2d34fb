"""The standard ensemble filters."""

from collections.abc import Sequence

from torchrrkf.engine.filter import Filter
from torchrrkf.steps.analysis.base import AnalysisStep
from torchrrkf.steps.analysis.deterministic import Symmetric
from torchrrkf.steps.analysis.hybrid import with_background
from torchrrkf.steps.analysis.local import Local
from torchrrkf.steps.analysis.perturbed import Perturbed
from torchrrkf.steps.analysis.transform import EnsembleTransform
from torchrrkf.steps.inflation.base import InflationLike
from torchrrkf.steps.localization.places import refuse_unused
from torchrrkf.steps.localization.taper import Taper
from torchrrkf.steps.propagation.members import Members
from torchrrkf.systems.coordinates import Coordinates
from torchrrkf.systems.covariances import CovarianceLike
from torchrrkf.systems.operators import Model
from torchrrkf.systems.settings import Value
from torchrrkf.systems.system import System


class EnKF(Filter):
    """The ensemble Kalman filter with perturbed observations.

    Each of N members runs through the model, and is updated with its own noisy copy of the data.
    After Evensen (1994), and Burgers, van Leeuwen and Evensen (1998).

    Args:
        system: What is estimated: a `System`.
        members: N, at least 2. It may be left out if the prior is an `Ensemble`.
        seed: With the experiment's number and the step, it fixes every random draw.
        localization: A taper of R⁻¹ by distance, such as `GaspariCohn(half_width)`. Each place is
            then analysed on its own, as in `LETKF`, and R must be diagonal.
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
            analysis: AnalysisStep = Perturbed()
        else:
            analysis = Local(
                localization, coordinates, observation_coordinates, transform=Perturbed()
            )
        super().__init__(
            system,
            propagation=Members(members, replace_lost),
            analysis=with_background(analysis, background, background_weight),
            seed=seed,
            inflation=inflation,
            constraint=constraint,
            gate=gate,
        )


class ETKF(Filter):
    """The ensemble transform Kalman filter, with the symmetric root.

    It mixes N members so that their mean and covariance are exactly the Kalman update of the
    forecast's. N must exceed the number of growing directions; if it cannot, take `LETKF`. After
    Bishop, Etherton and Majumdar (2001), and Hunt, Kostelich and Szunyogh (2007).

    Args:
        system: What is estimated: a `System`.
        members: N, at least 2. It may be left out if the prior is an `Ensemble`.
        seed: With the experiment's number and the step, it fixes every random draw.
        rotate: Whether to mix the members at random after each analysis, keeping their mean and
            covariance (Sakov and Oke 2008).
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
        background: CovarianceLike = None,
        background_weight: Value = 0.5,
        inflation: InflationLike = None,
        constraint: Model | None = None,
        gate: Value | None = None,
        replace_lost: bool = False,
    ) -> None:
        super().__init__(
            system,
            propagation=Members(members, replace_lost),
            analysis=with_background(Symmetric(rotate), background, background_weight),
            seed=seed,
            inflation=inflation,
            constraint=constraint,
            gate=gate,
        )


class LETKF(Filter):
    """`ETKF` at each place, on the observations near it (Hunt, Kostelich and Szunyogh 2007).

    A few tens of members then serve a state of any size, at a cost linear in n and p. States that
    no observation reaches are neither changed nor inflated.

    Args:
        system: A `System` with a diagonal R and no cross-covariance.
        members: N, at least 2. It may be left out if the prior is an `Ensemble`.
        localization: A taper of R⁻¹ by distance, such as `GaspariCohn(half_width)`.
        stride: The weights are computed at every `stride`-th point of each axis, and interpolated
            multilinearly (Yang, Kalnay, Hunt and Bowler 2009). Keep it below the half-width in
            cells. A number, or one for each column of the coordinates.
        transform: A `steps.EnsembleTransform` of your own, in place of the symmetric root.
        seed: With the experiment's number and the step, it fixes every random draw.
        rotate: Whether to mix the members at random after each analysis, keeping their mean and
            covariance (Sakov and Oke 2008).
        coordinates: The `Coordinates` of the n states. By default the model's, or else those of the
            sensors' grid.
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
        localization: Taper,
        stride: int | Sequence[int] = 1,
        transform: EnsembleTransform | None = None,
        seed: int = 0,
        rotate: bool = False,
        coordinates: Coordinates | None = None,
        observation_coordinates: Coordinates | None = None,
        background: CovarianceLike = None,
        background_weight: Value = 0.5,
        inflation: InflationLike = None,
        constraint: Model | None = None,
        gate: Value | None = None,
        replace_lost: bool = False,
    ) -> None:
        super().__init__(
            system,
            propagation=Members(members, replace_lost),
            analysis=with_background(
                Local(
                    localization, coordinates, observation_coordinates, rotate, stride, transform
                ),
                background,
                background_weight,
            ),
            seed=seed,
            inflation=inflation,
            constraint=constraint,
            gate=gate,
        )
