"""Data modules: simulated twins, and recorded observations."""

import copy
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import torch
from lightning.pytorch import LightningDataModule
from torch import Tensor

from torchrrkf.runtime.devices import has_float64
from torchrrkf.runtime.memory import require_memory
from torchrrkf.systems.settings import Array, as_count, as_tensor, settings_of
from torchrrkf.systems.simulation import simulate
from torchrrkf.systems.system import System
from torchrrkf.training.windows import Run, Window, spans
from torchrrkf.warnings import SetupWarning, warn

# The first experiment of each set. The test's are those of `twin`, which training thus never sees.
_TEST, _VALIDATION, _TRAINING = 0, 2**31, 2**32


class _Windows(LightningDataModule):
    def transfer_batch_to_device(self, batch: Window, device: torch.device, index: int) -> Window:
        """Move a window to `device`, in float32 if that has no float64."""
        if not has_float64(device):
            series = zip(Window._fields, batch[:3], strict=False)
            single: dict[str, Any] = {k: v.float() for k, v in series if v is not None}
            batch = batch._replace(**single)
        return super().transfer_batch_to_device(batch, device, index)

    def _run(self, windows: Callable[[int], Iterator[Window]], count: int) -> Run:
        return Run(windows, count, lambda: self.trainer.current_epoch if self.trainer else 0)

    def _share(self, experiments: int) -> Tensor:
        """The numbers of the experiments that this process runs."""
        trainer = self.trainer
        rank, processes = (trainer.global_rank, trainer.world_size) if trainer else (0, 1)
        if experiments < processes:
            raise ValueError(f"{experiments} experiment(s) cannot keep {processes} processes busy")
        require_memory(32 * experiments, f"a run of {experiments:,} experiments", "take fewer")
        return torch.arange(experiments).tensor_split(processes)[rank]


class TwinData(_Windows):
    """Truths and observations of `system`, simulated window by window; new ones in each epoch.

    A Lightning data module for `FilterLearner`. Training, validation and test share no experiment.

    Args:
        system: The true system. It is copied, so training never changes it.
        experiments: Truths that run side by side in training, over all processes.
        steps: Cycles in an epoch, `burn_in` included.
        window: Cycles in a training step. The gradient reaches no further back.
        burn_in: Cycles at the start of every run that are not scored.
        validation_experiments: By default `experiments`. With 0, `fit` does not validate.
        test_experiments: By default `experiments`.
        test_steps: Cycles in the test; by default `steps`.
        seed: Seed of the truths and their observations.
        inputs: (steps, m), for the truth and the filter.
        true_inputs: The truth's inputs, where the filter does not know them.
        initial: The truth's first state (n,), in place of a draw from the prior.
        spin_up: Steps that the truth takes before the first observation.
    """

    def __init__(
        self,
        system: System,
        *,
        experiments: int = 16,
        steps: int = 500,
        window: int = 10,
        burn_in: int = 0,
        validation_experiments: int | None = None,
        test_experiments: int | None = None,
        test_steps: int | None = None,
        seed: int = 0,
        inputs: Array | None = None,
        true_inputs: Array | None = None,
        initial: Array | None = None,
        spin_up: int = 0,
    ) -> None:
        super().__init__()
        self.system = _fixed_copy(system)
        self.experiments = as_count(experiments, "experiments")
        self.window, self.burn_in = as_count(window, "window"), as_count(burn_in, "burn_in", 0)
        self.steps = as_count(steps, f"steps, with burn_in {burn_in},", burn_in + 1)
        self.validation_experiments = _count_or(
            experiments, validation_experiments, "validation_experiments", 0
        )
        self.test_experiments = _count_or(experiments, test_experiments, "test_experiments", 1)
        self.test_steps = _count_or(steps, test_steps, "test_steps", burn_in + 1)
        self.seed, self.spin_up = as_count(seed, "seed", 0), as_count(spin_up, "spin_up", 0)
        self.inputs = self._drive(inputs, "inputs")
        self.true_inputs = self._drive(inputs if true_inputs is None else true_inputs, "inputs")
        self.initial = initial

    def _drive(self, inputs: Array | None, name: str) -> Tensor | None:
        if inputs is None:
            return None
        drive, steps = _series(inputs, name), max(self.steps, self.test_steps)
        if len(drive) != 1 or drive.shape[1] < steps:
            raise ValueError(f"{name} must be (steps, m), with a row for each of {steps} steps")
        return drive[0]

    def train_dataloader(self) -> Run:
        """The windows of one run. Each epoch has experiments of its own."""
        return self._twins(_TRAINING, self.experiments, self.steps)

    def val_dataloader(self) -> Run | list[Run]:
        """The windows of the validation experiments, the same each time; or an empty list."""
        count = self.validation_experiments
        return self._twins(_VALIDATION, count, self.steps) if count else []

    def test_dataloader(self) -> Run:
        """The windows of the test experiments, which are those of `twin` with the same seed."""
        return self._twins(_TEST, self.test_experiments, self.test_steps)

    def predict_dataloader(self) -> Run:
        """Those of the test."""
        return self.test_dataloader()

    def _twins(self, first: int, experiments: int, steps: int) -> Run:
        ids = first + self._share(experiments)
        stride = experiments if first == _TRAINING else 0
        count = len(spans(self.burn_in, steps, self.window))
        return self._run(lambda epoch: self._windows(ids + epoch * stride, steps), count)

    def _windows(self, ids: Tensor, steps: int) -> Iterator[Window]:
        system = self.system
        if self.trainer:
            device = self.trainer.strategy.root_device
            system = (system if has_float64(device) else system.float()).to(device)
        state, start, waiting = self.initial, 0, []
        for span in spans(0, self.burn_in, self.window) + spans(self.burn_in, steps, self.window):
            truth = simulate(
                system,
                span.stop - span.start,
                seed=self.seed,
                inputs=None if self.true_inputs is None else self.true_inputs[span],
                initial=state,
                spin_up=0 if span.start else self.spin_up,
                experiment_ids=ids,
                start=span.start,
            )
            if truth.observations.isinf().any() or truth.states.isnan().all(-1).any():
                raise ValueError(f"the simulated truth overflowed before step {span.stop}")
            state = truth.next_state
            waiting.append(truth.observations)
            if span.start >= self.burn_in:
                inputs = None if self.inputs is None else self.inputs[start : span.stop]
                observations = torch.cat(waiting, -2)
                yield Window(observations, truth.states, inputs, ids, start, span.start - start)
                start, waiting = span.stop, []


class RecordedData(_Windows):
    """Measured series, of which the last steps may be held out. An epoch is one pass over them.

    A Lightning data module for `FilterLearner`. Several processes divide the series among them.

    Args:
        observations: (T,), (T, p) or (series, T, p), with NaN where data is missing.
        states: The truth (..., T, n), if some is known. Without it, train by likelihood.
        inputs: (T, m) or (series, T, m).
        window: Cycles in a training step; by default all, which gives the exact gradient.
        burn_in: Cycles at the start that are not scored.
        validation_steps: Cycles held out, before those of the test.
        test_steps: Cycles held out at the end.
    """

    def __init__(
        self,
        observations: Array,
        *,
        states: Array | None = None,
        inputs: Array | None = None,
        window: int | None = None,
        burn_in: int = 0,
        validation_steps: int = 0,
        test_steps: int = 0,
    ) -> None:
        super().__init__()
        self.observations = _series(observations, "observations")
        self.states, self.inputs = self._beside(states, "states"), self._beside(inputs, "inputs")
        steps = self.observations.shape[1]
        self.window = _count_or(steps, window, "window", 1)
        test = steps - as_count(test_steps, "test_steps", 0)
        validation = test - as_count(validation_steps, "validation_steps", 0)
        if as_count(burn_in, "burn_in", 0) >= validation:
            raise ValueError(
                f"burn_in, validation_steps and test_steps leave none of {steps} steps to train on"
            )
        self.training_span = (burn_in, validation)
        self.validation_span, self.test_span = (validation, test), (test, steps)

    def _beside(self, values: Array | None, name: str) -> Tensor | None:
        if values is None:
            return None
        series, (count, steps, _) = _series(values, name), self.observations.shape
        if len(series) not in (1, count) or series.shape[1] != steps:
            raise ValueError(
                f"{name} holds {len(series)} series of {series.shape[1]} steps, but observations "
                f"{count} of {steps}"
            )
        return series.expand(count, -1, -1)

    def train_dataloader(self) -> Run:
        """The windows from `burn_in` up to the cycles that are held out."""
        return self._scoring(*self.training_span)

    def val_dataloader(self) -> Run | list[Run]:
        """The windows of `validation_steps`, after filtering all that comes before them.

        With no such steps, `fit` does not validate, and `validate` warns and scores the training.
        """
        start, stop = self.validation_span
        if start == stop and self.trainer and self.trainer.state.fn == "fit":
            return []
        return self._held_out(start, stop, "validation_steps")

    def test_dataloader(self) -> Run:
        """The windows of `test_steps`, after filtering all that comes before them.

        With no such steps, it warns and gives the training windows.
        """
        return self._held_out(*self.test_span, "test_steps")

    def predict_dataloader(self) -> Run:
        """The windows of the whole series, from the first cycle to the last."""
        return self._scoring(0, self.observations.shape[1])

    def _held_out(self, start: int, stop: int, name: str) -> Run:
        if start < stop:
            return self._scoring(start, stop)
        warn(f"{name} is 0, so these are the scores of the training data", SetupWarning)
        return self.train_dataloader()

    def _scoring(self, start: int, stop: int) -> Run:
        """Filters from step 0, and scores from `start` on."""
        scored = spans(start, stop, self.window)
        cut = partial(self._window, self._share(len(self.observations)), start)
        return self._run(lambda _: map(cut, scored), len(scored))

    def _window(self, ids: Tensor, first_scored: int, span: slice) -> Window:
        start = 0 if span.start == first_scored else span.start
        return Window(
            self.observations[ids, start : span.stop],
            None if self.states is None else self.states[ids, span],
            None if self.inputs is None else self.inputs[ids, start : span.stop],
            ids,
            start,
            span.start - start,
        )


def _fixed_copy(system: System) -> System:
    if not isinstance(system, System):
        raise TypeError(f"TwinData takes the true System first, not {type(system).__name__}")
    for setting in settings_of(system):
        if setting.learned:
            raise ValueError(
                f"the truth's {setting.name} is Learned, so its true value is not known. Give the "
                "truth a system of its own (in a config, under truth.system)"
            )
    return copy.deepcopy(system).requires_grad_(False)


def _count_or(default: int, value: int | None, name: str, minimum: int) -> int:
    return default if value is None else as_count(value, name, minimum)


def _series(values: Array, name: str) -> Tensor:
    """As (series, T, components)."""
    tensor = as_tensor(values, name).detach()
    if tensor.ndim not in (1, 2, 3) or not tensor.numel():
        raise ValueError(f"{name} has shape {tuple(tensor.shape)}, not (series, T, components)")
    if tensor.isinf().any():
        raise ValueError(f"{name} holds an infinite value; mark missing data with NaN")
    return tensor if tensor.ndim == 3 else tensor.reshape(1, len(tensor), -1)
