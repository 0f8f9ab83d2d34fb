"""The filter as a module: its calls and its carried state."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Self

from torch import Tensor

from torchrrkf.engine.cycle import Outcome, cycle
from torchrrkf.engine.failures import with_failures_apart
from torchrrkf.engine.linear.loop import LinearLoop
from torchrrkf.engine.loop import Loop, cycle_of
from torchrrkf.engine.method import Method
from torchrrkf.engine.request import Remembered, Request, analysis_request, make_request, one_step
from torchrrkf.engine.results import Estimate, Record, scores_of
from torchrrkf.engine.smoothers import EnsembleSmoother, RauchTungStriebel, Smoother
from torchrrkf.engine.state import FilterState, is_stored
from torchrrkf.engine.window import compiled_window
from torchrrkf.runtime.devices import full_precision
from torchrrkf.runtime.internals import compile_apart, in_transform
from torchrrkf.runtime.pages import reusing_memory
from torchrrkf.runtime.sharing import share_cores
from torchrrkf.systems.doubts import warn
from torchrrkf.systems.settings import Array, as_count


class Filter(Method):
    """A filter assembled from the parts in `torchrrkf.steps`, and the base of the named ones.

    Each cycle runs the parts in the order of the arguments. Call the filter on observations, or see
    `smooth`, `step` and `analyse`. Its parts and its system's may be replaced between calls.

    Args:
        system: What is estimated: a `System`.
        propagation: `Tangent`, `SigmaPoints` or `Members`.
        forecast_truncation: `Compress`, `Eigen`, `Cholesky`, `Subspace` or `Projection`. `Members`
            takes no truncation; the others need this one or the next.
        analysis: `Kalman` (the default) or `Confined`; with `Members`, `Perturbed`, `Symmetric` or
            `Local`.
        analysis_truncation: A truncation after the analysis.
        inflation: Multiplies the spread after each analysis: a number, `(*batch)`, `PerState`,
            `Learned`, or a `steps.Inflation`.
        constraint: Maps states `(..., n)` to valid ones: each member of an ensemble, or else the
            mean.
        gate: Leaves out each reading whose innovation exceeds so many of its standard deviations.
        seed: With the experiment's number and the step, it fixes every random draw.
    """

    state: FilterState | None = None
    compiled_cycle: Callable[..., Outcome] | None = None
    _analysed: tuple[int, Remembered | None] = (0, None)  # `analyse`'s next step, and its memory
    _linear: LinearLoop | None = None

    def _take_stock(self) -> None:
        super()._take_stock()
        self._linear = LinearLoop.of(self)

    def forward(
        self,
        y: Array,
        *,
        inputs: Array | None = None,
        resume: bool = False,
        state: FilterState | None = None,
        record: Record = None,
        experiment_ids: Sequence[int] | Tensor | int | None = None,
    ) -> Estimate:
        """Estimates each step's state from the observations up to that step.

        Args:
            y: `(*batch, T, p)`. NaN, or a mask, marks what is missing.
            inputs: `(*batch, T, m)`. `inputs[k]` drives step k to k+1.
            resume: Whether to go on from the end of the last call.
            state: A `FilterState` to go on from, in place of the prior.
            record: What to keep of each step, in place of "mean" and "variance": names of a
                `Snapshot`'s attributes, or functions of one, in a list or by name in a dictionary.
            experiment_ids: Each experiment's number, which picks its random draws. By default its
                place along the last batch axis.

        Returns:
            An `Estimate`, whose `mean` and `variance` are `(*batch, T, n)`.
        """
        if resume and (state is not None or self.state is None):
            raise ValueError(
                "give resume or state, not both" if state else "there is no earlier run to resume"
            )
        state = self.state if resume else state
        estimate = self._run(partial(make_request, self, y, inputs, state, experiment_ids), record)
        self.state = estimate.state.detach()
        return estimate

    def smooth(
        self,
        y: Array,
        *,
        inputs: Array | None = None,
        lag: int | None = None,
        state: FilterState | None = None,
        record: Record = None,
        experiment_ids: Sequence[int] | Tensor | int | None = None,
    ) -> Estimate:
        """Estimates each step's state from all of the observations.

        By the smoother of Rauch, Tung and Striebel (1965), or for an ensemble that of Evensen and
        van Leeuwen (2000). Inflation counts as added noise.

        Args:
            y: `(*batch, T, p)`. NaN, or a mask, marks what is missing.
            inputs: `(*batch, T, m)`. `inputs[k]` drives step k to k+1.
            lag: For an ensemble filter, how many steps ahead to look. Without it the work grows as
                T².
            state: A `FilterState` to go on from, in place of the prior.
            record: What to keep of each step, in place of "mean" and "variance": names of a
                `Snapshot`'s attributes, or functions of one, in a list or by name in a dictionary.
            experiment_ids: Each experiment's number, which picks its random draws. By default its
                place along the last batch axis.

        Returns:
            An `Estimate`, whose `mean` and `variance` are `(*batch, T, n)`.
        """
        if self.analysis.no_smoother:
            raise ValueError(f"{type(self).__name__} cannot smooth: {self.analysis.no_smoother}")
        if lag is not None and not self.has_members:
            raise ValueError("lag is for ensemble filters; the others smooth over all of y")
        smoother: Callable[[], Smoother] = partial(RauchTungStriebel, self.settled)
        if self.has_members:
            smoother = partial(EnsembleSmoother, self.settled, lag and as_count(lag, "lag", 0))
        door = partial(make_request, self, y, inputs, state, experiment_ids)
        estimate = self._run(door, record, smoother)
        self.state = estimate.state.detach()
        return estimate

    def step(
        self,
        y: Array,
        inputs: Array | None = None,
        *,
        record: Record = None,
        experiment_ids: Sequence[int] | Tensor | int | None = None,
    ) -> Estimate:
        """One cycle, for use online: forecasts from the carried state, and takes in `y`.

        A filter that is new or has been `reset` only analyses its prior. Steps give the same
        numbers as one call on the whole series.

        Args:
            y: `(*batch, p)`, with NaN for what is missing. All NaN makes it a forecast.
            inputs: `(*batch, m)`: the input that was just applied, on the way to this reading.
                An observation that takes inputs gets it too.
            record: What to keep, as in a call.
            experiment_ids: As in a call.

        Returns:
            An `Estimate` with no time axis: `mean` and `variance` are `(*batch, n)`.
        """
        state, drive = self.state, None if inputs is None else one_step(inputs, "inputs")
        if state is not None and drive is not None:
            state = replace(state, inputs=drive.squeeze(-2))
        whole = self._run(
            partial(make_request, self, one_step(y, "y"), drive, state, experiment_ids), record
        )
        records = {k: v.squeeze(whole.log_likelihood.ndim) for k, v in whole.records.items()}
        # The next input is not known yet, and this one must not be applied twice.
        state = whole.state if drive is None else replace(whole.state, inputs=None)
        self.state = state.detach()
        return Estimate(
            records, whole.log_likelihood, state, whole.lost_members, whole.rejected_readings
        )

    def analyse(
        self,
        members: Array,
        y: Array,
        predicted: Array | None = None,
        *,
        step: int | None = None,
        inputs: Array | None = None,
        experiment_ids: Sequence[int] | Tensor | int | None = None,
    ) -> Tensor:
        """One analysis of your own ensemble, with the filter's inflation and constraint.

        For ensemble filters. It runs no model, so the system's `dynamics` may be None, and it
        leaves the carried state alone.

        Args:
            members: The forecast, `(*batch, N, n)`.
            y: `(*batch, p)`, with NaN for what is missing.
            predicted: `(*batch, N, p)`: what the sensors would read for each member. It replaces
                the observation operator's results, so that may be None too.
            step: Picks the random draws, and the sensors if they vary in time. By default the
                calls count up from 0, until `reset()`.
            inputs: `(*batch, m)`, for an observation that takes them.
            experiment_ids: As in a call.

        Returns:
            The new members, `(*batch, N, n)`. Those of an experiment that failed are NaN.
        """
        if not self.has_members:
            raise ValueError(
                f"analyse is for ensemble filters, and {type(self).__name__} has no members. "
                "Use `step`, or give it the ensemble as its prior"
            )
        counted, memory = self._analysed
        step = counted if step is None else as_count(step, "step", 0)
        given = (members, y, predicted, inputs, step, memory, experiment_ids)
        estimate = self._run(partial(analysis_request, self, *given), ["members"])
        after = estimate.state.detach()
        self._analysed = (step + 1, Remembered(after.inflation, after.extras))
        if not estimate.failed.is_meta and estimate.failed.any():
            warn(f"the analysis of {int(estimate.failed.sum())} experiment(s) failed, and is NaN")
        return estimate.records["members"].squeeze(-3)

    def _run(
        self,
        door: Callable[[], Request],
        record: Record,
        smoother: Callable[[], Smoother] | None = None,
    ) -> Estimate:
        share_cores()
        with full_precision(), reusing_memory():
            request, (scores, detailed) = door(), scores_of(record)
            if self._linear and (estimate := self._linear.run(request, scores, bool(smoother))):
                return estimate
            # A smoother's passengers change shape at each step, which would force recompilation.
            advance = cycle if smoother else self.compiled_cycle or cycle_of(self)

            def attempt(donors: Tensor | None) -> Estimate:
                loop = Loop(self, request, advance, detailed, donors)
                return loop.run(scores, smoother() if smoother else None)

            try:
                return with_failures_apart(self, attempt)
            except RuntimeError as error:
                if not in_transform():
                    raise
                raise NotImplementedError(
                    "a filter cannot run inside torch.func's grad, jacrev or vmap. Use backward() "
                    "or torch.autograd.grad, and give it batch axes"
                ) from error

    def compile(self, **options: Any) -> Self:  # type: ignore[override]
        """Compiles one cycle at its next use, which takes some seconds. Smoothers stay uncompiled.

        A filter that iterates over a window compiles only one step of its model.

        Args:
            **options: For `torch.compile`.

        Returns:
            The filter itself.
        """

        def compiled(function: Any) -> Any:
            return compile_apart(function, **{"dynamic": False, **options})

        windowed = self.analysis.lag is not None
        self.compiled_cycle = compiled_window(compiled) if windowed else compiled(cycle)
        return self

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | dict.fromkeys(
            ["compiled_cycle", "_findings", "_watch", "_linear"]
        )

    @property
    def mean(self) -> Tensor | None:
        """The last estimate (*batch, n), or None before the first run."""
        return None if self.state is None else self.state.mean

    @property
    def factor(self) -> Tensor | None:
        """Its factor (*batch, rows, n); the covariance is `factor.mT @ factor`."""
        return None if self.state is None else self.state.factor

    def reset(self, experiments: Tensor | None = None) -> None:
        """Forgets the carried state, so that the next `step` starts from the prior.

        Args:
            experiments: A boolean mask `(*batch)`. If given, only those start again, and time goes
                on.
        """
        if experiments is None:
            self._analysed = (0, None)
        self.state = (
            None if experiments is None or not self.state else self.state.reset(experiments)
        )

    # The carried state is no buffer: its batch shape varies, and DDP must not synchronize it.

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        self.state = None if self.state is None else self.state.map(fn)
        return super()._apply(fn, recurse)

    def _save_to_state_dict(
        self, destination: dict[str, Any], prefix: str, keep_vars: bool
    ) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        if self.state is not None:
            destination.update({prefix + key: value for key, value in self.state.to_dict().items()})

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *rest: Any) -> None:  # type: ignore[override]
        own = [key.removeprefix(prefix) for key in state_dict if key.startswith(prefix)]
        stored = {key: state_dict.pop(prefix + key) for key in own if is_stored(key)}
        self.state = FilterState.from_dict(stored).to(self.system.prior.mean) if stored else None
        super()._load_from_state_dict(state_dict, prefix, *rest)
