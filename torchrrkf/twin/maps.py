"""Maps of a twin run on a grid."""

import textwrap
from typing import NamedTuple

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from torchrrkf.grids.grid import Grid
from torchrrkf.io.maps import colour_scale, draw_map, finite

_MOST_ROWS = 12


class Chart(NamedTuple):
    """Where the states are drawn."""

    states: np.ndarray  # (fields, rows, columns): the state in each cell, or -1
    x: np.ndarray  # (rows, columns)
    y: np.ndarray
    names: tuple[str, str]  # of x and y


def chart_of_grid(grid: Grid) -> Chart | None:
    """A grid's first level, if it has three axes; None if it has one."""
    names = list(grid.geometry.sphere or grid.axes)
    if len(names) > 2:
        names = [name for name in names if name != grid.vertical][-2:]
    if len(names) < 2:
        return None
    y, x = names[::-1] if names[0].lower() == "x" else names
    shown = {dim for part in grid.geometry.parts if {x, y} & {*part.names} for dim in part.dims}
    cells = np.arange(np.prod(grid.shape)).reshape(grid.shape)
    cells = np.atleast_2d(cells[tuple(slice(None) if dim in shown else 0 for dim in grid.dims)])
    states = grid.unflatten(np.arange(grid.size), fill=-1).long().numpy()
    places = grid.geometry.places(cells)
    if grid.geometry.sphere and len(cells) > 1 and np.isfinite(places[x]).all():
        places[x] = np.unwrap(np.unwrap(places[x], period=360, axis=0), period=360, axis=1)
    return Chart(states.reshape(len(grid.names), -1)[:, cells], places[x], places[y], (x, y))


def _chart(result: xr.Dataset) -> Chart | None:
    if "map_state" in result:
        x, y = result["map_x"], result["map_y"]
        return Chart(result["map_state"].values, x.values, y.values, (x.long_name, y.long_name))
    if "grid" not in result.attrs:
        return None
    fields, width, height = result.attrs["grid"]
    states = np.arange(fields * width * height).reshape(fields, width, height).swapaxes(1, 2)
    y, x = np.mgrid[:height, :width]
    return Chart(states, x, y, ("", ""))


def draw_maps(result: xr.Dataset, titles: list[str], best: int) -> dict[str, Figure]:
    """By name. `titles` has one for each filter, and number `best` is drawn beside the truth."""
    chart = _chart(result)
    if chart is None:
        return {}
    fields = [textwrap.shorten(name, 60) for name in result["field"].values[:_MOST_ROWS]]

    def of_filters(name: str, kind: str) -> list[_Column]:
        # The run without data comes last, and on a shared scale would hide the others' errors.
        columns = [_Column(*pair, kind) for pair in zip(titles, result[name].values, strict=True)]
        return [*columns[:-1], columns[-1]._replace(apart=True)]

    figures = {
        "error_maps": (of_filters("state_rmse", "size"), "RMS error after the burn-in"),
        "residual_maps": (of_filters("residual", "difference"), "Last mean − truth, experiment 0"),
    }
    if "last_truth" in result:
        truth, residual = result["last_truth"].values, result["residual"].values[best]
        columns = [
            _Column("truth", truth, "value"),
            _Column("estimate", truth + residual, "value"),
            _Column("error", residual, "difference"),
            _Column("spread", result["last_std"].values[best], "size"),
        ]
        figures["maps"] = (columns, f"{titles[best]} at the last step, experiment 0")
    return {name: _figure(chart, fields, *contents) for name, contents in figures.items()}


class _Column(NamedTuple):
    title: str
    values: np.ndarray  # (n,)
    kind: str  # as `colour_scale` takes it; the columns of a kind share their colours
    apart: bool = False


def _figure(chart: Chart, fields: list[str], columns: list[_Column], title: str) -> Figure:
    kinds = list(dict.fromkeys((column.kind, column.apart) for column in columns))
    stretch = float(
        np.clip((np.ptp(finite(chart.y)) or 1) / (np.ptp(finite(chart.x)) or 1), 0.3, 1.5)
    )
    width = 0.6 + 0.8 * len(kinds) + 2.3 / stretch**0.5 * len(columns)
    figure = Figure(figsize=(width, 1 + 2.1 * stretch**0.5 * len(fields)))
    panels = figure.subplots(len(fields), len(columns), squeeze=False, sharex=True, sharey=True)
    for name, states, row in zip(fields, chart.states, panels, strict=False):
        for kind, apart in kinds:
            chosen = [k for k, c in enumerate(columns) if (c.kind, c.apart) == (kind, apart)]
            pictures = [np.where(states < 0, np.nan, columns[k].values[states]) for k in chosen]
            colours = colour_scale(np.array(pictures), kind, tail=0.005)
            if kind == "value" and colours["cmap"] == "viridis":  # unlike the spread beside it
                colours["cmap"] = "cividis"
            for axes, picture in zip(row[chosen], pictures, strict=True):
                image = draw_map(axes, chart.x, chart.y, picture, colours)
            figure.colorbar(image, ax=row[chosen])
        row[0].set_ylabel(f"{name}\n{chart.names[1]}".strip())
    for top, bottom, column in zip(panels[0], panels[-1], columns, strict=True):
        top.set_title(textwrap.fill(column.title, 22), fontsize=9)
        bottom.set_xlabel(chart.names[0])
        bottom.locator_params("x", nbins=3)
    figure.suptitle(title)
    return figure
