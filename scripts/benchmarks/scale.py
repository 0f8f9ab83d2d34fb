"""The sections on large states."""

import itertools
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import torch

import torchrrkf as rk
from benchmarks import other_peers, ours
from benchmarks.harness import CPUS, Run, measure, measure_here
from benchmarks.speed import Row

RANK = 32
LARGE = ("CDRRUKF", "SVDRRUKF", "RRSQRT", "RRTSQRT", "ETKF", "LETKF", "EnSLKF")
_CYCLES, _PRIOR_VARIANCE = 3, 0.1


def _noise_rows(size: int) -> torch.Tensor:
    generator = torch.Generator().manual_seed(1)
    return 0.03 * torch.randn(8, size, generator=generator, dtype=torch.float64)


def large_system(size: int, sensors: int) -> rk.System:
    generator = torch.Generator().manual_seed(0)
    mean = 2 + 3 * torch.randn(size, generator=generator, dtype=torch.float64)
    observation = rk.Select(torch.arange(sensors) * (size // sensors))
    noise, prior = rk.LowRank(_noise_rows(size)), rk.Gaussian(mean, _PRIOR_VARIANCE)
    return rk.System(rk.models.Lorenz96(size), observation, noise, 1.0, prior)


def large(device: str, name: str, size: int, sensors: int) -> Run:
    """Whole cycles. The set-up is ordering, neighbour search, the truth and the first analysis."""
    system = large_system(size, sensors).to(device)
    options: dict = {"rank": RANK} if "RR" in name else {"members": RANK}
    if name == "LETKF":
        options["localization"] = rk.GaspariCohn(7.3)
    if name == "EnSLKF":
        options["injection"] = rk.GaussianBumps(
            system.dynamics.coordinates, np.arange(4) * size / 4, size / 8
        )
    filt, truth = getattr(rk.filters, name)(system, **options), rk.simulate(system, 1 + _CYCLES)
    start = filt(truth.observations[:, :1], record=[]).state

    def error(snapshot: rk.filters.Snapshot) -> torch.Tensor:
        return (snapshot.mean - truth.states[:, 1 + snapshot.index]).square().mean(-1).sqrt()

    def run() -> np.ndarray:
        filt.state = None  # Or the last run's end would count as this one's memory.
        return filt(truth.observations[:, 1:], state=start, record=[error]).error.cpu().numpy()

    return run


def bare_model(device: str, size: int) -> Run:
    """The model alone on `RANK` states, called as a filter calls it."""
    from torchrrkf.runtime.chunks import in_chunks
    from torchrrkf.runtime.pages import reusing_memory

    system = large_system(size, 1).to(device)
    members = system.prior.mean.repeat(RANK, 1)

    @reusing_memory()
    def run() -> np.ndarray:
        images = (in_chunks(system.dynamics, members)[0, 0].item() for _ in range(_CYCLES))
        return np.array([list(images)])

    return run


def numpy_etkf(device: str, size: int, sensors: int) -> Run:
    """The same problem. DAPPER cannot run it, since it forms R⁻¹, of sensors × sensors."""
    system, generator = large_system(size, sensors), np.random.default_rng(0)
    truth, observed = rk.simulate(system, 1 + _CYCLES), slice(None, None, size // sensors)
    states, y = truth.states[0].numpy(), truth.observations[0].numpy()
    noise = _noise_rows(size).numpy()

    def analysed(members: np.ndarray, values: np.ndarray) -> np.ndarray:
        seen = members[:, observed].mean(0)
        rows = members[:, observed] - seen
        roots, vectors = np.linalg.eigh(rows @ rows.T + (RANK - 1) * np.eye(RANK))
        weights = (rows @ (values - seen) @ vectors / roots) @ vectors.T
        transform = weights + vectors * np.sqrt((RANK - 1) / roots) @ vectors.T
        return (transform - transform.mean(1, keepdims=True) + 1 / RANK) @ members

    start = generator.normal(0, _PRIOR_VARIANCE**0.5, (RANK, size))
    start = analysed(start - start.mean(0) + system.prior.mean.numpy(), y[0])

    def run() -> np.ndarray:
        members, errors = start, []
        for state, values in zip(states[1:], y[1:], strict=True):
            forecast = generator.standard_normal((RANK, len(noise))) @ noise

            def advance(member: np.ndarray, out: np.ndarray) -> None:
                out += other_peers.lorenz96(member)

            with ThreadPoolExecutor(len(CPUS)) as pool:
                list(pool.map(advance, members, forecast))
            members = analysed(forecast, values)
            errors.append(np.sqrt(np.mean((members.mean(0) - state) ** 2)))
        return np.array([errors])

    return run


def _tenfold(contender: str, device: str, size: int, **options: str) -> Row:
    """A fresh process for the larger size, whose peak of memory counts."""
    small = measure_here(contender, device, size=size // 10, sensors=size // 100, runs=2, **options)
    big = measure(contender, device, size=size, sensors=size // 10, runs=2, patience=0, **options)
    return {
        f"n = {size // 10:,}": small.microseconds / 1e6,
        f"n = {size:,}": big.microseconds / 1e6,
        "ratio": big.microseconds / small.microseconds,
        "set-up s": big.set_up,
        "RMSE": big.rmse,
        "peak GB": big.peak_bytes / 1e9,
    }


def scale(device: str, size: int = 10**6) -> list[Row]:
    """Lorenz-96, every tenth state observed, rank or members 32, Q of rank 8: seconds per cycle."""
    each = measure_here("scale.bare_model", device, size=size, runs=2).microseconds / 1e6 / RANK
    rows = []
    for name in LARGE:
        row = {"filter": name} | _tenfold("scale.large", device, size, name=name)
        states = 2 * RANK + 1 if "UKF" in name else RANK + ("RR" in name)
        row |= {"GB at most": 1 + 8 * states * 8 * size / 1e9, "ratio at most": 15}
        rows.append(row | {"its states through the bare model": states * each})
    return [*rows, {"filter": "ETKF in plain NumPy"} | _tenfold("scale.numpy_etkf", device, size)]


def truncations(device: str, size: int = 10**5) -> list[Row]:
    """n = 100,000, rank 32, as the sensors grow in number: seconds per cycle."""
    rows = []
    for sensors in (size // 1000, size // 100, size // 10, size):
        timings = {
            name: measure_here("scale.large", device, name=name, size=size, sensors=sensors)
            for name in LARGE[:4]
        }
        rows.append(
            {"sensors": sensors} | {name: t.microseconds / 1e6 for name, t in timings.items()}
        )
    return rows


def noisy_ring(device: str, name: str, size: int, uniform: bool) -> Run:
    """A diagonal Q, whose entries are equal or all different."""
    noise = 0.01 if uniform else rk.Diagonal(torch.linspace(0.005, 0.015, size).double())
    plain = large_system(size, size // 2)
    system = rk.System(plain.dynamics, plain.observation, noise, 1.0, plain.prior).to(device)
    filt, y = getattr(rk.filters, name)(system, rank=20), rk.simulate(system, 12).observations
    start = filt(y[:, :2]).state
    return lambda: filt(y[:, 2:], state=start).variance.mean(-1).cpu().numpy()


def noise(device: str) -> list[Row]:
    """Rank 20 with a diagonal Q, around the most rows that are written out: ms per cycle."""
    rows = []
    for name, uniform in itertools.product(("SVDRRUKF", "RRSQRT"), (True, False)):
        row: Row = {"filter": name, "Q": "q I" if uniform else "any diagonal"}
        for size in (128, 256, 512, 514):
            case = {"name": name, "size": size, "uniform": uniform, "patience": 0.2}
            row[f"n = {size}"] = measure_here("scale.noisy_ring", device, **case).microseconds / 1e3
        rows.append(row)
    return rows


def localization(device: str, cycles: int = 400) -> list[Row]:
    """LETKF with 7 members on the standard test as the ring grows: RMSE of cycles 200 to 400."""
    rows = []
    for size, experiments in ((40, 64), (10_000, 1)):
        problem = ours.simulated(ours.lorenz96_system(size), experiments, cycles, device)
        timing = measure_here("ours.lorenz96", problem, name="LETKF", compiled=False)
        rows.append(
            {
                "n": size,
                "experiments": experiments,
                "RMSE": timing.rmse,
                "µs per state": timing.microseconds / size,
            }
        )
    return rows


def satellite(device: str, cells: int, sensors: int, steps: int, moving: bool) -> Run:
    """LETKF on a sphere with a model that costs nothing. Each run builds the sensors anew."""
    degrees = np.linspace(0, 40, cells)
    grid = rk.Grid({"lat": degrees, "lon": degrees})
    tracks = np.random.default_rng(0).uniform(0, 40, (steps, sensors, 2))
    prior = rk.Gaussian(torch.zeros(grid.size).double(), 1.0)

    def run() -> np.ndarray:
        observation = grid.sensors(tracks if moving else tracks[0])
        system = rk.System(grid.model(torch.sin), observation, None, 1.0, prior).to(device)
        filt = rk.filters.LETKF(system, members=25, localization=rk.GaspariCohn(500))
        return filt(np.zeros((steps, sensors))).mean.square().mean(-1).sqrt()[None].cpu().numpy()

    return run


def moving(device: str) -> list[Row]:
    """LETKF, 25 members, half-width 500 km on 40°×40°, search included: ms per cycle."""
    rows = []
    for cells, sensors, steps in ((8, 20, 200), (64, 300, 10), (64, 2000, 4)):
        sizes = {"cells": cells, "sensors": sensors, "steps": steps}
        still, carried = (
            measure_here("scale.satellite", device, **sizes, moving=moves).microseconds / 1e3
            for moves in (False, True)
        )
        rows.append(sizes | {"fixed": still, "moving": carried, "ratio": carried / still})
    return rows
