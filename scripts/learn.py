"""Trains the shipped learn_* configs, tests them, and runs each beside its start and a grid search.

usage: python scripts/learn.py [--out DIR] [NAME ...]
"""

import argparse
import copy
import tempfile
import time
from pathlib import Path
from typing import Any

from torchrrkf.cli.main import main as command
from torchrrkf.experiments import load_config, run_twin

INFLATIONS = [1.004, 1.006, 1.008, 1.01, 1.012, 1.014, 1.016, 1.018, 1.02, 1.025, 1.03, 1.04]
# The config, options for `fit`, and the keywords of its filter in the grid search.
RUNS: dict[str, tuple[str, list[str], dict[str, Any]]] = {
    "inflation": ("learn_inflation", [], {"inflation": {"sweep": INFLATIONS}}),
    "injection": ("learn_injection", [], {}),
    "injection_mhd": ("learn_injection_mhd", [], {}),
    "taper": (
        "learn_taper",
        [],
        {
            "inflation": {"sweep": [1.02, 1.035, 1.05, 1.07]},
            "localization": {
                "class_path": "GaspariCohn",
                "args": [{"sweep": [2.0, 2.4, 2.8, 3.3]}],
            },
        },
    ),
    "localization": ("learn_localization", [], {}),
    "likelihood": ("learn_localization", ["--model.loss=likelihood"], {}),
    "nile": ("learn_nile", [], {}),
    "forcing": ("learn_forcing", [], {}),
}


def compare(config: dict[str, Any], checkpoint: Path, grid: dict[str, Any], out: Path) -> None:
    """Prints the RMSE of each filter on the test's experiments, and its excess over the trained."""
    data, start = config["data"], config["filter"]
    trained = {"class_path": "torchrrkf.training.load_filter", "label": "trained"}
    filters = [trained | {"init_args": {"checkpoint": str(checkpoint)}}, start | {"label": "start"}]
    if grid:
        filters.append(copy.deepcopy(start))
        filters[-1]["init_args"] |= grid
    twin = {key: config.get(key) for key in ("define", "system", "inputs", "truth")} | {
        "dtype": config.get("dtype", "float64"),
        "experiments": data["test_experiments"],
        "steps": data["steps"],
        "scores": {"burn_in": 0, "scale": config["model"].get("scale"), "crps": False},
        "compile": False,
        "filters": filters,
    }
    with run_twin(twin, out) as result:
        scored = result.isel(time=slice(data.get("burn_in", 0), None))
        errors, variances = scored.rmse.mean("time"), (scored.spread**2).mean("time")
        for error, variance in zip(errors, variances, strict=True):
            excess = error - errors[0]
            print(
                f"{error['filter'].item():<60} RMSE {error.mean():.4f}, excess {excess.mean():+.4f}"
                f" ± {excess.std(ddof=1) / len(excess) ** 0.5:.4f}, variance {variance.mean():.6f}"
            )


def run(name: str, out: Path) -> None:
    config, options, grid = RUNS[name]
    options = ["--config", config, *options, f"--trainer.default_root_dir={out}"]
    options.append("--trainer.enable_progress_bar=false")
    began = time.perf_counter(), time.process_time()
    command(["fit", *options])
    wall, processor = time.perf_counter() - began[0], time.process_time() - began[1]
    print(f"{name}: trained in {wall:.0f} s ({processor:.0f} s of CPU)", flush=True)
    checkpoint = max(out.glob("**/last.ckpt"), key=lambda path: path.stat().st_mtime)
    if "observations" not in load_config(config)["data"]:
        command(["test", *options, f"--ckpt_path={checkpoint}"])
        compare(load_config(config), checkpoint, grid, checkpoint.parent.parent / "twin")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"of {', '.join(RUNS)}")
    parser.add_argument("--out", type=Path, metavar="DIR", help="default: a temporary folder")
    arguments = parser.parse_args()
    for unknown in set(arguments.names) - set(RUNS):
        parser.error(f"{unknown} is not one of {', '.join(RUNS)}")
    folder = arguments.out or Path(tempfile.mkdtemp(prefix="torchrrkf-learn-"))
    for chosen in arguments.names or RUNS:
        run(chosen, folder / chosen)
