"""Scores of a snapshot, for which no process gathers a distributed ensemble."""

from collections.abc import Callable

from torch import Tensor

from torchrrkf.engine.results import Snapshot
from torchrrkf.runtime.team import Columns
from torchrrkf.steps.share import variance_of


def summed_over_states(snapshot: Snapshot, score: Callable[[Tensor, slice], Tensor]) -> Tensor:
    """`score(members, states)` is a sum over that slice of the states; this is it over all."""
    share, size = snapshot._share, snapshot.mean.shape[-1]
    if share is None or size < share.team.count:
        return score(snapshot.members, slice(None))
    own, columns = share.members(snapshot.mean, snapshot._factor), Columns.even(share.team, size)
    own = snapshot._tidy(own) if snapshot._tidy and own.shape[-2] else own
    assert isinstance(columns.own, slice)
    return share.team.sum(score(columns.from_rows(own, share.heights), columns.own))


def variance_through(snapshot: Snapshot, linear: Callable[[Tensor], Tensor]) -> Tensor:
    """The variances of a linear function of the state."""
    if (share := snapshot._share) is None:
        return variance_of(linear(snapshot.factor), None)
    return variance_of(share.mapped(linear, snapshot._factor, snapshot.mean), share)
