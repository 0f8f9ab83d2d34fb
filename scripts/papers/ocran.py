"""Ocran (2017), after Solonen, Cui, Hakkarainen and Marzouk (2016): dimension reduction."""

import pandas as pd
import torch

import torchrrkf as rk
from papers.report import Report
from torchrrkf.experiments import build, load_config
from torchrrkf.reduction import principal_components

_SMOOTHING_AND_FORCING = ((7, 10.0), (11, 10.0), (19, 12.0), (37, 14.0), (67, 30.0))


def reproduce(report: Report) -> None:
    _sine(report)
    _smoothness(report)
    _subspace_filters(report)


def _sine(report: Report) -> None:
    errors = {}
    with report.figure("sine", 1, 2, sharey=True) as panels:
        for noise, axes in zip((0.05, 0.15), panels, strict=True):
            changes = {"system.observation_noise": noise**2, "save_states": True}
            result = report.twin("sine", f"sine_{noise}", changes)
            errors[f"noise {noise}"] = result["state_rmse"].isel(state=0).to_pandas()
            first = result.isel(experiment=0, state=0, time=slice(100))
            axes.plot(0.1 * first["time"], first["truth"], color="0.8", linewidth=4, label="sine")
            for label in ("KF no drift", "KF drift", "KF drift smoothed"):
                axes.plot(0.1 * first["time"], first["mean"].sel(filter=label), label=label)
            axes.set(xlabel="time", title=f"Noise {noise}")
        panels[0].legend(loc="lower left")
    report.table("RMS error of the sine's value (figures 2 to 8)", pd.DataFrame(errors))


def _smoothness(report: Report) -> None:
    """Solutions of Lorenz II, and how many modes they need (figures 9 to 14)."""
    table = {}
    with report.figure("lorenz2_modes", 1, 2) as (solutions, spectra):
        for place, (smoothing, forcing) in enumerate(_SMOOTHING_AND_FORCING):
            changes = {"define.model.smoothing": smoothing, "define.model.forcing": forcing}
            climate = build(load_config("lorenz2", changes), "define.climate")
            variances = principal_components(climate).variances
            held = variances.cumsum(0) / variances.sum()
            table[f"J = {smoothing}"] = {
                "modes for 99%": int((held < 0.99).sum()) + 1,
                "held by 20 modes": float(held[19]),
            }
            solutions.plot(climate[-1] + 30 * place)
            spectra.plot(range(1, 81), held[:80], label=f"J = {smoothing}, F = {forcing:.0f}")
        solutions.set(xlabel="point", title="Solutions, 30 apart")
        spectra.set(xlabel="modes", title="Share of the variance held")
        spectra.legend()
    report.table("Principal components of Lorenz II", pd.DataFrame(table).T)


def _subspace_filters(report: Report) -> None:
    result = report.twin("lorenz2", overrides={"save_states": True})
    config = load_config("lorenz2")
    sensors: rk.Select = build(config, "define.sensors")
    last = result.isel(experiment=0, time=-1)
    with report.figure("lorenz2", 1, 2) as (state, in_time):
        state.plot(last["truth"], color="0.8", linewidth=4, label="truth")
        state.plot(last["mean"].sel(filter="SubspaceKF rank=20"), "C1", label="SubspaceKF rank=20")
        seen = sensors(torch.arange(240)).numpy()
        state.plot(seen, last["truth"][seen], "k.", markersize=3, label="sensors")
        state.set(xlabel="point", title="The last step", ymargin=0.2)
        for label in ("EKF", "SubspaceKF rank=20", "free"):
            in_time.semilogy(result["rmse"].sel(filter=label).mean("experiment"), label=label)
        in_time.set(xlabel="cycle", title="RMSE")
        state.legend(loc="lower center", ncols=3)
        in_time.legend()
