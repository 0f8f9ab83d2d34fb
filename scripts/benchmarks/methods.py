"""The field's other methods beside DAPPER's, each with the same settings on the same data."""

from collections.abc import Callable, Collection

import numpy as np

from benchmarks import ours
from benchmarks.harness import CPUS, Problem, Timing, workers
from benchmarks.speed import Row

# Cycles in a run: enough to leave the spin-up behind, and few enough for a second or two.
_CYCLES = {"IEnKS": 100, "Var4D": 100, "ParticleFilter": 60}
_COMPARED = 8  # The first experiments, which DAPPER runs too.
_SAME_ACCURACY = 0.1  # The share by which the median experiment's two errors may differ.
# The others gain too little for the time that compiling takes.
_COMPILED = ("DEnKF", "EnKFN", "EAKF", "IEnKS", "Var3D", "Var4D")
_COMPILED_ALONE = ("DEnKF", "EnKFN", "Var3D")


def methods(device: str, experiments: int = 256, cycles: int = 200, jit: bool = True) -> list[Row]:
    """The other methods beside tuned DAPPER, in a batch and alone: µs per experiment and cycle."""
    problems = {}
    for name in ours.METHODS:
        steps = min(cycles, _CYCLES.get(name, cycles))
        problems[name] = ours.simulated(ours.system_for(name), experiments, steps, device)
    compiled, compiled_alone = (_COMPILED, _COMPILED_ALONE) if jit else ((), ())
    with workers(cold=True, runs=2, patience=1) as timed:
        batches = _ours(timed, problems, experiments, compiled)
        singles = _ours(timed, problems, 1, compiled_alone)
    with workers(per_core=True, runs=1, patience=1) as timed:
        peers = _dappers(timed, problems, _COMPARED + -_COMPARED % len(CPUS))
    with workers(blas_threads=1, runs=2, patience=1) as timed:
        peers_alone = _dappers(timed, problems, 1)
    return [
        {"filter": name}
        | _accuracy(batches[name], peers[name])
        | _speed("batch", batches[name], peers[name], name in compiled)
        | {"target": 3 if name == "ParticleFilter" else 20}
        | _speed("alone", singles[name], peers_alone[name], name in compiled_alone)
        for name in problems
    ]


def _ours(
    timed: Callable[..., Timing], problems: dict[str, Problem], count: int, jit: Collection[str]
) -> dict[str, Timing]:
    return {
        name: timed("ours.method", problem.part(slice(count)), name=name, compiled=name in jit)
        for name, problem in problems.items()
    }


def _dappers(
    timed: Callable[..., Timing], problems: dict[str, Problem], count: int
) -> dict[str, Timing]:
    return {
        name: timed("other_peers.dapper", problem.part(slice(count)), name=name, tuned=True)
        for name, problem in problems.items()
    }


def _accuracy(own: Timing, peer: Timing) -> Row:
    """On the experiments that both ran. The median, since either side may lose one truth."""
    errors = own.each[: len(peer.each)]
    same = abs(np.median(errors / peer.each) - 1) <= _SAME_ACCURACY
    return {
        "RMSE": float(np.median(errors)),
        "DAPPER RMSE": float(np.median(peer.each)),
        "same accuracy": "yes" if same else "NO: the times do not compare",
    }


def _speed(way: str, own: Timing, peer: Timing, compiled: bool) -> Row:
    return {
        f"{way}: compile s": own.set_up if compiled else "eager",
        f"{way}: µs": own.microseconds,
        f"{way}: DAPPER µs": peer.microseconds,
        f"{way}: times faster": peer.microseconds / own.microseconds,
    }
