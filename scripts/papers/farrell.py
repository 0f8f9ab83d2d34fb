"""Farrell and Ioannou: state estimation by a reduced-order Kalman filter."""

import math

import pandas as pd
import torch
from torch import Tensor

import torchrrkf as rk
from papers.report import Report
from torchrrkf.experiments import build, load_config, summarize
from torchrrkf.reduction import balanced_truncation

_RANKS = (20, 40, 60)
_SHOWN_STEP = 300  # t = 150, as in the paper


def reproduce(report: Report) -> None:
    model: rk.models.StormTrack = build(load_config("storm_track"), "system.dynamics")
    operator = model.mean_operator()
    eigenvalues = torch.linalg.eigvals(operator)
    growth = eigenvalues.abs().max().log() / model.time_step
    exponent, error = _lyapunov_exponent(model)
    report.say(
        f"The mean operator grows at {growth:.4f}; "
        f"the Lyapunov exponent is {exponent:.4f} ± {error:.4f}."
    )
    _truncation(report, model, operator, eigenvalues)

    table = summarize(report.twin("storm_track"))
    traces = model.size * table[["mse", "mse_error"]]
    report.table(
        "Squared error in the energy norm", traces.assign(ratio=table.mse / table.mse["KF"])
    )
    _fields(report, model)


def _lyapunov_exponent(model: rk.models.StormTrack, blocks: int = 20) -> tuple[float, float]:
    """The mean growth rate over blocks of 500 steps after a first one, and its standard error."""
    generator = torch.Generator().manual_seed(0)
    state, rates = torch.randn(model.size, generator=generator, dtype=torch.float64), []
    for block in torch.arange(500 * (blocks + 1)).split(500):
        state = state / state.norm()
        for step in block:
            state = model(state, step=step)
        rates.append(state.norm().log() / (len(block) * model.time_step))
    kept = torch.stack(rates[1:])
    return float(kept.mean()), float(kept.std()) / math.sqrt(blocks)


def _truncation(
    report: Report, model: rk.models.StormTrack, operator: Tensor, eigenvalues: Tensor
) -> None:
    """The largest error of the reduced resolvent over frequency, against its bounds."""
    # Peaks lie near the least damped modes, which an even grid alone could step over.
    resonant = eigenvalues[eigenvalues.abs().argsort(descending=True)[:40]].angle()
    angles = torch.cat(
        [torch.linspace(0, math.pi, 40, dtype=torch.float64), resonant[resonant > 0]]
    )
    reduced = {rank: balanced_truncation(operator, rank) for rank in _RANKS}
    errors = dict.fromkeys(_RANKS, 0.0)
    for point in (1j * angles).exp():
        full = torch.linalg.inv(point * torch.eye(model.size).double() - operator)
        for rank, small in reduced.items():
            inner = torch.linalg.inv(point * torch.eye(rank).double() - small.operator)
            miss = full - small.basis.mT.to(full) @ inner @ small.dual.to(full)
            errors[rank] = max(errors[rank], float(torch.linalg.matrix_norm(miss, 2)))
    table = pd.DataFrame(
        [
            (small.error_bounds[0], errors[rank], small.error_bounds[1])
            for rank, small in reduced.items()
        ],
        index=_RANKS,
        columns=["lower bound", "error", "upper bound"],
    )
    report.table("Balanced truncation of the mean operator, by order", table)

    with report.figure("storm_track_balancing", 1, 2) as (wind, values):
        times = model.time_step * torch.arange(_SHOWN_STEP)
        heights = model.coordinates.points[:: model.points, 1]
        mesh = wind.pcolormesh(times, heights, model.wind(_SHOWN_STEP).mT)
        wind.set(xlabel="time", ylabel="z", title="Zonal wind")
        wind.figure.colorbar(mesh)
        singular = reduced[_RANKS[0]].hankel_singular_values
        values.semilogy(range(1, 101), singular[:100], label="Hankel singular value")
        for column, marker in zip(table, "^ov", strict=True):
            values.plot(table[column], marker, label=column)
        values.set(xlabel="order", title="Error of the truncation")
        values.legend()


def _fields(report: Report, model: rk.models.StormTrack) -> None:
    changes = {"experiments": 1, "steps": _SHOWN_STEP + 1, "save_states": True}
    changes["filters.BalancedKF.rank"] = 40
    last = report.twin("storm_track", "one_run", changes).isel(experiment=0, time=-1)
    truth = torch.tensor(last["truth"].values)
    fields = {"Truth": model.streamfunction(truth)}
    for mean in last["mean"].drop_sel(filter="free"):
        error = torch.tensor(mean.values) - truth
        fields[f"Error of {mean['filter'].item()}"] = model.streamfunction(error)
    true_limit, *limits = (float(field.abs().max()) for field in fields.values())
    x, z = model.coordinates.points.mT.unflatten(-1, (model.layers, model.points))
    with report.figure("storm_track", 2, 2, sharex=True, sharey=True) as panels:
        for axes, (name, field) in zip(panels, fields.items(), strict=True):
            limit = true_limit if name == "Truth" else max(limits)
            mesh = axes.pcolormesh(x, z, field, vmin=-limit, vmax=limit, cmap="RdBu_r")
            axes.figure.colorbar(mesh)
            axes.set(xlabel="x", ylabel="z", title=name)
            axes.label_outer()
        panels[0].figure.suptitle("Streamfunction at t = 150")
