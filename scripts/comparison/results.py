"""Runs the same commands on both sides, and compares the files that they write."""

import os
import subprocess
import sys
import tempfile
from argparse import Namespace
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import torch
import xarray as xr
from benchmarks.speed import Row

# Short, and in float64: chaos soon magnifies another order of summation.
_FIT = (
    "fit --config learn_taper --dtype float64 --trainer.max_epochs 1 "
    "--data.steps 18 --data.burn_in 0"
)
_CHECKPOINT = "lightning_logs/version_0/checkpoints/last.ckpt"
_EARLY_STEPS = 20  # Later, chaos has magnified any change of rounding to the size of the error.


def numbers(trees: dict[str, Path], options: Namespace) -> list[Row]:
    """The default twin, assimilate on --data and a short fit: the largest difference."""
    rows = []
    with tempfile.TemporaryDirectory() as scratch:
        folders = [Path(scratch, side) for side in ("earlier", "checkout")]

        def written(file: str, *arguments: object) -> list[Path]:
            for (side, tree), folder in zip(trees.items(), folders, strict=True):
                _run(side, tree, folder, [str(argument) for argument in arguments])
            return [folder / file for folder in folders]

        files = written("twin/result.nc", "twin", "--out", "twin")
        twins = [xr.load_dataset(file).drop_vars("seconds") for file in files]
        early = [twin[["rmse", "spread"]].isel(time=slice(_EARLY_STEPS)) for twin in twins]
        means = [twin[["mean_rmse", "mean_spread"]].mean("experiment") for twin in twins]
        rows.append(_row("twin", *twins))
        rows.append(_row(f"twin, its first {_EARLY_STEPS} steps", *early))
        rows.append(_row("twin, its table", *means))

        data = [Path(options.data or "", name) for name in ("observations.csv", "history.nc")]
        if options.data and all(path.is_file() for path in data):
            observed, history = (path.resolve() for path in data)
            # With a rank, since the default's choice of small scales is free to improve.
            options = ("--history", history, "--rank", 30)
            files = written("analysis.nc", "assimilate", observed, *options)
            rows.append(_row("assimilate", *map(xr.load_dataset, files)))
        else:
            print("assimilate is skipped: --data has no observations.csv and history.nc\n")

        files = written(_CHECKPOINT, *_FIT.split())
        rows.append(_row("fit", *(torch.load(f, weights_only=True)["state_dict"] for f in files)))
    return rows


def _run(side: str, tree: Path, folder: Path, arguments: list[str]) -> None:
    print(f"{side}: torchrrkf {' '.join(arguments)}", file=sys.stderr, flush=True)
    folder.mkdir(exist_ok=True)
    environment = {"OMP_WAIT_POLICY": "passive", **os.environ, "PYTHONPATH": str(tree)}
    command = [sys.executable, "-m", "torchrrkf", *arguments]
    run = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)
    if run.returncode:
        sys.exit(f"it failed:\n{run.stderr}")


def _row(what: str, old: Mapping[Any, Any], new: Mapping[Any, Any]) -> Row:
    gaps = {name: _gap(old[name], new[name]) if name in new else np.inf for name in old}
    worst = max(gaps, key=gaps.__getitem__)
    return {
        "run": what,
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
