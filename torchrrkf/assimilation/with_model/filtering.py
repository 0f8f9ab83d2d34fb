"""A filter's pass over the observations, window by window."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from torchrrkf.assimilation.clock import Clock
from torchrrkf.assimilation.with_model.records import Records
from torchrrkf.config.names import explain
from torchrrkf.engine.filter import Filter
from torchrrkf.engine.results import Estimate
from torchrrkf.engine.state import FilterState
from torchrrkf.io.calendars import format_dates
from torchrrkf.observations.gridded import Observations
from torchrrkf.observations.quality import is_outlier
from torchrrkf.runtime.team import Team, first_of

_Result = TypeVar("_Result")
_SECONDS_PER_WINDOW = 1.0


@dataclass(frozen=True)
class Problem:
    """A `filter` on the `observations`, with any `inputs` (steps, m), on the steps of `clock`."""

    filter: Filter
    observations: Observations
    inputs: Tensor | None
    clock: Clock

    @property
    def steps(self) -> int:
        return len(self.observations.values)

    @property
    def team(self) -> Team | None:
        """The processes over which the filter is distributed."""
        return self.filter.share.team if self.filter.share else None

    def agreed(self, work: Callable[[], _Result]) -> _Result:
        """What `work` gives in the first of them, which alone does it."""
        return first_of(self.team, work)

    def run(
        self,
        span: slice,
        state: FilterState | None,
        skipped: np.ndarray,
        record: Any,
        smooth: bool | int = False,
    ) -> Estimate:
        """The steps of `span`, without the `skipped` observations. `smooth` may be a lag."""
        rows = self.observations.rows[span].numpy()
        y = self.observations.values[span].masked_fill(torch.from_numpy(skipped[rows]), torch.nan)
        inputs = None if self.inputs is None else self.inputs[span]
        with torch.no_grad(), self._explained(span):
            if not smooth:
                estimate = self.filter(y, inputs=inputs, state=state, record=record)
            else:
                lag = None if smooth is True else smooth
                estimate = self.filter.smooth(y, inputs=inputs, lag=lag, state=state, record=record)
        if estimate.failed.ndim:
            raise ValueError(
                f"the filter runs a batch of {tuple(estimate.failed.shape)} experiments, and an "
                "analysis is one: some setting is a list where it should be a number"
            )
        return estimate

    def require_whole(self, estimate: Estimate) -> None:
        """Raise if the run blew up."""
        if estimate.failed:
            step = int(estimate.failed_at)
            raise ValueError(
                f"the run blew up on {self.date(step)} (step {step:,}): it is not finite, so no "
                "analysis is written. Check that the model is stable from the prior and that "
                "the observations are in its units; less inflation, or a `constraint`, may help."
            )

    def date(self, step: int) -> str:
        return format_dates(self.clock.stamps(np.array([step])))[0]

    @contextmanager
    def _explained(self, span: slice) -> Iterator[None]:
        try:
            yield
        except Exception as error:  # the user's model may raise anything
            raise ValueError(
                f"the run stopped on or after {self.date(span.start)}: {explain(error)} "
                "(--traceback shows where)"
            ) from error


class ModelPass:
    """A pass that has `done` some steps, whose estimates go to `records`.

    `innovation`, `expected_std` and `rejected` have an entry for each observation.
    """

    def __init__(self, problem: Problem, records: Records, reject: float | None) -> None:
        self.problem, self.records, self.threshold = problem, records, reject or np.inf
        count = int(problem.observations.rows.max()) + 1
        self.innovation, self.expected_std = np.zeros(count), np.ones(count)
        self.rejected = np.zeros(count, bool)
        self.state: FilterState | None = None
        self._window = 1

    @property
    def done(self) -> int:
        return self.records.count

    def advance(self, until: int, after_window: Callable[[], None]) -> None:
        """Go on until so many steps are done."""
        while self.done < until:
            began = time.monotonic()
            estimate = self._screened(min(self._window, self.records.at_once, until - self.done))
            self.problem.require_whole(estimate)
            self.records.append(estimate.mean.numpy(), estimate.variance.numpy())
            self.state = estimate.state
            quick = time.monotonic() - began < _SECONDS_PER_WINDOW
            quick = all(team.collected(quick)) if (team := self.problem.team) else quick
            self._window = len(estimate.mean) * (1 + quick)
            after_window()

    def _screened(self, count: int) -> Estimate:
        """Up to `count` steps. An outlier spoils those after it, so the window ends there."""
        span, problem = slice(self.done, self.done + count), self.problem
        record = ("mean", "variance", "innovation", "innovation_variance")
        estimate = problem.run(span, self.state, self.rejected, record)
        rows = problem.observations.rows[span].numpy()
        given = rows >= 0
        self.innovation[rows[given]] = estimate.innovation.numpy()[given]
        self.expected_std[rows[given]] = estimate.innovation_variance.sqrt().numpy()[given]
        outlying = given & is_outlier(
            self.innovation[rows], self.expected_std[rows], self.threshold
        )
        if not outlying.any():
            return estimate
        first = int(outlying.any(1).argmax())
        self.rejected[rows[first, outlying[first]]] = True
        span = slice(self.done, self.done + first + 1)
        return problem.run(span, self.state, self.rejected, record[:2])
