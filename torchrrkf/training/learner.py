"""The LightningModule that trains any filter."""

import math
import warnings
from collections.abc import Iterable
from dataclasses import replace
from functools import partial
from itertools import chain
from typing import Any, Self

import torch
from lightning.pytorch import LightningModule
from lightning.pytorch.callbacks import ModelCheckpoint
from torch import Tensor, distributed
from torch.utils.checkpoint import checkpoint

from torchrrkf.engine.pitfalls import parameters_behind
from torchrrkf.engine.results import Estimate
from torchrrkf.engine.state import FilterState
from torchrrkf.filters import Filter
from torchrrkf.runtime.devices import full_precision, has_float64
from torchrrkf.runtime.launching import keep_from_ddp
from torchrrkf.systems.modules import KeepsKinds
from torchrrkf.systems.settings import Array, as_count
from torchrrkf.training import board, checkpoints
from torchrrkf.training.losses import Loss, Scorer
from torchrrkf.training.precision import check_precision
from torchrrkf.training.totals import Totals, joined, observed, padding, summary_of
from torchrrkf.training.windows import Window, reopen_epoch, spans
from torchrrkf.warnings import SetupWarning, warn


class FilterLearner(LightningModule, KeepsKinds):
    """Trains every parameter of `filter` by truncated backpropagation through its cycles.

    Give it to a Lightning `Trainer`, with `TwinData` or `RecordedData`. The filter's state is
    carried from window to window, and the gradient is not (Williams and Peng, 1990).

    Args:
        filter: Any filter that holds a `Learned` value or a module with parameters.
        loss: rmse, mse, crps or, for members, fair_crps, energy or fair_energy against the truth;
            likelihood, which needs none; variance, the filter's own; or a function (estimate,
            truth) -> (experiments, cycles). A true angle comes within half a turn of the estimate.
        learning_rate: Adam's at the start. It falls to zero along a cosine.
        loss_limit: In training, an experiment whose loss over a window is above it has diverged,
            like one that overflows. Once a filter has lost a chaotic truth, its gradient is noise.
        checkpoint_cycles: Keep the activations of only so many cycles, and compute the rest again.
        scale: A typical size per state (n,), for states in mixed units.
        region: The indices of the states that are scored; by default all.

    Attributes:
        filter: The filter, which is trained in place.
        scores: By name, the scores (experiments,) of the last validation or test.
        counts: The `failures` of experiments and the `skipped_steps` in training so far.
    """

    def __init__(
        self,
        filter: Filter,
        loss: str | Loss = "rmse",
        *,
        learning_rate: float = 0.02,
        loss_limit: float = math.inf,
        checkpoint_cycles: int | None = None,
        scale: Array | None = None,
        region: Iterable[int] | None = None,
    ) -> None:
        super().__init__()
        if not isinstance(filter, Filter):
            raise TypeError(f"FilterLearner takes a filter first, not {type(filter).__name__}")
        if not (isinstance(learning_rate, int | float) and 0 < learning_rate < math.inf):
            raise ValueError(f"learning_rate must be a positive number, not {learning_rate!r:.60}")
        if not isinstance(loss_limit, int | float) or math.isnan(loss_limit):
            raise ValueError(f"loss_limit must be a number, not {loss_limit!r:.60}")
        if checkpoint_cycles is not None:
            as_count(checkpoint_cycles, "checkpoint_cycles")
        self.filter, self.scorer = filter, Scorer(filter, loss, scale, region)
        self.learning_rate, self.loss_limit = learning_rate, loss_limit
        self.checkpoint_cycles = checkpoint_cycles
        self.config: dict[str, Any] | None = None  # what `load_filter` builds the filter from
        self.described: dict[str, Any] = {}  # more settings, for TensorBoard's table
        self.scores: dict[str, Tensor] = {}  # of each experiment in the last validation or test
        self.counts = {"failures": 0, "skipped_steps": 0}
        self._before: FilterState | None = None  # the training run, around the latest window
        self._after: FilterState | None = None
        self._totals = Totals()
        self._reach_checked = False
        constants = [name for name, _ in self.named_buffers() if name not in self.state_dict()]
        keep_from_ddp(self, constants)

    def setup(self, stage: str) -> None:
        """Turn to float32, with a warning, if the trainer's device has no float64."""
        # PyTorch says this of Lightning's own code, whenever that opens a data loader.
        warnings.filterwarnings("ignore", ".*treespec, LeafSpec", FutureWarning, r"lightning\.")
        check_precision(self.trainer.precision, self.filter.system)
        device = self.trainer.strategy.root_device
        tensors = chain(self.parameters(), self.buffers())
        if has_float64(device) or all(tensor.dtype != torch.float64 for tensor in tensors):
            return
        if self.filter.system.prior.mean.dtype == torch.float64:
            warn(
                f"{device} has no float64, so this runs in float32. For float64, use the CPU",
                SetupWarning,
            )
        self.float()
        self.config = self.config and self.config | {"dtype": "float32"}

    def forward(
        self, window: Window, state: FilterState | None = None
    ) -> tuple[dict[str, Tensor], FilterState]:
        """Filter one window, and score it.

        Args:
            window: The observations, and the truth where it is known.
            state: What the call on the window before returned. None starts from the prior.

        Returns:
            The scores by name, and the state after the window. Each score is (experiments, T),
            and NaN for an experiment that failed: `loss`, `variance`, `spread`, `likelihood`
            and, with a truth, `rmse` and `mse`; `crps` if it is the loss or gradients are off;
            any other score that is the loss. The likelihood is also NaN at a cycle without an
            observation, and an error at one without a true state.
        """
        if window.burn_in:
            with torch.no_grad():
                state = self._filter(window, slice(window.burn_in), state, []).state
        steps, run = window.observations.shape[-2], self._scored
        length = steps
        if self.checkpoint_cycles and torch.is_grad_enabled():
            length, run = self.checkpoint_cycles, partial(checkpoint, run, use_reentrant=False)
        parts = []
        for span in spans(window.burn_in, steps, length):
            scores, state = run(window, span, state)
            parts.append(scores)
        assert state is not None
        failed = state.failed.unsqueeze(-1)
        whole = {name: torch.cat([part[name] for part in parts], -1) for name in parts[0]}
        unobserved = failed | ~observed(window).to(failed.device)
        of_data = ("likelihood", "loss") if self.scorer.loss == "likelihood" else ("likelihood",)
        return {
            name: score.masked_fill(unobserved if name in of_data else failed, torch.nan)
            for name, score in whole.items()
        }, state

    def _filter(
        self, window: Window, span: slice, state: FilterState | None, record: list[str]
    ) -> Estimate:
        estimate = self.filter(
            window.observations[..., span, :],
            inputs=None if window.inputs is None else window.inputs[..., span, :],
            state=state,
            record=record,
            experiment_ids=window.experiment_ids,
        )
        self.filter.reset()
        if estimate.failed.shape != window.experiment_ids.shape:
            raise ValueError(
                f"the filter has batch axes {tuple(estimate.failed.shape)} for "
                f"{len(window.experiment_ids)} experiments, but training takes no sweep"
            )
        return estimate

    def _scored(
        self, window: Window, span: slice, state: FilterState | None
    ) -> tuple[dict[str, Tensor], FilterState]:
        with_crps, truth = not torch.is_grad_enabled(), window.states
        if truth is not None:
            truth = truth[..., span.start - window.burn_in : span.stop - window.burn_in, :]
        estimate = self._filter(window, span, state, self.scorer.record(with_crps))
        circle = self.filter.system.circle("states")
        with full_precision():
            return self.scorer(estimate, truth, with_crps, circle), estimate.state

    def training_step(self, window: Window) -> Tensor:
        """The mean loss of a window, over the experiments of all processes that did not diverge.

        Those that did are counted, and start again from the prior in the next window.
        """
        scores, state = self(window, self._state_before(window))
        blank = padding(window).to(state.failed.device)
        scores = {name: score.masked_fill(blank, torch.nan) for name, score in scores.items()}
        if not self._reach_checked:
            self._check_reach(scores["loss"])
        failed = state.failed | (scores["loss"].detach().nanmean(-1) >= self.loss_limit)
        self._after = state.detach().reset(failed) if failed.any() else state.detach()
        table = torch.stack(list(scores.values())).masked_fill(failed.unsqueeze(-1), torch.nan)
        own = torch.stack([table.detach().nansum((1, 2)), table.isfinite().sum((1, 2))])
        sums, counts = self.trainer.strategy.reduce(own, reduce_op="sum")
        failures = int(self.trainer.strategy.reduce(failed.sum(), reduce_op="sum"))
        self.counts["failures"] += failures
        for name, value, count in zip(scores, sums / counts, counts.tolist(), strict=True):
            if count or failures:  # A gap has no score.
                self.log(f"train/{name}", value, prog_bar=name == "loss")
        self.log("train/failures", float(self.counts["failures"]))
        self.log_dict(board.learned_numbers(self.filter))

        # Every parameter takes part, as DDP demands, even where all experiments failed.
        loss = sum(0 * parameter.sum().real for parameter in self._trained())
        if table[0].isfinite().any():
            # DDP averages over processes; this makes it the mean over all healthy experiments.
            loss = loss + scores["loss"][~failed].nansum() * (self.trainer.world_size / counts[0])
        assert isinstance(loss, Tensor)
        # A line search must see the same value in every process.
        return loss - loss.detach() + (sums[0] / counts[0]).nan_to_num(math.inf if failures else 0)

    def _check_reach(self, loss: Tensor) -> None:
        self._reach_checked = True
        strays = set(parameters_behind(loss)) - set(self.parameters())
        if strays:
            warn(
                f"the loss depends on {len(strays)} parameter(s) that are out of the optimizer's "
                "reach, and are never trained or saved. A function hides them, as `lambda x: "
                "net(x)` does: pass the module itself, or freeze them",
                SetupWarning,
            )

    def _state_before(self, window: Window) -> FilterState | None:
        # An optimizer with a line search asks for the same window again.
        if self._after is not None and self._after.step == window.start:
            self._before = self._after
        state, ids = self._before, window.experiment_ids
        if window.start == 0:
            return None
        if state and state.step == window.start and state.experiment_ids.to(ids).equal(ids):
            return state
        # Resumed with other experiments: they join the run here, from the prior.
        with torch.no_grad():
            state = self._filter(window, slice(1), None, []).state
        return replace(state, step=window.start).reset(torch.ones_like(state.failed))

    def _trained(self) -> list[Tensor]:
        return [parameter for parameter in self.parameters() if parameter.requires_grad]

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        """Log the gradient's norm, and drop a gradient that is not finite."""
        gradients = [p.grad for p in self._trained() if p.grad is not None]
        norm = torch.nn.utils.get_total_norm(gradients)
        if not norm.isfinite():  # The backward pass can overflow where the forward pass did not.
            optimizer.zero_grad(set_to_none=True)
            self.counts["skipped_steps"] += 1
        self.log("train/gradient_norm", norm)
        self.log("train/skipped_steps", float(self.counts["skipped_steps"]))

    def configure_optimizers(self) -> Any:
        """Adam, whose rate falls from `learning_rate` to zero along a cosine, step by step."""
        if not self._trained():
            raise ValueError(
                "the filter has nothing to learn: wrap a setting in Learned(...), or pass a "
                "network as a module. The parameters behind a function such as `lambda x: net(x)` "
                "are out of the optimizer's reach"
            )
        # A short memory of the gradient's size, which falls steeply from a poor start.
        optimizer = torch.optim.Adam(self._trained(), self.learning_rate, (0.9, 0.99), eps=1e-12)
        schedule = torch.optim.lr_scheduler.LambdaLR(optimizer, lambda step: self._decay(step))
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}

    def _decay(self, step: int) -> float:
        # Asking for the total at step 0 would open the data before its place in a run is restored.
        total = self.trainer.estimated_stepping_batches if step else 0
        return (1 + math.cos(math.pi * min(step / total, 1))) / 2 if total > 0 else 1.0

    def validation_step(self, window: Window) -> None:
        """Go on through one window, and add its scores to each experiment's totals."""
        self._totals.add(window, *self(window, self._totals.state_before(window)))

    def predict_step(self, window: Window) -> dict[str, Tensor]:
        """Go on through one window, and give the estimate of its cycles after any burn-in.

        Returns:
            `mean` and `variance` (experiments, T, n), `log_likelihood` (experiments, T), and
            `experiment_ids`.
        """
        names, state = ["mean", "variance", "log_likelihood"], self._totals.state_before(window)
        estimate, axis = self._filter(window, slice(None), state, names), window.experiment_ids.ndim
        self._totals.state, steps = estimate.state, window.observations.shape[-2] - window.burn_in
        kept = {name: estimate.records[name].narrow(axis, window.burn_in, steps) for name in names}
        return kept | {"experiment_ids": window.experiment_ids}

    def on_validation_epoch_start(self) -> None:
        """Forget any evaluation before this one."""
        self._totals = Totals()

    on_test_epoch_start = on_predict_epoch_start = on_validation_epoch_start

    def test_step(self, window: Window) -> None:
        """As `validation_step`."""
        self.validation_step(window)

    def on_validation_epoch_end(self) -> None:
        """Log the means over experiments under `val/`, and keep those of each in `scores`."""
        self._summarize("val")

    def on_test_epoch_end(self) -> None:
        """Log the means over experiments under `test/`, and keep those of each in `scores`."""
        self._summarize("test")

    def _summarize(self, stage: str) -> None:
        means, self._totals = joined(self._gather(self._totals.means())), Totals()
        if not means:
            return
        self.scores, summary = means, summary_of(means)
        self.log_dict({f"{stage}/{name}": value for name, value in summary.items()}, sync_dist=True)
        board.tabulate(self, summary)

    def _gather(self, value: Any) -> list[Any]:
        """`value` from each process, in their order."""
        values = [value] * self.trainer.world_size
        if len(values) > 1:
            distributed.all_gather_object(values, value)
        return values

    def on_train_start(self) -> None:
        """Give TensorBoard the settings, and draw the untrained taper, Γ and weights."""
        board.tabulate(self, {})
        self._draw()

    def on_validation_end(self) -> None:
        """Draw the taper, Γ and weights as they are now."""
        if not self.trainer.sanity_checking:
            self._draw()

    def on_train_end(self) -> None:
        """Draw the trained taper, Γ and weights."""
        self._draw()

    def _draw(self) -> None:
        if self.trainer.is_global_zero:
            board.draw(self.filter, self.loggers, self.global_step)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        """Add the config, the counts and each process's carried state to `checkpoint`."""
        state = None if self._after is None else self._after.map(Tensor.cpu).to_dict()
        checkpoints.add_section(checkpoint, self.config, self._gather(state), self.counts)
        reopen_epoch(checkpoint, self.trainer.num_training_batches)

    @classmethod
    def load_from_checkpoint(cls, checkpoint_path: Any, *args: Any, **keywords: Any) -> Self:  # type: ignore[override]
        """Lightning's, which needs `filter=`. It builds nothing that the file names."""
        safe = {"weights_only": True} if len(args) < 4 else {}
        keywords = safe | keywords | {"_instantiator": None}
        return super().load_from_checkpoint(checkpoint_path, *args, **keywords)

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        """Take up the run where `checkpoint` left it. One of another filter is refused."""
        section = checkpoints.section_of(checkpoint, "the checkpoint")
        checkpoints.require_same_parameters(self.state_dict(), checkpoint["state_dict"])
        callbacks = self._trainer.checkpoint_callbacks if self._trainer else []
        savers = [each for each in callbacks if isinstance(each, ModelCheckpoint)]
        checkpoints.drop_foreign_paths(checkpoint, savers)
        rank = self._trainer.global_rank if self._trainer else 0
        state = section["carried"][rank] if rank < len(section["carried"]) else None
        self._before, self._after = None, state and FilterState.from_dict(state)
        self.counts = dict(section["counts"])
        # Older checkpoints were saved with the epoch closed. A float 1.0 is "no limit".
        limit = self._trainer.limit_train_batches if self._trainer else None
        if isinstance(limit, float) and limit == 1:
            reopen_epoch(checkpoint, math.inf)
