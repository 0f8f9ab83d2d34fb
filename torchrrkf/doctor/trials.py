"""Runs the cases on the fast path, and holds them to the plain path's float64 results on the CPU.

The plain path runs in a process of its own, with TORCHRRKF_NATIVE=0, so that it shares no kernel.
"""

import math
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor

from torchrrkf.doctor.cases import CASES, Case
from torchrrkf.runtime.devices import has_float64, thread_count, wait_for

# Relative to the largest value of each result. Rounding stays far below these, and TF32 does not.
TOLERANCES = {torch.float64: 1e-8, torch.float32: 3e-4}
_CPU = torch.device("cpu")

Results = dict[str, Tensor]


class Verdict(NamedTuple):
    """The seconds of a run, the error for each dtype, and the message if it did not end."""

    name: str
    plain_seconds: float
    fast_seconds: float
    errors: dict[torch.dtype, float]
    failure: str = ""

    @property
    def agrees(self) -> bool:
        within = (error <= TOLERANCES[dtype] for dtype, error in self.errors.items())
        return not self.failure and all(within)


def verdicts(device: torch.device, names: list[str], compiled: bool = False) -> Iterator[Verdict]:
    """One for each case. The fast path is timed in the widest dtype that the device has."""
    observations = {name: CASES[name].observations() for name in names}
    for name, (expected, plain_seconds) in plain_results(observations).items():
        case, errors, seconds, failure = CASES[name], {}, math.nan, ""
        dtypes = [torch.float64] * has_float64(device) + [torch.float32] * (not case.needs_float64)
        try:
            for dtype in dtypes:
                timed = dtype == dtypes[0]
                found, taken = _run(case, observations[name], device, dtype, timed, compiled)
                errors[dtype], seconds = _error(found, expected), taken if timed else seconds
        except Exception as error:  # One device's fault in one case must not hide the others.
            failure = f"{type(error).__name__}: {error}"
        if dtypes:
            yield Verdict(name, plain_seconds, seconds, errors, failure)


def plain_results(observations: dict[str, Tensor]) -> dict[str, tuple[Results, float]]:
    environment = {
        **os.environ,
        "TORCHRRKF_NATIVE": "0",
        "OMP_NUM_THREADS": str(thread_count()),
        "PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path)),
    }
    with tempfile.TemporaryDirectory() as scratch:
        file = Path(scratch, "exchange.pt")
        torch.save(observations, file)
        command = [sys.executable, "-P", "-m", __name__, str(file)]
        done = subprocess.run(command, env=environment, capture_output=True, text=True)
        if done.returncode:
            cause = done.stderr.strip().rpartition("\n")[2] or f"status {done.returncode}"
            raise OSError(f"the plain path does not run: {cause}")
        return torch.load(file, weights_only=True)


def _run(
    case: Case,
    y: Tensor,
    device: torch.device = _CPU,
    dtype: torch.dtype = torch.float64,
    timed: bool = True,
    compiled: bool = False,
) -> tuple[Results, float]:
    """If it is `timed`, it runs twice, since the first run also sets up."""
    filt, y = case.filter(case.system()).to(dtype).to(device), y.to(dtype).to(device)
    if compiled:
        filt.compile()
    for _ in range(1 + timed):
        wait_for(device)
        started = time.perf_counter()
        estimate = filt.smooth(y) if case.smooths else filt(y)
        results = {"mean": estimate.mean, "variance": estimate.variance}
        results["likelihood"] = estimate.log_likelihood
        if learned := list(filt.parameters()):
            (results["gradient"],) = torch.autograd.grad(estimate.log_likelihood.sum(), learned)
        wait_for(device)
        seconds = time.perf_counter() - started
    return {name: value.detach().cpu().double() for name, value in results.items()}, seconds


def _error(found: Results, expected: Results) -> float:
    """NaN anywhere makes it NaN, which is within no tolerance."""
    errors = [(found[k] - value).abs().max() / value.abs().max() for k, value in expected.items()]
    return float(torch.stack(errors).max())


if __name__ == "__main__":
    given = torch.load(sys.argv[1], weights_only=True)
    torch.save({name: _run(CASES[name], y) for name, y in given.items()}, sys.argv[1])
