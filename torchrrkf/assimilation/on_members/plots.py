"""One figure of an update: what it changed, and how the members fit the observations."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from torchrrkf.assimilation.on_members.fields import Field
from torchrrkf.assimilation.on_members.levels import has_levels
from torchrrkf.io.maps import Marks, colour_scale, draw_map, plain_text
from torchrrkf.observations.quality import Status

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MOST_FIELDS = 3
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
    from matplotlib.figure import Figure  # It is slow to load, and an update may draw nothing.

    with plain_text():
        figure = Figure(figsize=(13, 0.4 + 3.2 * len(layers)), layout="constrained")
        for (left, middle, right), (field, row, change, kept) in zip(
            figure.subplots(len(layers), 3, squeeze=False), layers, strict=True
        ):
            name = field.name[-30:]
            if has_levels(field) and field.levels is not None:
                name += f" at {field.vertical} {field.levels[row % len(field.levels)]:g}"
            own = table[table["variable"] == field.name]
            _map(left, field, change, field.variable.units, own, colour_scale(change, "difference"))
            _map(middle, field, kept, "", own[:0], colour_scale(np.append(kept, 1), "size"))
            left.set_title(f"{name}: change of the mean")
            middle.set_title("Spread after, over spread before")
            _histogram(right, own[own["status"] == Status.USED], field)
        figure.savefig(path, dpi=100)


def _map(
    axes: Axes,
    field: Field,
    values: np.ndarray,
    unit: str,
    table: pd.DataFrame,
    colours: dict[str, Any],
) -> None:
    thin = {dim: slice(None, None, step) for dim, step in thinning(field).items()}
    roles, points = list(field.surface.coordinates), field.surface.points(thin)
    if len(roles) == 1:
        axes.plot(points[:, 0], values, ".-")
        axes.set(xlabel=roles[0], ylabel=unit)
        return
    (north, east), used = points.T, (table["status"] == Status.USED).to_numpy()
    up, across = (table[role].to_numpy() for role in roles)
    marks = [
        Marks(across[used], up[used], "used"),
        Marks(across[~used], up[~used], "left out", "x"),
    ]
    image = draw_map(axes, east, north, values, colours, longitude=roles[1] == "lon", marks=marks)
    axes.set(xlabel=roles[1], ylabel=roles[0])
    axes.figure.colorbar(image, ax=axes, label=unit)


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
