"""DAPPER on the ocean, with the Fortran model that it ships, built here in a temporary folder.

Importing `dapper.mods.QG` would write into DAPPER's installation and run 4,700 cycles, so this
calls the Fortran directly.
"""

import ctypes
import io
import subprocess
import tempfile
from collections.abc import Callable
from contextlib import redirect_stdout
from functools import cache, partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from benchmarks.harness import CPUS, Run

SHAPE, VARIANCE, INFLATION, RADIUS = (129, 129), 4.0, 1.04, 10
_SOURCES = ("utils", "parameters", "helmholtz", "calc", "qgflux", "qgstep", "interface")
_FLAGS = ("-Ofast", "-march=native", "-funroll-loops", "-flto=auto", "-fno-semantic-interposition")
_NAMELIST = """&parameters dtout=5.0, dt=1.25, RKB=0, RKH=0, RKH2=2e-12, F=1600, R=1e-5,
scheme='rk4', tend=0, verbose=0, rstart=0, restartfname='', outfname='' /
"""
_STRING = 1024  # the length of the Fortran's file names


class Ocean(NamedTuple):
    """Members one cycle before the first data."""

    members: np.ndarray  # (N, n)
    states: np.ndarray  # (T, n)
    observed: np.ndarray  # (T, p): which states
    y: np.ndarray  # (T, p)
    device: str


def load_dapper() -> Any:
    """DAPPER, silent, and keeping no statistic but the error."""
    with redirect_stdout(io.StringIO()):  # Its warning about live plots would land in the tables.
        import dapper
    import dapper.da_methods
    import dapper.mods
    import dapper.tools.localization
    import dapper.tools.multiproc
    import dapper.tools.progressbar

    dapper.tools.progressbar.disable_progbar = True
    dapper.rc.comps["error_only"] = True
    dapper.rc.field_summaries = ["rms"]
    return dapper


def _built(dapper: Any) -> tempfile.TemporaryDirectory:
    folder = tempfile.TemporaryDirectory()
    sources = [dapper.rc.dirs.dapper / "mods" / "QG" / "f90" / f"{name}.f90" for name in _SOURCES]
    command = ["gfortran", *_FLAGS, "-shared", "-fPIC", *sources, "-o", "qg.so"]
    subprocess.run(command, cwd=folder.name, check=True)
    Path(folder.name, "parameters").write_text(_NAMELIST)
    return folder


@cache
def _routine(folder: str) -> Any:
    return ctypes.CDLL(f"{folder}/qg.so")["__interface_mod_MOD_step"]


def _step(folder: str, member: np.ndarray) -> np.ndarray:
    psi, name = member.copy(), f"{folder}/parameters".encode().ljust(_STRING)
    time, length = ctypes.byref(ctypes.c_double(0)), ctypes.c_size_t(_STRING)
    _routine(folder)(time, ctypes.c_void_p(psi.ctypes.data), name, length)
    return psi


def _on_all_cores(dapper: Any, work: Callable[[Callable], np.ndarray]) -> Run:
    """Runs `work(model)`. DAPPER's analyses get the same pool of processes as the model."""
    folder = _built(dapper)

    def run() -> np.ndarray:
        pool, step = dapper.tools.multiproc.Pool(len(CPUS)), partial(_step, folder.name)
        try:
            return work(lambda members, *_: np.array(pool.map(step, members, chunksize=1)))
        finally:
            pool.clear()

    return run


def forecast(ocean: Ocean) -> Run:
    """The model alone."""

    def work(model: Callable) -> np.ndarray:
        return np.array([[model(ocean.members).std() for _ in range(5)]])

    return _on_all_cores(load_dapper(), work)


def _nearby(sensors: np.ndarray, radius: float, tag: str, block: np.ndarray) -> Any:
    from dapper.tools.localization import inds_and_coeffs

    rows, columns = np.divmod(block[:, None], SHAPE[1])
    distances = np.sqrt((rows - sensors[0]) ** 2 + (columns - sensors[1]) ** 2)
    return inds_and_coeffs(distances.mean(0), radius, tag=tag)


def letkf(ocean: Ocean) -> Run:
    """2×2 cells at once, as in DAPPER's own settings.

    Those send 40 MB of distances to the processes at each cycle. This gives the same taper, but
    lets each process work out the distances that it needs.
    """
    dapper = load_dapper()
    mods, localization = dapper.mods, dapper.tools.localization
    (count, size), steps = ocean.members.shape, len(ocean.y)
    blocks = localization.rectangular_partitioning(SHAPE, (2, 2))
    noise = mods.GaussRV(C=VARIANCE, M=ocean.y.shape[1])

    @cache
    def sensors(step: int) -> Any:
        observed = ocean.observed[step]

        def localizer(radius: float, direction: str, tag: str) -> Any:
            places = np.array(np.divmod(observed, SHAPE[1]))
            return blocks, partial(_nearby, places, radius, tag)

        return mods.Operator(len(observed), lambda x: x[..., observed], noise, localizer=localizer)

    def work(model: Callable) -> np.ndarray:
        system = mods.HiddenMarkovModel(
            {"M": size, "model": model, "noise": 0},
            {"time_dependent": sensors},
            mods.Chronology(5.0, dko=1, Ko=steps - 1, BurnIn=0),
            mods.RV(size, func=lambda _: ocean.members.copy()),
        )
        method = dapper.da_methods.LETKF(count, RADIUS, infl=INFLATION, rot=True, mp=len(CPUS))
        truth = np.concatenate([ocean.states[:1], ocean.states])  # The first is not scored.
        method.assimilate(system, truth, ocean.y, liveplots=False)
        return np.asarray(method.stats.err.rms.a)[None]

    return _on_all_cores(dapper, work)
