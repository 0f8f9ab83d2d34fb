"""Sets one step's observation against the forecast, as every analysis takes it."""

import math

import torch

from torchrrkf import linalg
from torchrrkf.engine.method import Method
from torchrrkf.engine.precise.exact_sensors import with_floor
from torchrrkf.engine.step_data import Data
from torchrrkf.linalg import checks
from torchrrkf.observations.quality import is_outlier
from torchrrkf.steps.belief import Belief, Comparison, Innovations, members_of, moments_of
from torchrrkf.steps.misfit import Misfit
from torchrrkf.systems.angles import wrapped
from torchrrkf.systems.stages import Measurement


def gathered(method: Method, belief: Belief) -> Belief:
    """The members with their angles within half a turn of the mean direction, as their images are.

    A member that is a turn further out would upset the regression of the states on those images.
    """
    circle = method.state_angles
    if circle is None or not method.has_members or method.weighted:
        return belief
    narrow = circle.turns(belief.factor) < 0.25 / math.sqrt(belief.rows - 1)
    if checks.may_skip(narrow, "narrow members"):
        return belief
    mean, factor = moments_of(circle.gathered(members_of(belief.mean, belief.factor)))
    return belief._replace(mean=mean, factor=factor)


def compare(
    method: Method,
    belief: Belief,
    data: Data,
    measurement: Measurement,
    stiff: bool,
    gated: bool = True,
) -> Comparison:
    sensors = measurement.observation.at(data.step, data.inputs, bounds=method.bounds)
    observation, circle = data.observation, sensors.operator.circle
    images = observation.predicted
    if images is None and method.analysis.wants_states():
        images = sensors.of_states(members_of(belief.mean, belief.factor), ensemble=True).clone()
    if belief.weights is not None and (circle or not sensors.operator.linear):
        images = sensors.of_states(belief.weights.members(belief.mean, belief.factor))
        if circle:  # Each member's own misfit takes the short way round.
            images = circle.near(images, observation.values[..., None, : images.shape[-1]])
        predicted, rows = belief.weights.moments(images)
        if not checks.may_skip(predicted.abs() < torch.inf, "finite images"):
            predicted, rows = belief.weights.moments(belief.weights.filled(images))
    elif images is None:
        predicted, rows = method.propagation.through(sensors, belief.mean, belief.factor)
        images = None if method.propagation.has_covariance else predicted.unsqueeze(-2)
    else:
        predicted, rows = moments_of(circle.gathered(images) if circle else images)
    count, given = predicted.shape[-1], observation.values.shape[-1]
    # Input validation cannot know the size of a function that it has not called.
    if count > given or (count < given and not measurement.varies):
        raise ValueError(f"y has {given} components, but the system observes {count}")
    if belief.augmented.coupling is not None:
        rows = rows + linalg.pad_rows(belief.augmented.coupling, rows.shape[-2])
    values, present, _ = observation
    if count < given:  # Padding follows this step's own sensors.
        values, present = values[..., :count], None if present is None else present[..., :count]
    innovation, seen_rows = wrapped(values - predicted, circle), rows
    rejected = None
    if gated and method.gate is not None:
        variance = linalg.column_squares(rows.detach()) + measurement.noise.variance(count)
        rejected = is_outlier(innovation, variance.sqrt(), method.gate(rows).unsqueeze(-1))
        rejected = rejected if present is None else rejected & present
        present = ~rejected if present is None else present & ~rejected
    if present is not None:
        innovation = innovation.where(present, 0)
        # Where a sensor is missing, a user's function may give NaN.
        if images is not None or not sensors.operator.linear:
            seen_rows = rows.where(present.unsqueeze(-2), 0)
    noise, exactness = measurement.noise, None
    if measurement.exact:
        known = predicted if present is None else predicted.where(present, 0)
        noise, exactness = with_floor(noise, seen_rows, known, present, not method.localized)
    whitener = noise.whitener(count, present)
    seen = Innovations(
        whitener.apply(innovation.unsqueeze(-2)),
        whitener.apply(seen_rows),
        present,
        innovation,
        stiff,
        Misfit(
            values,
            sensors,
            noise,
            whitener,
            images,
            observation.predicted is not None,
            method.state_angles,
        ),
    )
    used = count if present is None else present.sum(-1).to(rows.dtype)
    constant = whitener.log_det + used * (math.log(2 * math.pi) / 2)
    if rejected is not None:
        rejected = torch.nn.functional.pad(rejected, (0, given - count))
    return Comparison(seen, constant, rows, exactness, rejected)
