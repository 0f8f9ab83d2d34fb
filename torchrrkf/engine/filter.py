"""The filter as a module, and its calls."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Self

from torch import Tensor

from torchrrkf.engine.carrier import Carrier
from torchrrkf.engine.cycle import Outcome, cycle
from torchrrkf.engine.distributed.limits import require_same_call
from torchrrkf.engine.failures import with_failures_apart
from torchrrkf.engine.linear.loop import LinearLoop
from torchrrkf.engine.linear.online import NextStep
from torchrrkf.engine.loop import Loop, cycle_of
from torchrrkf.engine.request import (
    Request,
    analysis_request,
    make_request,
    one_step,
    require_room_for_records,
)
from torchrrkf.engine.results import Estimate, Record, needs_factor, scores_of
from torchrrkf.engine.smoothers import EnsembleSmoother, RauchTungStriebel, Smoother
from torchrrkf.engine.state import FilterState, Remembered
from torchrrkf.engine.window import compiled_window
from torchrrkf.runtime.devices import full_precision
from torchrrkf.runtime.internals import compile_apart, in_transform
from torchrrkf.runtime.pages import reusing_memory
from torchrrkf.runtime.sharing import share_cores
from torchrrkf.steps.analysis.base import Use
from torchrrkf.systems.draws import experiment_keys
from torchrrkf.systems.settings import Array, as_count
from torchrrkf.warnings import NumericalWarning, warn


class Filter(Carrier):
    """A filter assembled from the parts in `torchrrkf.steps`, and the base of the named ones.

    Each cycle runs the parts in the order of the arguments. Call the filter on observations, or see
    `smooth`, `step` and `analyse`. Its parts and its system's may be replaced between calls.

    Args:
        system: What is estimated: a `System`.
        propagation: `Tangent`, `SigmaPoints`, `Members`, `Particles` or `MeanOnly`.
        forecast_truncation: `Compress`, `Eigen`, `Cholesky`, `Subspace` or `Projection`. `Tangent`
            and `SigmaPoints` need this one or the next, and the others take none.
        analysis: `Kalman` (the default) or `Confined`; with `Members`, `Perturbed`, `Symmetric`,
            `Local`, `HalfGain`, `FiniteSize`, `Serial` or an `EnsembleAnalysis` of your own; with
            `Particles`, `Reweighting`; with `MeanOnly`, a `MeanAnalysis`.
        analysis_truncation: A truncation after the analysis.
        inflation: Multiplies the spread after each analysis: a number, `(*batch)`, `PerState`,
            `Learned`, or a `steps.Inflation`.
        constraint: Maps states `(..., n)` to valid ones: each member of an ensemble, or else the
            mean.
        gate: The background check: rejects innovations beyond so many standard deviations.
        seed: With the experiment's number and the step, it fixes every random draw.
    """

    compiled_cycle: Callable[..., Outcome] | None = None
    _linear: LinearLoop | None = None
    _next_step: NextStep | None = None

    def _take_stock(self) -> None:
        super()._take_stock()
        self._linear, self._next_step = LinearLoop.of(self), None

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
        if reason := self.analysis.obstacle(Use.SMOOTHING):
            raise ValueError(f"{type(self).__name__} cannot smooth: {reason}")
        if self._team is not None:
            raise ValueError("a distributed filter cannot smooth")
        if lag is not None and not self.has_members:
            raise ValueError("lag is for ensemble filters; the others smooth over all of y")
        smoother = partial(self._smoother, lag and as_count(lag, "lag", 0))
        validate = partial(make_request, self, y, inputs, state, experiment_ids)
        estimate = self._run(validate, record, smoother)
        self.state = estimate.state.detach()
        return estimate

    def _smoother(self, lag: int | None, request: Request, with_factor: bool) -> Smoother:
        if not self.has_members:
            return RauchTungStriebel(self.settled)
        rotates = getattr(self.analysis, "rotate", False) and (with_factor or bool(self.rules))
        keys = experiment_keys(self.seed, request.experiment_ids) if rotates else None
        return EnsembleSmoother(self.settled, lag, keys)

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
            inputs: `(*batch, m)`: the input that was just applied, on the way to this step.
                An observation that takes inputs gets it too.
            record: What to keep, as in a call.
            experiment_ids: As in a call.

        Returns:
            An `Estimate` with no time axis: `mean` and `variance` are `(*batch, n)`.
        """
        if self._next_step and experiment_ids is None:
            with full_precision():
                self.refresh()  # which drops it if anything has changed
                if self._next_step and (estimate := self._next_step(self.state, y, inputs, record)):
                    vars(self)["state"] = estimate.state  # A module's own way takes microseconds.
                    return estimate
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
        estimate = replace(whole, records=records, state=state)
        if self._linear:
            self._next_step = NextStep.after(self._linear, y, inputs, record, estimate)
        return estimate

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
        leaves the carried state alone. Its count of calls, and what an adaptive inflation or an
        analysis remembers, are stored by `state_dict` and `save_state`.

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
            warn(
                f"the analysis of {int(estimate.failed.sum())} experiment(s) failed, and is NaN",
                NumericalWarning,
            )
        return estimate.records["members"].squeeze(-3)

    def _run(
        self,
        validate: Callable[[], Request],
        record: Record,
        smoother: Callable[[Request, bool], Smoother] | None = None,
    ) -> Estimate:
        share_cores()
        with full_precision(), reusing_memory():
            self.refresh()
            call = self.users_draws.call(self.system.prior.mean.device)
            request, (scores, detailed) = validate(), scores_of(record)
            require_room_for_records(self, request, scores, bool(smoother))
            if self._linear and (estimate := self._linear.run(request, scores, bool(smoother))):
                return estimate
            # A smoother's augmented state changes shape at each step, and would be compiled anew.
            advance = self.compiled_cycle if not (smoother or self.share) else None
            advance = advance or cycle_of(self)
            if self.share:
                require_same_call(self.share.team, self, request)

            def attempt(replacements: Tensor | None) -> Estimate:
                loop = Loop(self, request, advance, detailed, replacements, call)
                return loop.run(
                    scores, smoother(request, needs_factor(scores, detailed)) if smoother else None
                )

            try:
                return call.run(partial(with_failures_apart, self, attempt))
            except RuntimeError as error:
                if not in_transform(if_unknown=False):
                    raise
                raise NotImplementedError(
                    "a filter cannot run inside torch.func's grad, jacrev or vmap. Use backward() "
                    "or torch.autograd.grad, and give it batch axes"
                ) from error

    def compile(self, **options: Any) -> Self:  # type: ignore[override]
        """Compiles one cycle at its next use, which takes some seconds. Smoothers stay uncompiled.

        A filter that iterates over a window compiles only one step of its model. For a distributed
        one, compile the model yourself.

        Args:
            **options: For `torch.compile`.

        Returns:
            The filter itself.
        """

        def compiled(function: Any) -> Any:
            return compile_apart(function, **{"dynamic": False, **options})

        self.compiled_cycle = compiled_window(compiled) if self.window else compiled(cycle)
        return self

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | dict.fromkeys(
            ["compiled_cycle", "_findings", "_watch", "_linear", "_next_step"]
        )
