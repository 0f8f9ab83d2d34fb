"""One figure of an update: what it changed, and how the members fit the observations."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import matplotlib
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from torchrrkf.assimilation.on_members.fields import Field
from torchrrkf.assimilation.on_members.levels import has_levels
from torchrrkf.assimilation.on_members.observing import USED

MOST_FIELDS = 3
_MOST_MARKERS = 500
_MOST_CELLS = 400  # along each axis of a map


class Layer(NamedTuple):
    """The row of a field that changed most, on the cells that `thinning` leaves."""

    field: Field
    row: int
    change: np.ndarray  # of the mean
    kept: np.ndarray  # the spread after, over the spread before


def thinning(field: Field) -> dict[str, int]:
    """The step on each axis between the cells that are drawn."""
    sizes = field.surface.sizes
    return {dim: -(-length // _MOST_CELLS ** (3 - len(sizes))) for dim, length in sizes.items()}


def draw(layers: Sequence[Layer], table: pd.DataFrame, path: Path) -> None:
    """For each layer, maps of the change and of the spread, and its variable's innovations."""
    # Names come from users' files, and a dollar sign in one is no formula.
    with matplotlib.rc_context({"text.parse_math": False, "text.usetex": False}):
        figure = Figure(figsize=(13, 0.4 + 3.2 * len(layers)), layout="constrained")
        for (left, middle, right), (field, row, change, kept) in zip(
            figure.subplots(len(layers), 3, squeeze=False), layers, strict=True
        ):
            name, most = field.name[-30:], np.nanmax(np.abs(change), initial=0) or 1
            if has_levels(field) and field.levels is not None:
                name += f" at {field.vertical} {field.levels[row % len(field.levels)]:g}"
            own = table[table["variable"] == field.name]
            style = {"cmap": "RdBu_r", "vmin": -most, "vmax": most}
            _map(left, field, change, field.variable.units, own, style)
            style = {"cmap": "viridis", "vmin": 0, "vmax": np.nanmax(kept, initial=1)}
            _map(middle, field, kept, "", own[:0], style)
            left.set_title(f"{name}: change of the mean")
            middle.set_title("Spread after, over spread before")
            _histogram(right, own[own["status"] == USED], field)
        figure.savefig(path, dpi=100)


def _map(
    axes: Axes,
    field: Field,
    values: np.ndarray,
    unit: str,
    table: pd.DataFrame,
    style: dict[str, Any],
) -> None:
    thin = {dim: slice(None, None, step) for dim, step in thinning(field).items()}
    roles, points = list(field.surface.coordinates), field.surface.points(thin)
    if len(roles) == 1:
        axes.plot(points[:, 0], values, ".-")
        axes.set(xlabel=roles[0], ylabel=unit)
        return
    (north, east), across = points.T, table[roles[1]].to_numpy()
    if roles[1] == "lon":  # Start where the widest gap ends, to keep the region in one piece.
        known = np.unique(east[np.isfinite(east)] % 360)
        gaps = np.diff(known, prepend=known[-1] - 360)
        if np.nanmax(east) - np.nanmin(east) > 361 - gaps.max() and gaps.max() > 30:
            west = known[gaps.argmax()] - gaps.max() / 2
        else:
            west = (np.nanmax(east) + np.nanmin(east)) / 2 - 180
        east, across = ((own - west) % 360 + west for own in (east, across))
    shape = values.shape
    east, north = east.reshape(shape), north.reshape(shape)
    if len(shape) == 2 and min(shape) > 1 and np.isfinite(north + east).all() and _smooth(east):
        image: Any = axes.pcolormesh(_corners(east), _corners(north), values, **style)
    else:
        size = np.clip(2e4 / values.size, 1, 80)
        image = axes.scatter(east, north, size, values, linewidths=0, **style)
    axes.set(xlabel=roles[1], ylabel=roles[0], facecolor="0.8")
    axes.set(xlim=axes.get_xlim(), ylim=axes.get_ylim())
    used, up = (table["status"] == USED).to_numpy(), table[roles[0]].to_numpy()
    for rows, marker, label in ((used, ".", "used"), (~used, "x", "left out")):
        if 0 < rows.sum() <= _MOST_MARKERS:
            axes.scatter(across[rows], up[rows], 14, "black", marker=marker, lw=0.7, label=label)
    if axes.get_legend_handles_labels()[0]:
        axes.legend(loc="lower right", fontsize="x-small", ncols=2)
    axes.figure.colorbar(image, ax=axes, label=unit)


def _smooth(east: np.ndarray) -> bool:
    """Whether no cell is torn across the map."""
    jump = max(np.abs(np.diff(east, axis=axis)).max() for axis in (0, 1))
    return bool(jump <= 0.75 * np.ptp(east))


def _corners(centres: np.ndarray) -> np.ndarray:
    wide = np.pad(centres, 1, "reflect", reflect_type="odd")
    return np.asarray(wide[1:, 1:] + wide[1:, :-1] + wide[:-1, 1:] + wide[:-1, :-1]) / 4


def _histogram(axes: Axes, table: pd.DataFrame, field: Field) -> None:
    if table.empty:
        axes.text(0.5, 0.5, "not observed", ha="center", color="0.4")
        axes.set_axis_off()
        return
    before, after = (table["value"] - table[name] for name in ("forecast", "analysis"))
    most = max(before.abs().max(), after.abs().max()) or 1
    edges = np.linspace(-most, most, int(np.clip(2 * len(table) ** 0.5, 10, 50))).tolist()
    axes.hist(before, edges, color="0.7", label="before")
    axes.hist(after, edges, histtype="step", color="tab:blue", linewidth=2, label="after")
    axes.set(title="Innovations: observation minus mean", xlabel=field.variable.units)
    axes.set_ylabel("observations")
    axes.legend()
