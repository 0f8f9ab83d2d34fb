"""Runs the same commands on both sides in turn, and compares their files, times and memory."""

import os
import shutil
import subprocess
import sys
import tempfile
import time
from argparse import Namespace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from benchmarks.speed import Row
from benchmarks.update import WATCHER

from comparison.cases import CASES, Arrays, Command, NoData
from comparison.timing import compared_peaks, compared_times


class Cost(NamedTuple):
    seconds: float
    processor_seconds: float
    peak_bytes: float


class Failure(Exception):
    """A command ended with an error."""


def commands(trees: dict[str, Path], options: Namespace) -> list[Row]:
    """Whole commands: the largest difference, and the least time and peak memory of the rounds."""
    rows: list[Row] = []
    for side, tree in trees.items():
        _warm_up(side, tree)
    for name in options.cases:
        with tempfile.TemporaryDirectory() as scratch:
            try:
                command = CASES[name](Path(scratch), options.data)
                rows += _compare(name, command, trees, Path(scratch), options.rounds or 2)
            except NoData as reason:
                print(f"{name} is skipped: {reason}\n")
            except Failure as reason:  # The other cases still have something to say.
                rows.append({"case": name, "failed": str(reason)})
    return rows


def _warm_up(side: str, tree: Path) -> None:
    """Compiles the Python and the C++, which no later run of a user pays for."""
    print(f"{side}: compiling", file=sys.stderr, flush=True)
    with tempfile.TemporaryDirectory() as folder:
        # A commit without `doctor` builds its C++ in the first round.
        for module in (["compileall", str(tree / "torchrrkf")], ["torchrrkf", "doctor"]):
            _python(["-m", *module], tree, Path(folder))


def _compare(
    name: str, command: Command, trees: dict[str, Path], scratch: Path, rounds: int
) -> list[Row]:
    folders = dict(zip(trees, (scratch / "earlier", scratch / "checkout"), strict=True))
    costs: dict[str, list[Cost]] = {side: [] for side in trees}
    for number in range(rounds):
        for side in reversed(trees) if number % 2 else trees:
            print(f"{side}: {name}, round {number + 1} of {rounds}", file=sys.stderr, flush=True)
            costs[side].append(_run(command, side, trees[side], folders[side]))
    old, new = map(command.read, folders.values())
    rows = [
        {"case": f"{name}, {label}" if label else name} | _differences(old[label], new[label])
        for label in old
    ]
    times = {side: [cost.seconds for cost in own] for side, own in costs.items()}
    least = {side: Cost(*np.min(own, axis=0).tolist()) for side, own in costs.items()}
    before, after = (cost.processor_seconds for cost in least.values())
    rows[0] |= compared_times(times, "s", 1) | {"processor ratio": after / before}
    rows[0] |= compared_peaks({side: cost.peak_bytes for side, cost in least.items()})
    return rows


def _run(command: Command, side: str, tree: Path, folder: Path) -> Cost:
    shutil.rmtree(folder, ignore_errors=True)  # or it would replace the last round's files
    folder.mkdir()
    watched = [sys.executable, "-m", "torchrrkf", *map(str, command.arguments)]
    start = time.perf_counter()
    run = _python(["-c", WATCHER, *watched], tree, folder)
    seconds = time.perf_counter() - start
    if run.returncode:
        print(run.stderr, file=sys.stderr)
        raise Failure(f"in {side}")
    return Cost(seconds, *map(float, run.stdout.split()))


def _python(arguments: list[str], tree: Path, folder: Path) -> subprocess.CompletedProcess[str]:
    environment = os.environ | {"PYTHONPATH": str(tree)}
    command = [sys.executable, *arguments]
    return subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)


def _differences(old: Arrays, new: Arrays) -> Row:
    gaps = {name: _gap(old[name], new[name]) if name in new else np.inf for name in old}
    worst = max(gaps, key=gaps.__getitem__)
    return {
        "values": sum(np.asarray(old[name]).size for name in old),
        "largest difference": gaps[worst],
        "in": worst if gaps[worst] else "",
    }


def _gap(old: Any, new: Any) -> float:
    """Infinite where the shapes differ, or only one side has a number."""
    old, new = (np.asarray(values).astype(float) for values in (old, new))
    if old.shape != new.shape:
        return np.inf
    differs = (old != new) & ~(np.isnan(old) & np.isnan(new))
    gaps = np.abs(old[differs] - new[differs])
    return float(np.where(np.isnan(gaps), np.inf, gaps).max(initial=0))
