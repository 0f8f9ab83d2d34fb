"""A run, cut into the windows that are Lightning's batches."""

from collections.abc import Callable, Iterator
from itertools import islice, pairwise
from typing import Any, NamedTuple

from torch import Tensor

from torchrrkf.runtime.memory import require_memory


class Window(NamedTuple):
    """Consecutive cycles of a batch of experiments: one batch of a `FilterLearner`.

    A data module of your own yields the windows of a run in order, each from where the last ended.
    It may then go on with another minibatch of experiments, of any size, from step 0.

    Attributes:
        observations: (experiments, burn_in + T, p), with NaN where data is missing.
        states: The truth (experiments, T, n), with NaN where it is not known; or None.
        inputs: (burn_in + T, m), or with the experiments in front; or None.
        experiment_ids: (experiments,), whole numbers that pick each one's random draws.
        start: The step of the first cycle within the run. At 0 the filter starts from its prior.
        burn_in: Cycles at the front that are filtered without gradient, and are not scored.
    """

    observations: Tensor
    states: Tensor | None
    inputs: Tensor | None
    experiment_ids: Tensor
    start: int = 0
    burn_in: int = 0


def spans(start: int, stop: int, length: int) -> list[slice]:
    """Slices of at most `length` steps that cover `start` to `stop`."""
    what = f"a run of {stop:,} steps in windows of {length:,}"
    require_memory(100 * (stop - start) // length, what, "take fewer steps and more epochs")
    return [slice(*pair) for pair in pairwise([*range(start, stop, length), stop])]


class Run:
    """The `count` windows that `windows(epoch)` yields, in order.

    Lightning keeps its `state_dict` in checkpoints, so training resumes in the middle of a run.
    """

    def __init__(
        self, windows: Callable[[int], Iterator[Window]], count: int, epoch: Callable[[], int]
    ) -> None:
        self.windows, self.count, self.epoch = windows, count, epoch
        self.position = {"epoch": 0, "done": 0}
        self.resumed: dict[str, int] = {}

    def __len__(self) -> int:
        return self.count

    def __iter__(self) -> Iterator[Window]:
        epoch, resumed, self.resumed = self.epoch(), self.resumed, {}
        skipped = resumed["done"] % self.count if resumed.get("epoch") == epoch else 0
        for done, window in islice(enumerate(self.windows(epoch), 1), skipped, None):
            self.position = {"epoch": epoch, "done": done}
            yield window

    def state_dict(self) -> dict[str, int]:
        return dict(self.position)

    def load_state_dict(self, position: dict[str, int]) -> None:
        self.position, self.resumed = dict(position), dict(position)


def reopen_epoch(checkpoint: dict[str, Any], length: float) -> None:
    """Marks an epoch that was stopped before the last of its `length` windows as unfinished.

    Lightning counts it as done, after `max_steps` or `max_time`, and would resume with the next.
    """
    loop = checkpoint.get("loops", {}).get("fit_loop")
    if loop is None:
        return
    windows = loop["epoch_loop.batch_progress"]
    if windows["is_last_batch"] or not 0 < windows["current"]["completed"] < length:
        return
    for epochs in loop["epoch_progress"].values():
        epochs["processed"] = epochs["completed"] = checkpoint["epoch"] = epochs["started"] - 1
