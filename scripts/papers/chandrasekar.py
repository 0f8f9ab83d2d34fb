"""Chandrasekar, Kim, Bernstein and Ridley (2008): reduced-rank unscented Kalman filters."""

from typing import Any

import numpy as np
import pandas as pd
import torch
import xarray as xr

import torchrrkf as rk
from papers.report import Report, mean_square
from torchrrkf.experiments import build, load_config, summarize

_STEPS = 600
_RANKS = (5, 15, 25, 55, 60, 95)
_ADVECTION_NOISES = [0.005, 0.05, 0.5, 1.0, 5.0, 50.0]
_LORENZ_NOISES = [0.001, 0.01, 0.1, 10.0, 100.0]
_REDUCED = ("CDRRUKF", "SVDRRUKF")


def reproduce(report: Report) -> None:
    _advection(report)
    _lorenz96(report)


def _exact_error(name: str, assumed: dict[str, Any] | None = None, **options: Any) -> np.ndarray:
    """`(..., steps)`: the true MSE of a filter whose system differs from the truth's by `assumed`.

    On a linear system the gains do not depend on the data, so the true covariance can be pushed
    through them, and nothing is sampled.
    """
    config = load_config("advection")
    truth: rk.System = build(config, "system")
    entry = {"class_path": name, "init_args": options, "system": assumed or {}}
    filt = build({"system": config["system"], "filter": entry}, "filter")
    eye = torch.eye(truth.size, dtype=torch.float64)
    sensors, count = truth.observation(eye), truth.observation(eye).shape[-1]
    process = truth.process_noise.root(eye).variance(truth.size).diag()
    noise = truth.observation_noise.root(eye).variance(count)

    def gain(snapshot: Any) -> torch.Tensor:
        return snapshot.factor.mT @ (snapshot.factor @ sensors) / noise

    gains = filt(torch.zeros(_STEPS, count), record={"gain": gain}).records["gain"]
    covariance, errors = truth.prior.covariance.root(eye).variance(truth.size).diag(), []
    for step in gains.unbind(-3):
        covariance = covariance - step @ (sensors.mT @ covariance)
        covariance = covariance - (covariance @ sensors - step * noise) @ step.mT
        errors.append(covariance.diagonal(0, -2, -1).mean(-1))
        covariance = truth.dynamics(truth.dynamics(covariance).mT) + process
    return torch.stack(errors, -1).numpy()


def _steady(errors: np.ndarray) -> np.ndarray:
    """The mean over the last lap of the ring, or infinity where the error still grows."""
    before, last = errors[..., -200:-100].mean(-1), errors[..., -100:].mean(-1)
    return np.where(last < 1.02 * before, last, np.inf)


def _advection(report: Report) -> None:
    result = report.twin("advection")
    optimal = _steady(_exact_error("KF"))
    unscented = _steady(_exact_error("UKF", sigma_scale=0.6))
    unordered = _steady(_exact_error("CDRRUKF", rank=5, sigma_scale=0.6, order=list(range(100))))
    report.say(
        f"Advection, exact steady MSE (inf: still growing after {_STEPS} steps): KF {optimal:.5f}, "
        f"UKF {unscented:.5f}, CDRRUKF at rank 5 in the natural order {unordered:.5f}."
    )
    entries = load_config("advection")["filters"]
    untied = next(entry["system"] for entry in entries if "no ties" in entry.get("label", ""))
    cases = {"true Q": None, "no ties": untied, "Q = I": {"process_noise": 1.0}}
    by_rank = pd.DataFrame(
        {
            f"{name}, {case}": {
                rank: float(_steady(_exact_error(name, assumed, rank=rank, sigma_scale=0.6)))
                for rank in _RANKS
            }
            for name in _REDUCED
            for case, assumed in cases.items()
            if (name, case) != ("CDRRUKF", "no ties")
        }
    )
    report.table("By rank (figures 4 and 5)", by_rank)
    swept = {"process_noise": {"class_path": "numpy.array", "args": [_ADVECTION_NOISES]}}
    by_noise = pd.DataFrame(
        {
            f"{name} rank {rank}": _steady(_exact_error(name, swept, rank=rank, sigma_scale=0.6))
            for name in _REDUCED
            for rank in (5, 15, 25)
        },
        index=_ADVECTION_NOISES,
    )
    report.table("By the a of an assumed Q = a I (figure 6)", by_noise)

    with report.figure("advection", 1, 3) as (in_time, ranks, noises):
        for label in result["filter"].values:
            if label in ("KF", "free") or label.endswith(("true Q rank=5", "ties rank=55")):
                in_time.plot(mean_square(result, label), label=label.replace(" true Q", ""))
        in_time.set(xlabel="step", ylabel="MSE", yscale="log", ylim=(0.01, 3000), title="True Q")
        for axes, table in ((ranks, by_rank), (noises, by_noise)):
            for column in table.columns[np.isfinite(table).any()]:
                axes.plot(table[column], ".-", label=column)
            axes.axhline(float(optimal), color="black", linestyle=":", label="KF")
        ranks.set(xlabel="rank", title="Steady MSE, where finite")
        noises.set(xlabel="a", xscale="log", title="Steady MSE with Q = a I assumed")
        in_time.legend(loc="lower right", fontsize=7)
        ranks.legend(loc="upper left", fontsize=7)
        noises.legend(fontsize=7)


def _lorenz96(report: Report) -> None:
    result = report.twin("lorenz96_two_sensors")
    errors = result["state_rmse"].to_pandas()
    cells = pd.DataFrame({"cell 20": errors[19], "cell 23": errors[22]})
    cells["cells better than free"] = (errors < errors.loc["free"]).sum(axis=1)
    report.table("RMS error at the sensors, and by cell (figures 7 and 11)", cells)

    cases = [(name, rank) for name in _REDUCED for rank in (10, 20)]
    filters = [
        {
            "class_path": name,
            "init_args": {"rank": rank, "sigma_scale": float(rank)},
            "system": {"process_noise": {"sweep": _LORENZ_NOISES}},
            "label": f"rank={rank}",
        }
        for name, rank in cases
    ]
    changes = {"filters": filters, "experiments": 4, "scores.crps": False}
    swept = summarize(report.twin("lorenz96_two_sensors", "assumed_noise", changes))["mse"]
    with report.figure("two_sensors", 1, 2) as (in_time, noises):
        _plot_two_sensors(result, in_time)
        for name, rank in cases:
            rows = swept[swept.index.str.startswith(f"{name} rank={rank}")]
            noises.semilogx(_LORENZ_NOISES, rows, ".-", label=f"{name} rank={rank}")
        noises.axhline(swept["free"], color="black", linestyle=":", label="free")
        noises.set(xlabel="a", title="MSE from 35 s to 50 s with Q = a I assumed")
        noises.legend(loc="center left", bbox_to_anchor=(1, 0.5))


def _plot_two_sensors(result: xr.Dataset, axes: Any) -> None:
    for label in result["filter"].values:
        if label == "free" or ("true Q" in label and "rank=10" not in label):
            curve = mean_square(result, label).coarsen(time=10).mean()
            style = {"color": "black", "linestyle": ":"} if label == "free" else {}
            axes.plot(0.05 * curve["time"], curve, label=label.replace(" true Q", ""), **style)
    axes.set(xlabel="time, s", ylabel="MSE", ylim=(0, 95), title="True Q")
    axes.legend(ncols=2, loc="upper center", fontsize=7)
