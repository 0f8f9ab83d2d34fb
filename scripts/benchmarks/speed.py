"""The sections that compare speed on small problems."""

import math
from dataclasses import replace
from functools import cache, partial
from typing import Any

import numpy as np

from benchmarks import ours
from benchmarks.harness import CPUS, PROCESS_NOISE, Problem, Timing, fastest, measure, measure_here

Row = dict[str, Any]

_CYCLES = 200
_PEERS = {  # with how many times faster we aim to be
    "ETKF": {"DAPPER": 40, "JAX": 3},
    "LETKF": {"DAPPER": 80},
    "EnKF": {"DAPPER": None},
    "UKF": {"dynamax": 5, "filterpy": None},
    "EKF": {"dynamax": 2, "filterpy": None},
}
_BATCHINGS = ("vmap", "loop", "blocks")
_brief = partial(measure, runs=1, patience=2)


@cache
def standard(device: str, experiments: int = 256, steps: int = 400) -> Problem:
    return ours.simulated(ours.lorenz96_system(), experiments, steps, device)


def _row(name: str, library: str, timing: Timing) -> Row:
    return {
        "filter": name,
        "library": library,
        "µs": timing.microseconds,
        "RMSE": timing.rmse,
        "set-up s": timing.set_up,
        "how": timing.how,
    }


def _own(name: str, problem: Problem, compiled: bool) -> Timing:
    contender = "ours.with_noise" if name in PROCESS_NOISE else "ours.lorenz96"
    if compiled:
        return _brief(contender, problem, name=name, cold=True, runs=3)
    return measure_here(contender, problem, name=name, compiled=False)


def _peer(library: str, name: str, problem: Problem) -> Timing:
    if library == "JAX":
        contender = "jax_peers.etkf"
        choices = [{"batching": b, "ring": r} for b in _BATCHINGS for r in ("slices", "roll")]
        return _brief(contender, problem, **fastest(contender, problem.part(steps=8), choices))
    if library == "dynamax":  # Slow to compile, and on a CPU it gains nothing from a large batch.
        contender, few = "jax_peers.dynamax", problem.part(slice(64))
        few = few if problem.device == "cpu" else problem
        choices = [{"name": name, "batching": b} for b in _BATCHINGS[:2]]
        return _brief(contender, few, **fastest(contender, few.part(steps=4), choices))
    # These two take one experiment at a time.
    cores = {"per_core": True} if len(problem.y) >= len(CPUS) else {"blas_threads": 1}
    options = {"tuned": True} if library == "DAPPER" else {}
    few = problem.part(slice(len(CPUS)))
    return _brief(f"other_peers.{library.lower()}", few, name=name, **cores, **options)


def _paid_off(own: Timing, other: Timing, experiments: int) -> int | str:
    """The cycles after which the compiled filter, set-up included, is ahead."""
    saved = (other.microseconds - own.microseconds) * experiments / 1e6
    return max(0, math.ceil((own.set_up - other.set_up) / saved)) if saved > 0 else "never"


def _compared(name: str, targets: dict[str, Any], device: str, *size: int) -> list[Row]:
    """Each filter is timed right beside its peers, so that a slow minute falls on both."""
    problem = standard(device, *size)
    own = _own(name, problem, compiled=True)
    others = {library: _peer(library, name, problem) for library in targets}
    others["torchrrkf, eager"] = _own(name, problem, compiled=False)
    if name == "ETKF" and len(problem.y) > 1:
        users = _brief("ours.with_users_model", problem, name=name, cold=True, runs=3)
        others["torchrrkf, a user's model"] = users
    rows = [_row(name, "torchrrkf", own)]
    for library, other in others.items():
        row = _row(name, library, other) | {"times slower": other.microseconds / own.microseconds}
        row["target"] = targets.get(library) or ""
        rows.append(row | {"compiling pays after cycles": _paid_off(own, other, size[0])})
    return rows


def throughput(device: str, experiments: int = 256, cycles: int = _CYCLES) -> list[Row]:
    """Standard Lorenz-96, float64, batch 256: µs per experiment and cycle."""
    size = (experiments, cycles)
    return [row for name in _PEERS for row in _compared(name, _PEERS[name], device, *size)]


def variants(device: str, experiments: int = 256, cycles: int = _CYCLES) -> list[Row]:
    """The same test in float32, and at rank 20 with and without a Q: µs, uncompiled."""
    problem, rows = standard(device, experiments, cycles).part(steps=120), []
    for name in ("ETKF", "EKF", "RRSQRT", "SVDRRUKF"):
        timed = partial(measure_here, problem=problem, name=name, compiled=False)
        plain, short = timed("ours.lorenz96"), timed("ours.lorenz96", dtype="float32")
        row = {"filter": name, "float64": plain.microseconds, "RMSE": plain.rmse}
        row |= {"float32": short.microseconds, "float32 RMSE": short.rmse}
        if name in PROCESS_NOISE:
            noisy = timed("ours.lorenz96", noise=PROCESS_NOISE[name])
            row |= {"with a Q": noisy.microseconds, "its RMSE": noisy.rmse}
        rows.append(row)
    return rows


def single(device: str, cycles: int = 400) -> list[Row]:
    """One experiment of the standard test: µs per cycle."""
    peers = {"ETKF": "DAPPER", "EKF": "filterpy"}
    return [row for name in peers for row in _compared(name, {peers[name]: 1}, device, 1, cycles)]


def tracks(device: str) -> list[Row]:
    """KF on 10,000 tracks of 4 states: µs per track and cycle."""
    whole, rows = ours.simulated(ours.tracks_system(), 10_000, 100, device), []
    gaps = np.random.default_rng(0).random((10_000, 100, 1)) < 0.1
    cases = {"no gaps": whole, "own gaps": replace(whole, y=np.where(gaps, np.nan, whole.y))}
    for case, problem in cases.items():
        own = _brief("ours.tracks", problem, compiled=device != "cpu")  # A CPU has its own loop.
        rows.append(_row(case, "torchrrkf", own))
        for how, compiled in (("compiled", True), ("eager", False)):
            peer = _brief(
                "other_peers.torch_kf", problem, shared=problem is whole, compiled=compiled
            )
            if not math.isclose(peer.rmse, own.rmse, rel_tol=1e-9):
                raise ValueError(f"{case}: torch-kf's RMSE is {peer.rmse}, and ours {own.rmse}")
            row = _row(case, "torch-kf", replace(peer, how=how))
            row["times slower"] = peer.microseconds / own.microseconds
            rows.append(row | {"target": 1 if problem is whole else ""})
    return rows


def training(device: str, experiments: int = 256, compiled: str = "ETKF") -> list[Row]:
    """A training step on a window of 10 cycles, batch 256: µs per experiment and cycle."""
    problem, rows = standard(device, experiments, _CYCLES).part(steps=50), []
    for name in ("ETKF", "LETKF", "UKF", "EKF", "SVDRRUKF"):
        for jit in (False, True) if name == compiled else (False,):
            timed = partial(_brief, cold=True) if jit else measure_here
            forward, step = (
                timed("ours.training", problem, name=name, backward=flag, compiled=jit)
                for flag in (False, True)
            )
            row = {"filter": name, "how": "compiled" if jit else "eager", "µs": step.microseconds}
            row |= {"in forward passes": step.microseconds / forward.microseconds, "at most": 4}
            rows.append(row | {"set-up s": step.set_up})
    return rows
