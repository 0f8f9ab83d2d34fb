"""The cycle of a distributed ensemble: the forecast by member, and the analysis by place."""

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from torchrrkf.engine.cycle import Assimilated, Carry, Loss, Outcome, Stage, conclude
from torchrrkf.engine.method import Method
from torchrrkf.engine.observing import compare
from torchrrkf.engine.step_data import Data
from torchrrkf.runtime import large
from torchrrkf.runtime.team import Columns
from torchrrkf.steps.analysis.base import Analysed
from torchrrkf.steps.belief import Belief, Innovations
from torchrrkf.steps.share import Share
from torchrrkf.systems.covariances import Covariance
from torchrrkf.systems.draws import Draws, Purpose
from torchrrkf.systems.ensemble import DistributedSample, Sample
from torchrrkf.systems.evaluation import Evaluation, StateNoise
from torchrrkf.systems.roots import Root


def distributed_cycle(
    method: Method,
    carry: Carry,
    data: Data,
    stage: Stage,
    detailed: bool,
    seed_alike: Callable[[], None],
) -> Outcome:
    """`seed_alike` gives all processes the same global generators, for their one analysis."""
    share, draws = method.share, Draws(data.keys, data.step)
    assert share is not None
    forecast = carry.belief
    if stage.transition is not None:
        forecast = _forecast(method, share, forecast, data, stage, draws)
    if data.observation.predicted is None:
        sensors = stage.measurement.observation.at(data.step, data.inputs, bounds=method.bounds)
        predicted = share.gathered(_images(share, sensors, forecast))
        data = data._replace(observation=data.observation._replace(predicted=predicted))
    seed_alike()
    comparison = compare(method, forecast, data, stage.measurement, stage.stiff)
    analysed = _by_place(method, share, forecast, comparison.seen, stage, draws)
    found = Assimilated(forecast, comparison, analysed, Loss(torch.ones_like(carry.memory), None))
    return conclude(method, carry, data, stage, found, detailed)[0]


def first_rows(share: Share, mean: Tensor, prior: Covariance, draws: Draws) -> Tensor:
    """This process's rows of `Members.start`."""
    if isinstance(prior, Sample | DistributedSample):
        return share.moments(prior.own_members(share.team).to(mean))[1]
    root = prior.root(mean)
    if root is None:
        return mean.new_zeros(share.heights[share.team.rank], mean.shape[-1])
    return _drawn(share, root, mean, draws, Purpose.START)


def _drawn(share: Share, root: Root, mean: Tensor, draws: Draws, purpose: Purpose) -> Tensor:
    size = mean.shape[-1]
    white = draws.normal_rows(purpose, (share.total, root.row_count(size)), share.own, mean.dtype)
    white = share.moments(white)[1]
    return share.mapped(partial(root.colour, size=size), white, white.new_zeros(white.shape[-1]))


def _images(share: Share, model: Evaluation, belief: Belief) -> Tensor:
    model = model._replace(tidy=None, bounds=None) if model.operator.linear else model
    return share.mapped(model.of_states, share.members(belief.mean, belief.factor), belief.mean)


def _forecast(
    method: Method, share: Share, belief: Belief, data: Data, stage: Stage, draws: Draws
) -> Belief:
    assert stage.transition is not None
    tidy = method.tidy if method.rules else None
    model, noise = stage.transition.at(data.step - 1, data.previous_inputs, tidy)
    mean, factor = share.moments(_images(share, model, belief))
    stage.transition.checked(mean)
    if isinstance(noise, StateNoise):

        def kicks(members: Tensor) -> Tensor:
            rows = noise.of_members(members)
            own = share.own if belief.rows else slice(0, 1)
            shape = (share.total, rows.shape[-2])
            white = draws.normal_rows(Purpose.PROCESS, shape, own, mean.dtype)
            return (white.unsqueeze(-2) @ rows).squeeze(-2)

        members = share.members(belief.mean, belief.factor)
        factor = factor + share.moments(share.mapped(kicks, members, belief.mean))[1]
    elif noise is not None:
        factor = large.add(factor, _drawn(share, noise, mean, draws, Purpose.PROCESS))
    return Belief(mean, factor)


def _by_place(
    method: Method, share: Share, belief: Belief, seen: Innovations, stage: Stage, draws: Draws
) -> Analysed:
    columns: Columns = method.analysis.columns(share.team, belief.mean.shape[-1])
    own = Belief(belief.mean[..., columns.own], columns.from_rows(belief.factor, share.heights))
    own, density, reached = method.analysis.analyse(own, seen, stage.prepared, draws)
    mean, factor = columns.whole(own.mean), own.factor
    del own
    if reached is not None:
        reached = columns.whole(reached.to(torch.uint8)).bool()
    return Analysed(Belief(mean, columns.to_rows(factor, share.heights)), density, reached)
