"""The ocean of Sakov and Oke (2008) with LETKF, beside DAPPER and its Fortran model."""

import shutil
from functools import partial
from pathlib import Path

import numpy as np
import torch

import torchrrkf as rk
from benchmarks.harness import Run, Timing, measure, measure_here
from benchmarks.ocean_peer import INFLATION, RADIUS, VARIANCE, Ocean
from benchmarks.speed import Row

_MEMBERS, _BURN_IN = 25, 50
_START = Path("runs/benchmark/ocean-start.npy")


def _model(ocean: Ocean, plain: bool) -> torch.nn.Module:
    """`plain` is for a process of its own: it turns the model's C++ off there."""
    if plain:
        rk.models.qg_native.suits = lambda *_: False
    model = rk.models.QG().to(ocean.device)
    model(torch.from_numpy(ocean.states[0]).to(ocean.device))  # builds the kernel
    return model


def ocean_filter(model: torch.nn.Module, ocean: Ocean, **options: int) -> rk.filters.Filter:
    from torchrrkf.runtime.chunks import in_chunks

    prior = rk.Ensemble(in_chunks(model, torch.from_numpy(ocean.members).to(ocean.device)))
    sensors = model.grid.sensors(model.coordinates.points.cpu()[ocean.observed])
    system = rk.System(model, sensors, None, VARIANCE, prior).to(ocean.device)
    taper = rk.GaspariCohn(1.82 * RADIUS / (model.points - 1))
    return rk.filters.LETKF(system, localization=taper, inflation=INFLATION, rotate=True, **options)


def _filtered(
    model: torch.nn.Module, ocean: Ocean, record: list, **options: int
) -> rk.filters.Estimate:
    """A forecast and an analysis for each row of data, and the search for each row's neighbours."""
    return ocean_filter(model, ocean, **options)(ocean.y, record=record)


def letkf(ocean: Ocean, plain: bool, **options: int) -> Run:
    model = _model(ocean, plain)
    _filtered(model, ocean._replace(observed=ocean.observed[:2], y=ocean.y[:2]), [], **options)

    def run() -> np.ndarray:
        means = _filtered(model, ocean, ["mean"], **options).mean.cpu().numpy()
        return np.sqrt(((means - ocean.states) ** 2).mean(-1))[None]

    return run


def forecast(ocean: Ocean, plain: bool) -> Run:
    """The model alone, called as a filter calls it."""
    from torchrrkf.runtime.chunks import in_chunks
    from torchrrkf.runtime.pages import keep_freed_memory

    keep_freed_memory()
    model, members = _model(ocean, plain), torch.from_numpy(ocean.members).to(ocean.device)
    return lambda: np.array([[in_chunks(model, members).std().item() for _ in range(5)]])


def _free_run(model: torch.nn.Module, state: np.ndarray, steps: int) -> np.ndarray:
    states = [torch.from_numpy(state)]
    for _ in range(steps):
        states.append(model(states[-1]))
    return torch.stack(states[1:]).numpy()


def _twin(start: np.ndarray, steps: int, seed: int, device: str) -> Ocean:
    """`start` holds the members, and then the truth."""
    model = rk.models.QG()
    states = _free_run(model, start[-1], steps)
    rows, columns = (model.tracks(steps, seed=seed) * (model.points - 1)).round().long().unbind(-1)
    observed = (rows * model.points + columns).numpy()
    noise = np.random.default_rng(seed).normal(0, VARIANCE**0.5, observed.shape)
    return Ocean(
        start[:-1], states, observed, np.take_along_axis(states, observed, 1) + noise, device
    )


def _spun_up() -> np.ndarray:
    """As in the config `qg`: members and truth from a free run, then the filter's first cycles."""
    if not _START.exists():
        model = rk.models.QG()
        states = [np.zeros(model.size)]
        for steps in (700, *[40] * (_MEMBERS - 1), 300):
            states.append(_free_run(model, states[-1], steps)[-1].copy())
        early = _twin(np.stack(states[1:]), _BURN_IN, 0, "cpu")
        members = _filtered(model, early, ["members"]).records["members"][-1]
        _START.parent.mkdir(parents=True, exist_ok=True)
        np.save(_START, np.concatenate([members.numpy(), early.states[-1:]]))
    return np.load(_START)


def ocean_twin(cycles: int, device: str) -> Ocean:
    return _twin(_spun_up(), cycles, 1, device)


def _row(name: str, cycle: Timing, model: Timing) -> Row:
    return {
        "LETKF": name,
        "RMSE": cycle.rmse,
        "set-up s": cycle.set_up,
        "cycle": cycle.microseconds / 1e6,
        "of which the model": model.microseconds / 1e6,
    }


def ocean(device: str, cycles: int = 12) -> list[Row]:
    """The ocean with LETKF and 25 members, beside DAPPER with its Fortran model: s per cycle."""
    problem, rows = ocean_twin(cycles, device), []
    apart = partial(measure, runs=1, patience=1)
    for plain, stride in ((False, 1), (False, 2), (True, 1)):
        timed = partial(apart if plain else measure_here, problem=problem, plain=plain)
        name = "torchrrkf" + ", stride 2" * (stride == 2) + ", model in PyTorch" * plain
        cycle = timed("ocean.letkf", stride=stride, runs=1 if plain else 2)
        rows.append(_row(name, cycle, timed("ocean.forecast")))
    if shutil.which("gfortran") is None:
        return [*rows, {"LETKF": "DAPPER: skipped, since its model needs gfortran"}]
    model = apart("ocean_peer.forecast", problem, blas_threads=1)
    cycle = apart("ocean_peer.letkf", problem, blas_threads=1)
    peer = _row("DAPPER, 2×2 cells at once", cycle, model)
    rows = [row | {"times faster": peer["cycle"] / row["cycle"]} for row in rows]
    return [rows[0] | {"target": 8}, *rows[1:], peer]
