"""TensorBoard logs of a run's scores, averaged over the experiments that have not failed."""

import math
import re
import time
from collections import defaultdict
from pathlib import Path
from typing import Any

import torch
import xarray as xr
from tensorboard.compat.proto.event_pb2 import Event
from tensorboard.compat.proto.summary_pb2 import Summary
from tensorboard.summary.writer.record_writer import RecordWriter
from torch.utils.tensorboard.summary import custom_scalars

from torchrrkf.io.atomic import writing
from torchrrkf.twin.folder import Folder
from torchrrkf.twin.plan import Plan
from torchrrkf.twin.setup import Setup, variants_of
from torchrrkf.twin.summary import summarize
from torchrrkf.twin.table import SCORE, row

_SCORES = ("rmse", "spread", "crps", "retained_variance")
_MOST_POINTS = 500
_FIRST = ("rmse", "rmse_error", "spread", "crps", "failed")
_SHARED = ("experiments", "steps", "seed", "dtype", "define", "inputs", "truth", "scores")


class Board:
    """Tags are `score/label`, all in one run: a label never names a folder.

    It writes in the caller's thread, unlike `SummaryWriter`, so that a full disk is an ordinary
    error. A resumed run writes the log anew from its saved scores.
    """

    def __init__(self, setup: Setup, plan: Plan, folder: Folder) -> None:
        self.setup, self.plan, self.folder = setup, plan, folder
        self.stride = math.ceil(setup.steps / _MOST_POINTS)
        self.path = _new_log(folder.tensorboard)
        charts = {name: ["Multiline", [f"^{re.escape(name)}/"]] for name in _SCORES}
        layout = custom_scalars({"all filters": charts})
        _write(self.path, [{"summary": layout}])

    def log(self, steps: range) -> None:
        """Log a window that every process has finished."""
        logged = steps[-steps.start % self.stride :: self.stride]
        columns = [step - steps.start for step in logged]
        if not columns:
            return
        values: list[list[Any]] = [[] for _ in columns]
        for owner, candidate in enumerate(self.setup.candidates):
            for name, means in self._means(owner, steps, columns).items():
                for label, curve in zip(candidate.labels, means.tolist(), strict=True):
                    for at_step, value in zip(values, curve, strict=True):
                        if math.isfinite(value):
                            at_step.append(Summary.Value(tag=f"{name}/{label}", simple_value=value))
        _write(
            self.path,
            [
                {"step": step, "summary": Summary(value=at_step)}
                for step, at_step in zip(logged, values, strict=True)
            ],
        )

    def _means(self, owner: int, steps: range, columns: list[int]) -> dict[str, torch.Tensor]:
        sums: dict[str, Any] = defaultdict(int)
        alive: Any = 0
        for experiments in self.plan.chunks():
            series = self.folder.scores(owner, experiments, steps)["series"]
            finite = series["rmse"][..., columns].isfinite()
            alive += finite.sum(1)
            for name in series.keys() & _SCORES:
                sums[name] += series[name][..., columns].where(finite, 0).sum(1)
        means = {name: total / alive for name, total in sums.items()}
        return means | {"failed": self.setup.experiments - alive}


def write_table(config: dict[str, Any], result: xr.Dataset, folder: Folder) -> None:
    """A row for each label in the table of hyperparameters, where a row is a run of its own."""
    table, shared = summarize(result), {key: config[key] for key in _SHARED}
    entries = [
        _in_row(variant.entry, index)
        for variant in variants_of(config["filters"])
        for index in range(len(variant.settings))
    ]
    for number, (entry, (label, scores)) in enumerate(zip(entries, table.iterrows(), strict=True)):
        system = config["system"] | (entry.get("system") or {})
        own = {key: value for key, value in entry.items() if key not in ("system", "label")}
        values = [
            Summary.Value(tag=(SCORE if name in _FIRST else "summary/") + name, simple_value=value)
            for name, value in scores.items()
            if math.isfinite(value)
        ]
        path = _new_log(folder.tensorboard / f"filter-{number}")
        settings = row(shared | {"label": label, "filter": own, "system": system})
        _write(path, [{"summary": settings}, {"summary": Summary(value=values)}])


def _in_row(node: Any, index: int) -> Any:
    """`node` with one value in place of each batched sweep."""
    if isinstance(node, dict):
        return {key: _in_row(child, index) for key, child in node.items()}
    if isinstance(node, list):
        return [_in_row(child, index) for child in node]
    return node[index].item() if isinstance(node, torch.Tensor) else node


def _new_log(folder: Path) -> Path:
    """An event file, in place of any that a stopped run left there."""
    folder.mkdir(parents=True, exist_ok=True)
    for earlier in folder.glob("events.out.tfevents.*.twin"):
        earlier.unlink()
    path = folder / f"events.out.tfevents.{int(time.time())}.twin"
    _write(path, [{"file_version": "brain.Event:2"}])
    return path


def _write(path: Path, events: list[dict[str, Any]]) -> None:
    way_out = "Earlier files are whole; free some space and add --resume."
    with writing(path, way_out), path.open("ab") as file:
        writer = RecordWriter(file)
        for event in events:
            writer.write(Event(wall_time=time.time(), **event).SerializeToString())
