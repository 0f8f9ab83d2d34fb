"""Runs a trained filter beside the best LETKF of a sweep, on experiments that neither has seen.

usage: python scripts/learn_against_sweep.py CHECKPOINT CASE ...

The checkpoint is that of `torchrrkf fit --config learn_filter`, or of `learn_ocean` for `ocean`.
The sweep runs on the validation experiments, and the comparison on the test's.
"""

import argparse
import functools
import itertools
import time
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor

import torchrrkf as rk
from torchrrkf.filters import Filter
from torchrrkf.training import Window, from_config, load_filter

MOST_POINTS = 49  # of a grid


class Case(NamedTuple):
    config: str
    overrides: dict[str, Any]
    half_width: float  # with the inflation, the middle of the sweep's first grid
    inflation: float
    stride: int = 1
    rotations: tuple[bool, ...] = (True, False)


FEWER = {"data.validation_experiments": 2, "data.test_experiments": 16}
AS_IN_QG = {"data.steps": 300, "data.burn_in": 50, "data.validation_experiments": 2}
CASES = {
    "as_trained": Case("learn_filter", {}, 2.4, 1.05),
    "400_states": Case("learn_filter", {"define.size": 400} | FEWER, 2.4, 1.05),
    "20_members": Case("learn_filter", {"define.members": 20}, 4.0, 1.03),
    "ocean": Case("learn_ocean", AS_IN_QG, 0.09, 1.022, stride=4, rotations=(True,)),
}


@torch.no_grad()
def scores(filt: Filter, windows: Iterable[Window]) -> tuple[Tensor, Tensor]:
    """Each experiment's RMSE and spread, as means over the scored cycles; NaN if it failed."""
    state, errors, spreads = None, [], []
    for window in windows:
        estimate = filt(window.observations, state=state, experiment_ids=window.experiment_ids)
        state, scored = estimate.state, slice(window.burn_in, None)
        errors.append((estimate.mean[:, scored] - window.states).square().mean(-1).sqrt())
        spreads.append(estimate.variance[:, scored].mean(-1).sqrt())
    return torch.cat(errors, -1).mean(-1), torch.cat(spreads, -1).mean(-1)


def with_error(values: Tensor) -> str:
    values = values[values.isfinite()]  # Failures are counted apart.
    return f"{values.mean():.3f} ± {values.std() / len(values) ** 0.5:.3f}"


def best_of_sweep(case: Case, trained: Filter, windows: list[Window]) -> Filter:
    """Sweeps the half-width and the inflation, for each of the case's `rotations`."""

    def letkf(rotate: bool, row: int, column: int) -> Filter:
        return rk.filters.LETKF(
            trained.system,
            members=trained.propagation.members,
            localization=rk.GaspariCohn(case.half_width * 1.25**row),
            inflation=1 + (case.inflation - 1) * 1.5**column,
            rotate=rotate,
            stride=case.stride,
        )

    def label(rotate: bool, row: int, column: int) -> str:
        width, inflation = case.half_width * 1.25**row, 1 + (case.inflation - 1) * 1.5**column
        return f"half-width {width:.3g}, inflation {inflation:.3f}, rotate {rotate}"

    @functools.cache
    def error(*point: Any) -> float:
        found = scores(letkf(*point), windows)[0].mean().nan_to_num(torch.inf).item()
        print(f"    {label(*point)}: RMSE {found:.3f}", flush=True)
        return found

    bests = [(each, *inner_minimum(functools.partial(error, each))) for each in case.rotations]
    best = min(bests, key=lambda point: error(*point))
    print(f"  best of {error.cache_info().currsize}: {label(*best)}")
    return letkf(*best)


def inner_minimum(error: Callable[[int, int], float]) -> tuple[int, int]:
    """Widens a 3 × 3 grid until its best point has all eight neighbours."""
    grid, best = set(), (0, 0)
    while not grid >= (around := set(itertools.product(*[(k - 1, k, k + 1) for k in best]))):
        grid |= around
        if len(grid) > MOST_POINTS:
            raise SystemExit("the sweep has no minimum near its start")
        best = min(sorted(grid), key=lambda point: error(*point))
    return best


def compare(name: str, checkpoint: Path) -> None:
    case = CASES[name]
    learner, data = from_config(case.config, case.overrides | {"data.window": 50})
    trained = load_filter(checkpoint, learner.filter)
    print(name)
    swept = best_of_sweep(case, trained, list(data.val_dataloader()))
    windows, errors = list(data.test_dataloader()), []
    for label, filt in (("learned", trained), ("LETKF", swept)):
        began = time.process_time()
        error, spread = scores(filt, windows)
        errors.append(error)
        print(
            f"  {label:<8} RMSE {with_error(error)}, spread {spread.nanmean():.3f}, their ratio "
            f"{spread.nanmean() / error.nanmean():.2f}, {int(error.isnan().sum())} of {len(error)} "
            f"failed, {time.process_time() - began:.1f} s of CPU",
            flush=True,
        )
    print(
        f"  the learned filter is better by {with_error(errors[1] - errors[0])} where both finish"
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("checkpoint", type=Path)
    parser.add_argument("cases", nargs="+", choices=CASES)
    arguments = parser.parse_args()
    for chosen in arguments.cases:
        compare(chosen, arguments.checkpoint)
