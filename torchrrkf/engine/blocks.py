"""Runs cycles in blocks, so that the host waits for a GPU once a block and not in each cycle."""

from collections.abc import Callable, Iterator
from copy import copy
from dataclasses import replace
from functools import partial

from torchrrkf.engine.method import Method
from torchrrkf.engine.results import Recorder, Snapshot, needs_factor
from torchrrkf.engine.smoothers import Smoother
from torchrrkf.engine.tally import Tally
from torchrrkf.linalg.checks import Checks, is_remote
from torchrrkf.models.outside import OutsideModel

_CYCLES = 32
_HELD_BYTES = 2**28  # A block ends early where its snapshots would keep more of factors.


def runs_in_blocks(method: Method) -> bool:
    """A model outside PyTorch waits in any case, and should not be run twice. Nor may one of
    several processes repeat cycles that the others do not."""
    like = method.system.prior.mean
    if like.is_meta or not is_remote(like) or method.share:
        return False
    return not any(isinstance(each, OutsideModel) for each in method.modules())


def in_blocks(
    cycles: Callable[[Tally, range], Iterator[Snapshot]],
    tally: Tally,
    steps: int,
    recorder: Recorder,
    detailed: bool,
) -> Tally:
    """Records `cycles` over all steps; but no block before its checks have passed."""
    with_factors = needs_factor(recorder.scores, detailed)

    def attempt(start: Tally, indices: range) -> tuple[Tally, list[Snapshot]]:
        own = start.copy()
        found = cycles(own, indices)
        return own, list(found if with_factors else map(_without_factor, found))

    # The first cycle goes alone: a wide prior often needs routes that no later cycle does.
    checks, indices = Checks(), range(1)
    while indices:
        tally, snapshots = checks.run(partial(attempt, tally, indices))
        while snapshots:
            recorder.add(snapshots.pop(0))
        assert tally.carry is not None
        held = tally.carry.belief.factor.nbytes if with_factors and not tally.smoother else 0
        length = min(_CYCLES, 1 + _HELD_BYTES // max(1, held))
        indices = range(indices.stop, min(steps, indices.stop + length))
    return tally


def smoothed(smoother: Smoother) -> list[Snapshot]:
    """The pass backwards, as one block."""
    if not is_remote(smoother.snapshots[0].mean):
        return smoother.finish()
    return Checks().run(lambda: copy(smoother).finish())


def _without_factor(snapshot: Snapshot) -> Snapshot:
    return replace(snapshot, _factor=snapshot.mean.new_empty(0))
