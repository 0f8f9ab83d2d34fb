"""Plots of a twin run, drawn from its result file."""

import math
import textwrap
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch
import xarray as xr
from matplotlib.figure import Figure

from torchrrkf.io.atomic import atomic_write
from torchrrkf.io.maps import plain_text
from torchrrkf.twin.maps import draw_maps
from torchrrkf.twin.scores import spread_against_error
from torchrrkf.twin.setup import FREE
from torchrrkf.twin.summary import summarize

_MOST_BARS, _MOST_LINES, _MOST_MAPS = 40, 20, 6
_MOST_STEPS, _MOST_EXPERIMENTS = 500, 256
_STYLE = {
    "axes.formatter.useoffset": False,
    "font.size": 9,
    "figure.constrained_layout.use": True,
}


def draw_plots(result: xr.Dataset, folder: Path) -> None:
    """Write each plot that applies to `result` into `folder`, as PNG."""
    folder.mkdir(exist_ok=True)
    table = summarize(result)
    stride = math.ceil(result.sizes["time"] / _MOST_STEPS)
    shown = result.isel(time=slice(None, None, stride), experiment=slice(_MOST_EXPERIMENTS))
    lines = shown.sel(filter=_best(table, _MOST_LINES))
    with plain_text(_STYLE):
        figures = {
            "summary": _summary(table.loc[_best(table, _MOST_BARS)]),
            "rmse": _against_time(lines),
            "spread": _spread(lines),
        }
        if "rank_histogram" in result:
            figures["ranks"] = _ranks(result["rank_histogram"])
        mapped = _best(table, _MOST_MAPS)
        best = mapped.index(table["rmse"].drop(FREE).sort_values().index[0])
        figures |= draw_maps(result.sel(filter=mapped), [*map(_short, mapped)], best)
        for name, figure in figures.items():
            with atomic_write(folder / f"{name}.png") as temporary:
                figure.savefig(temporary, dpi=120)


def _best(table: pd.DataFrame, count: int) -> list[str]:
    """The labels with the lowest RMSE, and the run without data, in the table's order."""
    kept = {*table["rmse"].drop(FREE).sort_values().index[: count - 1], FREE}
    return [label for label in table.index if label in kept]


def _short(label: str) -> str:
    return label if len(label) <= 60 else f"{label[:30]}…{label[-29:]}"


def _line_style(position: int, label: str) -> dict[str, Any]:
    style = {"color": f"C{position % 10}", "linestyle": "-" if position < 10 else "--"}
    if label == FREE:
        style = {"color": "black", "linestyle": ":"}
    return {**style, "label": _short(label), "linewidth": 1.1}


def _logarithmic(axes: Any, which: str, values: np.ndarray) -> None:
    """Use a logarithmic axis where the values span more than a factor of five."""
    positive = values[np.isfinite(values) & (values > 0)]
    if positive.size and positive.max() > 5 * positive.min():
        axes.set(**{f"{which}scale": "log"})
        axis = getattr(axes, f"{which}axis")
        axis.set_major_formatter("{x:g}")
        narrow = positive.max() < 100 * positive.min()
        axis.set_minor_formatter(lambda x, _: f"{x:g}" if narrow and f"{x:e}"[0] in "25" else "")


def _summary(table: pd.DataFrame) -> Figure:
    figure = Figure(figsize=(8, 1.4 + 0.28 * len(table)))
    axes, rows = figure.subplots(), np.arange(len(table))
    margin = 2 * table["rmse_error"].fillna(0)
    axes.errorbar(table["rmse"], rows, xerr=margin, fmt="o", label="RMSE ± 2 standard errors")
    spread = table["spread"].where(table["spread"] > 0)
    axes.plot(spread, rows, "x", label="spread")
    names = [
        _short(label) + (f" ({failed} failed)" if failed else "")
        for label, failed in table["failed"].items()
    ]
    axes.set_yticks(rows, names)
    axes.set_ylim(len(table) - 0.5, -0.5)
    _logarithmic(axes, "x", np.concatenate([table["rmse"], spread]))
    axes.grid(alpha=0.3)
    figure.legend(loc="outside upper right", ncols=2, frameon=False)
    return figure


def _against_time(result: xr.Dataset) -> Figure:
    names = [name for name in ("rmse", "retained_variance") if name in result]
    figure = Figure(figsize=(10, 1.5 + 3 * len(names)))
    panels = figure.subplots(len(names), sharex=True, squeeze=False)[:, 0]
    for axes, name in zip(panels, names, strict=True):
        means = np.stack([row.to_pandas().mean() for row in result[name]])
        for position, label in enumerate(result["filter"].values):
            axes.plot(result["time"], means[position], **_line_style(position, label))
        axes.axvspan(0, result.attrs["burn_in"], color="0.93", zorder=0)
        axes.set_ylabel({"rmse": "RMSE"}.get(name, "retained variance"))
        axes.margins(x=0)
        _logarithmic(axes, "y", means)
    panels[0].set_title("Mean over experiments; the burn-in is shaded")
    panels[-1].set_xlabel("step")
    figure.legend(handles=panels[0].lines, loc="outside right upper", frameon=False)
    return figure


def _spread(result: xr.Dataset) -> Figure:
    figure = Figure(figsize=(9, 4.5))
    axes = figure.subplots()
    scored = result.isel(time=result["time"].values >= result.attrs["burn_in"])
    points = [np.empty((2, 0))]
    for position, label in enumerate(result["filter"].values):
        if label != FREE:
            spread, error = (
                torch.tensor(scored[name][position].values) for name in ("spread", "rmse")
            )
            points.append(torch.stack(spread_against_error(spread, error)).numpy())
            axes.plot(*points[-1], marker=".", **_line_style(position, label))
    values = np.concatenate(points, 1)
    if np.isfinite(values).any():
        ends = [np.nanmin(values), np.nanmax(values)]
        axes.plot(ends, ends, color="0.6", linewidth=0.8, label="calibrated", zorder=0)
    for which in "xy":
        _logarithmic(axes, which, values)
    axes.set(xlabel="spread", ylabel="RMSE", title="Steps in ten bins of spread")
    figure.legend(loc="outside right upper", frameon=False)
    return figure


def _ranks(histograms: xr.DataArray) -> Figure:
    histograms = histograms.dropna("filter", how="all")[:_MOST_LINES]
    columns = min(max(len(histograms), 1), 3)
    rows = max(math.ceil(len(histograms) / columns), 1)
    figure = Figure(figsize=(3.4 * columns, 0.4 + 2.4 * rows))
    for position, histogram in enumerate(histograms):
        shares = histogram.dropna("rank").values
        axes = figure.add_subplot(rows, columns, position + 1)
        axes.stairs(shares, np.arange(len(shares) + 1) - 0.5, fill=True)
        axes.axhline(1 / len(shares), color="black", linewidth=0.8)
        axes.set_title(textwrap.fill(_short(histogram["filter"].item()), 36), fontsize=9)
    figure.supxlabel("members below the truth")
    figure.supylabel("share of cases")
    return figure
