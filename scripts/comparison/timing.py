"""Times the benchmark's own contenders on both sides."""

import itertools
import sys
from argparse import Namespace
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
from benchmarks import ours
from benchmarks.harness import peak_bytes
from benchmarks.releases import in_turn, processes
from benchmarks.scale import LARGE, large
from benchmarks.speed import Row, standard


def speed(trees: dict[str, Path], options: Namespace) -> list[Row]:
    """The benchmark's small problems: µs per experiment and cycle, the best of the rounds."""
    batch, single = standard("cpu", options.batch, 40), standard("cpu", 1, 400)
    tracks = ours.simulated(ours.tracks_system(), 10_000 * options.batch // 256, 100, "cpu")
    gaps = np.random.default_rng(0).random((*tracks.y.shape[:2], 1)) < 0.1
    gapped = replace(tracks, y=np.where(gaps, np.nan, tracks.y))
    cases = [(n, f"batch {options.batch}", partial(ours.lorenz96, batch, n)) for n in ours.STANDARD]
    cases += [
        ("ETKF", "one experiment", partial(ours.lorenz96, single, "ETKF")),
        ("KF", "tracks", partial(ours.tracks, tracks)),
        ("KF", "tracks with gaps", partial(ours.tracks, gapped)),
    ]
    chosen = [case for case in cases if case[0] in (options.filters or case[:1])]
    ways = ["eager"] if options.eager else ["eager", "compiled"]
    rows = []
    with processes(trees) as sides:
        for (name, problem, contender), how in itertools.product(chosen, ways):
            print(f"{name}, {problem}, {how}", file=sys.stderr, flush=True)
            prepare = partial(contender, compiled=how == "compiled")
            times = in_turn(sides, prepare, options.rounds or 5)
            rows.append(
                {"filter": name, "problem": problem, "how": how} | compared_times(times, "µs", 1e6)
            )
    return rows


def scale(trees: dict[str, Path], options: Namespace) -> list[Row]:
    """The benchmark's large state: seconds per cycle, the best of the rounds, and peak memory."""
    rows = []
    for name in LARGE:
        if name not in (options.filters or [name]):
            continue
        print(f"{name}, {options.size:,} states", file=sys.stderr, flush=True)
        prepare = partial(large, "cpu", name, options.size, options.size // 10)
        with processes(trees) as sides:  # fresh ones, since a peak never falls
            times = in_turn(sides, prepare, options.rounds or 2)
            peaks = {side: pool.submit(peak_bytes).result() for side, pool in sides.items()}
        rows.append({"filter": name} | compared_times(times, "s", 1) | compared_peaks(peaks))
    return rows


def compared_times(times: dict[str, list[float]], unit: str, factor: float) -> Row:
    """A ratio above 1 means that the checkout is slower. Its range over rounds shows the noise."""
    old, new = map(np.array, times.values())
    return {f"{side} {unit}": factor * min(seconds) for side, seconds in times.items()} | {
        "ratio": float(new.min() / old.min()),
        "by round": f"{(new / old).min():.2f} to {(new / old).max():.2f}",
    }


def compared_peaks(peaks: dict[str, float]) -> Row:
    """Of each side's bytes."""
    old, new = peaks.values()
    return {f"{side} GB": peak / 1e9 for side, peak in peaks.items()} | {"GB ratio": new / old}
