"""The sections that compare speed on small problems."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial
from typing import Any

import numpy as np

from benchmarks import ours
from benchmarks.harness import CPUS, Problem, Timing, measure

Row = dict[str, Any]
Contender = Callable[..., Timing]

# Multiply-adds per cycle on the standard test, counting the textbook cost of each step: about 11 a
# state for the model, 18 for its tangent, and 4.5 k³ for the eigenvectors of a k × k matrix (3 k³
# for half of them).
_N = 40
_MULTIPLY_ADDS = {
    "ETKF": 24 * 11 * _N + 1.5 * 24**2 * _N + 5.5 * 24**3,
    "LETKF": 7 * 11 * _N + _N * (0.5 * 7**2 * 29 + 5.5 * 7**3 + 7**2 * 15),
    "EnKF": 40 * 11 * _N + 4.2 * _N**3,
    "UKF": 81 * 11 * _N + (5 / 3 + 7 / 6 + 1 / 6) * _N**3,
    "EKF": 40 * 18 * _N + (7 / 6 + 1 / 2) * _N**3,
    "SVDRRUKF": 41 * 11 * _N + 4 * _N**3 + 1.5 * 20**2 * _N,
    "CDRRUKF": 41 * 11 * _N + 2 * 20 * 30 * _N + 1.5 * 20**2 * _N,
    "RRSQRT": 20 * 18 * _N + 1.5 * 20**2 * _N,
}


@cache
def standard(device: str, experiments: int = 256, steps: int = 400) -> Problem:
    return ours.simulated(ours.lorenz96_system(), experiments, steps, device)


def _best_jax(contender: str, problem: Problem, **options: Any) -> Contender:
    """Tries one change of set-up at a time on a short run, and keeps the best."""
    trial = problem.part(steps=8)
    best = {"batching": "vmap", "ring": "slices", "blas_threads": 1}
    fastest = measure(contender, trial, **best, **options).microseconds
    for change in (
        {"batching": "loop"},
        {"batching": "blocks"},
        {"ring": "roll"},
        {"blas_threads": None},
    ):
        time = measure(contender, trial, **best | change, **options).microseconds
        best, fastest = (best | change, time) if time < fastest else (best, fastest)
    if problem.device == "cpu":
        time = measure(contender, trial, **best, per_core=True, **options).microseconds
        best["per_core"] = time < fastest
    return partial(measure, contender, problem, **best, **options)


def _row(name: str, library: str, timing: Timing) -> Row:
    return {
        "filter": name,
        "library": library,
        "µs": timing.microseconds,
        "RMSE": timing.rmse,
        "set-up s": timing.set_up,
        "how": timing.how,
    }


def _peers(problem: Problem) -> dict[str, dict[str, Contender]]:
    few = problem.part(slice(len(CPUS)))  # DAPPER and filterpy take one experiment at a time.
    peers: dict[str, dict[str, Contender]] = {name: {} for name in ours.STANDARD}
    for name in ("ETKF", "LETKF", "EnKF", "EKF"):
        dapper = partial(measure, "other_peers.dapper", few, name=name)
        peers[name]["DAPPER"] = partial(dapper, tuned=False, blas_threads=1)
        peers[name]["DAPPER, tuned"] = partial(dapper, tuned=True, per_core=True)
    for name in ("UKF", "EKF"):
        peers[name]["filterpy"] = partial(
            measure, "other_peers.filterpy", few, name=name, per_core=True
        )
        peers[name]["dynamax"] = _best_jax("jax_peers.dynamax", problem, name=name)
    peers["ETKF"]["JAX"] = _best_jax("jax_peers.etkf", problem)
    for name in ("SVDRRUKF", "CDRRUKF"):
        peers[name]["dynamax UKF"] = peers["UKF"]["dynamax"]
    return peers


def _in_rounds(contenders: list[Contender]) -> dict[Contender, Timing]:
    """Times all in turn, three times over, so that a machine's slow minutes fall on each alike."""
    rounds = [
        {contender: contender(runs=1, cold=first) for contender in dict.fromkeys(contenders)}
        for first in (True, False, False)
    ]
    return {
        contender: replace(cold, microseconds=min(r[contender].microseconds for r in rounds))
        for contender, cold in rounds[0].items()
    }


def throughput(device: str) -> list[Row]:
    """Standard Lorenz-96, float64, batch 256: µs per experiment and cycle."""
    problem = standard(device)
    fields = {
        name: {"torchrrkf": partial(measure, "ours.lorenz96", problem, name=name), **peers}
        for name, peers in _peers(problem).items()
    }
    timings = _in_rounds([contender for field in fields.values() for contender in field.values()])
    rows = []
    for name, field in fields.items():
        own = timings[field["torchrrkf"]]
        for library, contender in field.items():
            timing = timings[contender]
            rows.append(_row(name, library, timing))
            if timing is not own:
                rows[-1]["times slower"] = timing.microseconds / own.microseconds
    return rows


def variants(device: str) -> list[Row]:
    """The same test compiled, eager and in float32 (µs), and the share of the peak rate."""
    problem = standard(device)
    peak = 1024 / measure("ours.matrix_multiply", problem).microseconds
    rows = []
    for name in ours.STANDARD:
        compiled = measure("ours.lorenz96", problem, name=name)
        single = measure("ours.lorenz96", problem, name=name, dtype="float32")
        eager = measure("ours.lorenz96", problem.part(steps=60), name=name, compiled=False)
        rows.append(
            {
                "filter": name,
                "compiled": compiled.microseconds,
                "eager": eager.microseconds,
                "float32": single.microseconds,
                "float32 RMSE": single.rmse,
                f"% of {peak / 500:.0f} Gflop/s": 100
                * _MULTIPLY_ADDS[name]
                / compiled.microseconds
                / peak,
            }
        )
    return rows


def single(device: str) -> list[Row]:
    """One experiment of the standard test: µs per cycle."""
    problem, rows = standard(device, 1, 1000), []
    for name in ("ETKF", "LETKF", "UKF", "EKF"):
        timings = {
            "torchrrkf": measure("ours.lorenz96", problem, name=name),
            "torchrrkf, eager": measure("ours.lorenz96", problem, name=name, compiled=False),
        }
        if name != "UKF":
            timings["DAPPER, tuned"] = measure(
                "other_peers.dapper", problem, name=name, tuned=True, blas_threads=1
            )
        if name in ("UKF", "EKF"):
            timings["filterpy"] = measure(
                "other_peers.filterpy", problem, name=name, blas_threads=1
            )
        rows += [_row(name, library, timing) for library, timing in timings.items()]
    return rows


def tracks(device: str) -> list[Row]:
    """KF on 10,000 tracks of 4 states: µs per track and cycle."""
    whole, rows = ours.simulated(ours.tracks_system(), 10_000, 100, device), []
    gaps = np.random.default_rng(0).random((10_000, 100, 1)) < 0.1
    cases = {"no gaps": whole, "own gaps": replace(whole, y=np.where(gaps, np.nan, whole.y))}
    for case, problem in cases.items():
        for how, compiled in (("compiled", True), ("eager", False)):
            own = measure("ours.tracks", problem, compiled=compiled)
            peer = measure(
                "other_peers.torch_kf", problem, shared=problem is whole, compiled=compiled
            )
            rows += [
                _row(case, "torchrrkf", replace(own, how=how)),
                _row(case, "torch-kf", replace(peer, how=how)),
            ]
    return rows


def training(device: str) -> list[Row]:
    """A training step on a window of 10 cycles, batch 256, against a plain forward pass."""
    problem, rows = standard(device).part(steps=100), []
    for name in ("ETKF", "LETKF", "UKF", "EKF", "SVDRRUKF"):
        row: Row = {"filter": name}
        for how, compiled in (("eager", False), ("compiled", True)):
            forward, step = (
                measure(
                    "ours.training", problem, name=name, backward=flag, compiled=compiled
                ).microseconds
                for flag in (False, True)
            )
            row |= {f"{how} step µs": step, f"{how}, in forward passes": step / forward}
        rows.append(row)
    return rows
