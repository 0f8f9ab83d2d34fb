"""What TensorBoard shows of a filter: its settings, scores, learned values and pictures."""

import inspect
from collections.abc import Iterable, Iterator
from typing import Any

import torch
from lightning.pytorch.loggers import TensorBoardLogger
from matplotlib.figure import Figure
from torch import Tensor

from torchrrkf.config.reading import merged
from torchrrkf.filters import Filter
from torchrrkf.steps.localization.injection import Confinement
from torchrrkf.steps.localization.taper import Taper
from torchrrkf.systems.settings import settings_of
from torchrrkf.systems.time_varying import entry
from torchrrkf.twin.table import SCORE, row

_MOST_CURVES = 16
_MOST_COLUMNS = 6
_SCORES = ("loss", "rmse", "spread", "crps", "failures")
_TRAINER = ("max_epochs", "gradient_clip_val", "accumulate_grad_batches")


def tabulate(learner: Any, scores: dict[str, float]) -> None:
    """Makes the run a row of the table of hyperparameters, with these scores on held-out data."""
    trainer = learner.trainer
    if trainer.sanity_checking or not trainer.is_global_zero:
        return
    for logger in trainer.loggers:
        if isinstance(logger, TensorBoardLogger):
            # Not by `log_hyperparams`, which would fix the table's columns for every run.
            logger.experiment._get_file_writer().add_summary(row(_settings(learner)))
            shown = {SCORE + name: scores[name] for name in _SCORES if name in scores}
            logger.log_metrics(shown, trainer.global_step)


def _settings(learner: Any) -> dict[str, Any]:
    """The config where there is one, over what the objects tell of their own arguments."""
    filt, trainer, loss = learner.filter, learner.trainer, learner.scorer.loss
    name = loss if isinstance(loss, str) else getattr(loss, "__name__", type(loss).__name__)
    found: dict[str, Any] = {
        "filter.class": type(filt).__name__,
        "filter.members": filt.propagation.members if filt.has_members else None,
        "model": _arguments(learner) | {"loss": name},
        "data": _arguments(trainer.datamodule),
        "trainer": {key: getattr(trainer, key) for key in _TRAINER},
    }
    if "configure_optimizers" in vars(learner):  # Another optimizer has a rate of its own.
        found["model"].pop("learning_rate", None)
    config = learner.described or learner.config
    if config is None:
        of_system = settings_of(filt.system)
        for setting in settings_of(filt):
            if not (setting.learned or setting.shape):
                owner = "system" if setting in of_system else "filter"
                found[f"{owner}.{setting.name}"] = setting.value.item()
    return merged(found, config or {})


def _arguments(part: object) -> dict[str, Any]:
    """The plain ones that it keeps under their own names."""
    names = inspect.signature(type(part).__init__).parameters
    values = {name: getattr(part, name, None) for name in names}
    return {name: value for name, value in values.items() if isinstance(value, int | float | str)}


def learned_values(filt: Filter) -> dict[str, Tensor]:
    """Each `Learned` value by the name of its setting, in its own units."""
    settings = {id(setting.raw): setting for setting in settings_of(filt) if setting.learned}
    values: dict[str, Tensor] = {}
    for setting in settings.values():
        name, count = setting.name, 1
        while name in values:
            count += 1
            name = f"{setting.name} ({count})"
        values[name] = setting.value.detach()
    return values


def learned_numbers(filt: Filter) -> dict[str, Tensor]:
    """One curve for each number, and for the mean of a large array."""
    numbers = {}
    for name, value in learned_values(filt).items():
        if value.numel() == 1:
            numbers[f"learned/{name}"] = value.reshape(())
        elif value.numel() <= _MOST_CURVES:
            numbers |= {f"learned/{name}/{i}": one for i, one in enumerate(value.flatten())}
        else:
            numbers[f"learned/{name}/mean"] = value.mean()
    return numbers


@torch.no_grad()
def draw(filt: Filter, loggers: Iterable[object], step: int) -> None:
    """Histograms of large learned arrays and of networks, and the pictures."""
    arrays = {f"learned/{name}": value for name, value in learned_values(filt).items()}
    arrays |= {f"weights/{n}": p for n, p in filt.named_parameters() if not n.endswith(".raw")}
    for logger in loggers:
        if isinstance(logger, TensorBoardLogger):
            for name, value in arrays.items():
                if value.numel() > _MOST_CURVES:
                    shown = value.abs() if value.is_complex() else value
                    logger.experiment.add_histogram(name, shown, step, bins="sturges")
            for name, figure in pictures(filt):
                logger.experiment.add_figure(name, figure, step, close=False)


@torch.no_grad()
def pictures(filt: Filter) -> Iterator[tuple[str, Figure]]:
    like = filt.system.prior.mean
    inner = getattr(filt.analysis, "analysis", filt.analysis)  # of `Corrected` or `Hybrid`
    for part in inner.children():
        if isinstance(part, Taper):
            yield "taper", _taper(part, like)
        elif isinstance(part, Confinement):
            columns = entry(part.injection, 0)(like).cpu()
            grid = getattr(entry(filt.system.dynamics, 0), "field_shape", None)
            yield "injection", _injection(columns.reshape(-1, columns.shape[-1]), grid)


def _taper(taper: Taper, like: Tensor) -> Figure:
    distances = torch.linspace(0, taper.reach, 200).to(like)
    figure = Figure(figsize=(5, 3), layout="constrained")
    axes = figure.subplots()
    axes.plot(distances.cpu(), taper(distances).reshape(-1, len(distances)).T.cpu())
    axes.set(xlabel="distance", ylabel="weight", xlim=(0, taper.reach), ylim=(0, None))
    return figure


def _injection(columns: Tensor, grid: tuple[int, ...] | None) -> Figure:
    """The first columns as curves or, where the model has fields, as maps of their largest one."""
    shown = columns[:_MOST_COLUMNS]
    figure = Figure(figsize=(7, 3), layout="constrained")
    figure.suptitle(f"{len(shown)} of Γ's {len(columns)} columns")
    if grid is None or len(grid) != 3:
        axes = figure.subplots()
        axes.plot(shown.T)
        axes.set(xlabel="state")
        return figure
    for axes, column in zip(figure.subplots(1, len(shown), squeeze=False)[0], shown, strict=True):
        fields = column.reshape(grid)
        field, top = fields[fields.abs().amax((1, 2)).argmax()], float(column.abs().max())
        axes.imshow(field.T, origin="lower", cmap="RdBu_r", vmin=-top, vmax=top)
        axes.set(xticks=[], yticks=[])
    return figure
