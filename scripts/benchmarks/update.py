"""The section on `torchrrkf update`, run as a user runs it, on files in a temporary folder."""

import os
import socket
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

import netCDF4
import numpy as np
import pandas as pd

from benchmarks.speed import Row

MEMBERS = 20
# A child inherits the peak memory of its parent, so a small one stands between.
WATCHER = """import resource, subprocess, sys
subprocess.run(sys.argv[1:], stdout=subprocess.DEVNULL, check=True)
used = resource.getrusage(resource.RUSAGE_CHILDREN)
print(used.ru_utime + used.ru_stime, used.ru_maxrss * (1 if sys.platform == "darwin" else 1024))
"""


class Case(NamedTuple):
    shape: tuple[int, ...]  # levels, if any; latitudes; longitudes
    observations: int
    half_width: float
    processes: tuple[int, ...] = (1,)


CASES = (
    Case((20, 200, 250), 5000, 300),
    Case((20, 200, 250), 1_000_000, 30),
    Case((20, 625, 800), 5000, 300, (1, 2)),
    Case((2500, 4000), 5000, 100),
)


def write_members(folder: Path, shape: tuple[int, ...], count: int = MEMBERS) -> list[Path]:
    """In single precision, over 120° by 300°, with a strip of land."""
    ends = {"depth": (5, 2000), "lat": (-60, 60), "lon": (0, 300)}
    dims, random = list(ends)[-len(shape) :], np.random.default_rng(0)
    paths = [folder / f"member{number:02}.nc" for number in range(count)]
    for path in paths:
        with netCDF4.Dataset(path, "w") as file:
            for dim, length in zip(dims, shape, strict=True):
                file.createDimension(dim, length)
                file.createVariable(dim, "f8", dim)[:] = np.linspace(*ends[dim], length)
            values = random.random(shape, np.float32) + np.float32(14.5 + random.normal())
            values[..., : shape[-1] // 50] = np.nan
            file.createVariable("temp", "f4", dims)[:] = values
    return paths


def write_observations(path: Path, count: int, layered: bool) -> None:
    random = np.random.default_rng(1)
    table = pd.DataFrame(
        random.uniform([-60, 0, 5], [60, 300, 2000], (count, 3)), columns=["lat", "lon", "depth"]
    )
    table = table.assign(value=random.normal(15, 0.5, count), error=0.5)
    table.drop(columns=[] if layered else "depth").to_xarray().to_netcdf(path)


def timed(arguments: list[object], count: int) -> Row:
    """`count` processes of one thread each, with the variables that torchrun gives them."""
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        port = unused.getsockname()[1]
    shared = os.environ | {f"{name}_NUM_THREADS": "1" for name in ("OMP", "MKL", "OPENBLAS")}
    shared |= {"WORLD_SIZE": str(count), "MASTER_ADDR": "127.0.0.1", "MASTER_PORT": str(port)}
    shared |= {"GLOO_SOCKET_IFNAME": "lo" if sys.platform == "linux" else "lo0"}
    command = [sys.executable, "-c", WATCHER, sys.executable, "-m", "torchrrkf", "update"]
    start = time.perf_counter()
    children = [
        subprocess.Popen(
            [*command, *map(str, arguments)], env=shared | {"RANK": str(n)}, stdout=subprocess.PIPE
        )
        for n in range(count)
    ]
    said = [child.communicate()[0].split() for child in children]
    if any(child.returncode for child in children):
        raise RuntimeError("the update failed")
    busy, peak = np.array(said, float).T
    seconds = time.perf_counter() - start
    return {
        "s": seconds,
        "processor s": float(busy.sum()),
        "peak GB, each": float(peak.max()) / 1e9,
    }


def update(device: str) -> list[Row]:
    """`torchrrkf update` of 20 members, start and figure included; a process has one thread."""
    rows = []
    for case in CASES:
        with tempfile.TemporaryDirectory() as name:
            folder = Path(name)
            paths = write_members(folder, case.shape)
            write_observations(table := folder / "obs.nc", case.observations, len(case.shape) > 2)
            given = [*paths, "--observations", table, "--half-width", case.half_width, "--quiet"]
            sizes = {
                "cells": " × ".join(map(str, case.shape)),
                "observations": case.observations,
                "half-width, km": case.half_width,
            }
            for count in case.processes:
                timing = timed([*given, "--out", folder / f"new{count}"], count)
                rows.append(sizes | {"processes": count} | timing)
    return rows
