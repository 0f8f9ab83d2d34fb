"""Runs on a quiet machine and beside one busy process, with no OpenMP variable set."""

import json
import os
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch  # first, as in most scripts: its OpenMP has then read the environment

import torchrrkf as rk
from benchmarks.ours import STANDARD, lorenz96_system

_THREAD_VARIABLES = ("OMP_", "GOMP_", "KMP_", "MKL_", "OPENBLAS_")
_TWIN = "torchrrkf twin, the whole command"

# The filter, states, experiments and cycles.
_RUNS = {
    "ETKF, 256 experiments": ("ETKF", 40, 256, 100),
    "ETKF, 256 experiments, compiled": ("ETKF", 40, 256, 200),
    "LETKF, 256 experiments": ("LETKF", 40, 256, 40),
    "UKF, one experiment": ("UKF", 40, 1, 600),
    "SVDRRUKF, 20,000 states": ("SVDRRUKF", 20_000, 1, 20),
    "ETKF, 64 experiments, with a gradient": ("ETKF", 40, 64, 60),
}


def busy(device: str, share: float = 1.0, jit: bool = True) -> list[dict[str, Any]]:
    """Beside one busy process: seconds a run, the median of three."""
    names = [name for name in _RUNS if jit or "compiled" not in name]
    quiet = _timed(names, device, share)
    with _busy_process():
        beside = _timed(names, device, share)
    return [
        {
            "run": name,
            "quiet": seconds,
            "beside a busy process": beside[name][0],
            "times slower": beside[name][0] / seconds,
            "target": 2.5,
            "same numbers": "yes" if total == beside[name][1] else "NO",
        }
        for name, (seconds, total) in quiet.items()
    ]


@contextmanager
def _busy_process() -> Iterator[None]:
    loop = "import os\nparent = os.getppid()\nwhile os.getppid() == parent: sum(range(10**6))"
    with subprocess.Popen([sys.executable, "-c", loop]) as process:
        try:
            yield
        finally:
            process.kill()


def _timed(names: list[str], device: str, share: float) -> dict[str, Any]:
    """The seconds and a sum of the results of each run, from fresh processes."""
    environment = {k: v for k, v in os.environ.items() if not k.startswith(_THREAD_VARIABLES)}
    environment |= {"PYTHONPATH": os.pathsep.join(sys.path)}

    def python(*arguments: str) -> bytes:
        return subprocess.check_output([sys.executable, "-m", *arguments], env=environment)

    found = json.loads(python(__name__, device, str(share), *names))
    with tempfile.TemporaryDirectory() as scratch:
        from torchrrkf.twin import open_result

        sizes = ["--steps", str(max(4, int(100 * share))), "--scores.burn_in", "1"]
        started = time.perf_counter()
        python("torchrrkf", "twin", *sizes, "--device", device, "--out", f"{scratch}/run")
        seconds = time.perf_counter() - started
        with open_result(Path(scratch, "run/result.nc")) as result:
            return found | {_TWIN: (seconds, float(result["rmse"].sum()))}


def _prepared(name: str, device: str, share: float) -> Callable[[], float]:
    kind, size, experiments, cycles = _RUNS[name]
    system, options = lorenz96_system(size).to(device), dict(STANDARD[kind])
    y = rk.simulate(system, max(3, int(cycles * share)), experiments).observations
    if "localization" in options:
        options["localization"] = rk.GaspariCohn(options["localization"])
    if "gradient" in name:
        options["inflation"] = rk.Learned(options["inflation"])
    filt = getattr(rk.filters, kind)(system, **options)
    if "compiled" in name:
        filt.compile()

    def run() -> float:
        total = filt(y).mean.sum()
        if total.requires_grad:
            total = total + torch.autograd.grad(total, list(filt.parameters()))[0]
        return total.item()

    return run


def _median_of_three(run: Callable[[], float]) -> tuple[float, float]:
    total, seconds = run(), []
    for _ in range(3):
        started = time.perf_counter()
        run()
        seconds.append(time.perf_counter() - started)
    return statistics.median(seconds), total


if __name__ == "__main__":
    where, part, *asked = sys.argv[1:]
    print(json.dumps({k: _median_of_three(_prepared(k, where, float(part))) for k in asked}))
