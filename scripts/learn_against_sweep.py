"""Runs a trained filter beside the best LETKF of a sweep, on experiments that neither has seen.

usage: python scripts/learn_against_sweep.py CHECKPOINT CASE ...

The checkpoint is that of `torchrrkf fit --config learn_filter`, or of `learn_ocean` for `ocean`.
The sweep runs on the validation experiments, and the comparison on the test's.
"""

import argparse
import itertools
import time
from collections.abc import Iterable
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


FEWER = {"data.validation_experiments": 2, "data.test_experiments": 16}
AS_IN_QG = {"data.steps": 300, "data.burn_in": 50, "data.validation_experiments": 8}
CASES = {
    "as_trained": Case("learn_filter", {}, 2.4, 1.05),
    "400_states": Case("learn_filter", {"define.size": 400} | FEWER, 2.4, 1.05),
    "20_members": Case("learn_filter", {"define.members": 20}, 4.0, 1.03),
    "ocean": Case("learn_ocean", AS_IN_QG, 0.058, 1.015, stride=4),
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


class Point(NamedTuple):
    """A place in the sweep, in steps from its start."""

    width: int = 0
    inflation: int = 0
    rotate: bool = True

    def neighbours(self) -> set["Point"]:
        """The 3 × 3 grid around it, and itself with the other choice of rotation."""
        steps = itertools.product((-1, 0, 1), repeat=2)
        grid = {Point(self.width + i, self.inflation + j, self.rotate) for i, j in steps}
        return grid | {self._replace(rotate=not self.rotate)}


def best_of_sweep(case: Case, trained: Filter, windows: list[Window]) -> Filter:
    """Widens a grid until its best point has all its neighbours."""

    def settings(point: Point) -> tuple[float, float]:
        return case.half_width * 1.25**point.width, 1 + (case.inflation - 1) * 1.5**point.inflation

    def letkf(point: Point) -> Filter:
        half_width, inflation = settings(point)
        return rk.filters.LETKF(
            trained.system,
            members=trained.propagation.members,
            localization=rk.GaspariCohn(half_width),
            inflation=inflation,
            rotate=point.rotate,
            stride=case.stride,
        )

    def label(point: Point) -> str:
        return "half-width {:.3g}, inflation {:.3f}, rotate {}".format(
            *settings(point), point.rotate
        )

    errors: dict[Point, float] = {}
    best = Point()
    while untried := best.neighbours() - errors.keys():
        if len(errors) > MOST_POINTS:
            raise SystemExit("the sweep has no minimum near its start")
        for point in sorted(untried):
            each = scores(letkf(point), windows)[0]
            errors[point] = each.mean().nan_to_num(torch.inf).item()
            failed = int(each.isnan().sum())
            print(f"    {label(point)}: RMSE {with_error(each)}, {failed} failed", flush=True)
        best = min(errors, key=errors.__getitem__)
    print(f"  best of {len(errors)}: {label(best)}")
    return letkf(best)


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
