"""The loop of a twin run: windows, then chunks of experiments, then filters."""

import itertools
import os
import tempfile
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import torch
import xarray as xr

from torchrrkf.config.names import explain
from torchrrkf.config.reading import ConfigSource, load_config
from torchrrkf.runtime.posix.locks import locked
from torchrrkf.runtime.processes import Processes
from torchrrkf.twin.board import Board, write_table
from torchrrkf.twin.compiling import compile_chosen
from torchrrkf.twin.distributing import distribute_filters
from torchrrkf.twin.folder import TRUTH, Folder
from torchrrkf.twin.plan import Plan, make_plan, try_distributed
from torchrrkf.twin.plots import draw_plots
from torchrrkf.twin.result import open_result, write_result
from torchrrkf.twin.setup import Setup, resolve
from torchrrkf.twin.window import score_window, simulate_window

Progress = Callable[[float, str], None]


def run_twin(
    config: ConfigSource,
    out: str | os.PathLike[str] | None = None,
    *,
    overrides: Mapping[str, Any] | None = None,
    device: str | torch.device = "cpu",
    resume: bool = False,
    progress: Progress | None = None,
    distribute: bool | None = None,
) -> xr.Dataset:
    """Run a config's filters on simulated truths and score them, as `torchrrkf twin` does.

    Args:
        config: A YAML file, the name of a shipped config, or a mapping.
        out: The folder for `result.nc`, `config.yaml`, plots and logs. One that holds a run is
            never written over. Without it, no file is left behind.
        overrides: New values by dotted path, such as `{"experiments": 4}`.
        device: "cpu", "cuda" or "cuda:N".
        resume: Go on with the run in `out`, to the result of an unbroken one.
        progress: Called with the fraction done, from 0 to 1, and with what is running.
        distribute: Whether several processes share each ensemble, and not the experiments. By
            default they do if there are fewer experiments than processes.

    Returns:
        The contents of `result.nc`, as `open_result` describes them. With `out`, the file stays
        open until the dataset is closed.
    """
    resolved = resolve(load_config(config, overrides))
    processes = Processes(device, explain)
    if out is None and processes.count > 1:
        raise ValueError("several processes need `out`, a folder that all of them can reach")
    with torch.no_grad():
        if out is not None:
            run = _TwinRun(resolved, Path(out), processes, progress)
            with locked(run.folder.path, processes.team, folder=True):
                return open_result(run.complete(resume, distribute, with_pictures=True))
        with tempfile.TemporaryDirectory() as scratch:
            run = _TwinRun(resolved, Path(scratch), processes, progress)
            with open_result(run.complete(resume, distribute, with_pictures=False)) as result:
                return result.load()


class _TwinRun:
    def __init__(
        self, config: dict[str, Any], out: Path, processes: Processes, progress: Progress | None
    ) -> None:
        self.config, self.processes = config, processes
        self.folder = Folder(processes.first(lambda: out), processes.device)
        self.progress = progress if progress and processes.rank == 0 else lambda *_: None

    def complete(self, resume: bool, distribute: bool | None, with_pictures: bool) -> Path:
        first, folder = self.processes.first, self.folder
        first(lambda: folder.check(self.config, resume))
        if not first(folder.result.exists):
            self.progress(0, "building")
            setup = Setup(self.config, self.processes.device)
            distribute_filters(setup, self.processes, distribute)
            if setup.distributed and not first(folder.stored_plan):
                try_distributed(setup)
            plan = first(lambda: folder.stored_plan() or self._start(setup, resume))
            compile_chosen(setup, plan.compiled)
            self._advance(setup, plan, with_pictures and self.processes.rank == 0)
            self.progress(1, "writing the result")
            first(lambda: write_result(setup, plan, folder))
        first(lambda: self._finish(with_pictures))
        return folder.result

    def _start(self, setup: Setup, resume: bool) -> Plan:
        self.progress(0, "trying each filter, and compiling those that gain by it")
        plan = make_plan(setup, self.processes.count, self.folder.path)
        self.folder.check(self.config, resume)  # A disk without locks may have let another in.
        self.folder.start(self.config, plan)
        return plan

    def _advance(self, setup: Setup, plan: Plan, logs: bool) -> None:
        board = Board(setup, plan, self.folder) if logs else None
        rank, count = (0, 1) if setup.distributed else (self.processes.rank, self.processes.count)
        chunks = list(itertools.islice(plan.chunks(), rank, None, count))
        for steps in plan.windows():
            for number, experiments in enumerate(chunks):
                share = len(steps) / len(chunks) / plan.steps
                done = steps.start / plan.steps + number * share
                self._window(setup, experiments, steps, done, share)
            self.processes.wait()
            if board:
                board.log(steps)

    def _window(
        self, setup: Setup, experiments: range, steps: range, done: float, share: float
    ) -> None:
        folder, processes, count = self.folder, self.processes, len(setup.candidates)

        def due() -> list[int] | None:
            # The truth is saved last, so its start stays on the disk while any filter needs it.
            if folder.is_done(TRUTH, experiments, steps):
                return None
            return [k for k in range(count) if not folder.is_done(k, experiments, steps)]

        if (waiting := processes.first(due) if setup.distributed else due()) is None:
            return
        initial, spin_up = None, setup.config["truth"]["spin_up"]
        if steps.start:
            initial, spin_up = folder.carried(TRUTH, experiments, steps.start)["state"], 0
        window = simulate_window(setup, experiments, steps, initial, spin_up)
        # The distributed ones come first; the others then run side by side.
        for owner in sorted(waiting, key=lambda k: not setup.candidates[k].team):
            candidate, carried = setup.candidates[owner], None
            if (
                setup.distributed
                and not candidate.team
                and owner % processes.count != processes.rank
            ):
                continue
            self.progress(done + share * owner / count, candidate.name)
            if steps.start:
                carried = folder.carried(owner, experiments, steps.start, candidate.team)
            found = score_window(setup, candidate, window, carried)
            folder.save(owner, experiments, steps, *found, candidate.team)
        if setup.distributed:
            processes.wait()
        if not (setup.distributed and processes.rank):
            kept = {"states": window.states} if setup.config["save_states"] else {}
            folder.save(TRUTH, experiments, steps, kept, {"state": window.next_state})

    def _finish(self, with_pictures: bool) -> None:
        if self.folder.restart.exists():
            if with_pictures:
                self.progress(1, "drawing")
                with open_result(self.folder.result) as result:
                    write_table(self.config, result, self.folder)
                    draw_plots(result, self.folder.plots)
            self.folder.clear_restart()
