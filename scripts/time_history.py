"""The CPU time and memory of analyses from a history, on made-up fields of several sizes."""

import resource
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import numpy as np
import pandas as pd
import xarray as xr
from scipy.ndimage import gaussian_filter
from scipy.signal import lfilter

from torchrrkf.assimilation import Settings, assimilate

CASES = {
    "2,500 cells and 300 records, then 100 steps at 60 sites": {},
    "ten times the cells": {"side": 158},
    "ten times the records": {"records": 3000},
    "ten times the steps": {"steps": 1000},
    "ten times the sites": {"sites": 600},
    "60 sites that move at every step": {"moving": True},
    "600 sites that move at every step": {"sites": 600, "moving": True},
}


def made_up(
    side: int = 50, records: int = 300, steps: int = 100, sites: int = 60, moving: bool = False
) -> tuple[xr.DataArray, xr.DataArray]:
    """The observations and the history of persistent eddies of two sizes."""
    rng = np.random.default_rng(0)
    values = np.zeros((records + steps, side, side))
    for width in (side / 8, side / 25):
        eddies = gaussian_filter(rng.normal(size=values.shape), (0, width, width), mode="wrap")
        values += lfilter([0.6], [1, -0.8], eddies / eddies.std(), axis=0)
    coords = {"time": pd.date_range("2000-01-01", periods=len(values))}
    coords |= {"lat": np.linspace(-10, 10, side), "lon": np.linspace(0, 20, side)}
    field = xr.DataArray(values, coords, name="h")
    order = rng.random((steps if moving else 1, side**2)).argsort(1).reshape(-1, side, side)
    noise = np.where(order < sites, rng.normal(0, 0.2, (steps, side, side)), np.nan)
    return field[records:] + noise, field[:records]


def cost(case: str, rank: int | None) -> str:
    """Of one analysis, without the start-up."""

    def peak() -> float:
        unit = 1 if sys.platform == "darwin" else 1024
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e6

    before = peak()
    observations, history = made_up(**CASES[case])
    start = time.process_time()
    assimilate(observations, history, Settings(rank=rank))
    return f"{time.process_time() - start:.1f} s, {peak() - before:,.0f} MB"


if __name__ == "__main__":
    print("| input | by default | `--rank 40` |\n| --- | --- | --- |")
    # A process for each, since the peak of memory never falls.
    with ProcessPoolExecutor(1, get_context("spawn"), max_tasks_per_child=1) as pool:
        for name in CASES:
            costs = [pool.submit(cost, name, rank).result() for rank in (None, 40)]
            print(f"| {name} | {' | '.join(costs)} |", flush=True)
