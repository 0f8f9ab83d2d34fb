"""Draw a field as a map. Importing this does not load matplotlib."""

from __future__ import annotations

from collections.abc import Iterable
from contextlib import AbstractContextManager
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from torchrrkf.grids.meshes import Mesh

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_MARKS = 500  # of one kind; more would hide the field


class Marks(NamedTuple):
    """Points to show on a map, with their name in its legend."""

    x: np.ndarray
    y: np.ndarray
    label: str
    marker: str = "o"


def plain_text(style: dict[str, Any] | None = None) -> AbstractContextManager[None]:
    """Figures are drawn and saved in it, since a dollar sign in a user's name is no formula."""
    import matplotlib

    settings: Any = {"text.parse_math": False, "text.usetex": False} | (style or {})
    return matplotlib.rc_context(settings)


def finite(values: np.ndarray) -> np.ndarray:
    """Those that are, or else one zero."""
    return values[np.isfinite(values)] if np.isfinite(values).any() else np.zeros(1)


def colour_scale(values: np.ndarray, kind: str, tail: float = 0.0) -> dict[str, Any]:
    """For a "difference", a "size" or a "value". The share `tail` may lie beyond each end."""
    values = finite(values)
    top, (low, high) = np.quantile(np.abs(values), 1 - tail), np.quantile(values, [tail, 1 - tail])
    if kind == "difference" or (kind == "value" and min(-low, high) > top / 5):
        return {"cmap": "RdBu_r", "vmin": -(top or 1), "vmax": top or 1}
    if kind == "size" or low == high >= 0:  # A dry day's scale must not reach below zero.
        low, high = 0, top or 1
    return {"cmap": "viridis", "vmin": low, "vmax": high}


def draw_map(
    axes: Axes,
    x: np.ndarray,
    y: np.ndarray,
    values: np.ndarray,
    colours: dict[str, Any],
    *,
    longitude: bool = False,
    marks: Iterable[Marks] = (),
) -> Any:
    """Cells where `values` has two axes, and otherwise dots. Returns what a colour bar takes.

    `x` and `y` give each value's place. Where `x` is a `longitude`, a region stays in one piece.
    """
    x, y = x.reshape(values.shape), y.reshape(values.shape)
    if values.ndim == 2:  # A placeholder would drag the corners of the cells around it.
        known = Mesh(("j", "i"), {"y": 1.0 * y, "x": 1.0 * x}, longitude).placed
        y, x = known if np.isfinite(known[0]).any() else (y, x)
    west = _western_edge(x) if longitude else None

    def placed(east: np.ndarray) -> np.ndarray:
        return east if west is None else (east - west) % 360 + west

    if cells := _as_cells(x := placed(x), y, values, longitude):
        image: Any = axes.pcolormesh(*cells, **colours)
    else:
        size = np.clip(2e4 / values.size, 1, 80)
        image = axes.scatter(x, y, size, values, linewidths=0, **colours)
    axes.set_facecolor("0.8")  # land
    if shown := [own for own in marks if 0 < len(own.x) <= _MOST_MARKS]:
        axes.set(xlim=axes.get_xlim(), ylim=axes.get_ylim())
        for east, north, label, marker in shown:
            style: Any = {"mfc": "white", "mec": "black", "mew": 0.7, "markersize": 3.5}
            axes.plot(placed(east), north, marker, label=label, **style)
        # Among many dots, the search for the best place would take seconds.
        axes.legend(loc="best" if cells else "lower right", fontsize="x-small", ncols=2)
    return image


def _western_edge(east: np.ndarray) -> float:
    """The middle of the widest gap, if the longitudes as they are would cut the region."""
    east = finite(east)
    known = np.unique(east % 360)
    gaps = np.diff(known, prepend=known[-1] - 360)
    if np.ptp(east) <= 361 - gaps.max() or gaps.max() <= 30:
        return float(east.max() + east.min()) / 2 - 180
    # Across Greenwich the region runs from negative to positive, and elsewhere within 0 to 360.
    return float(known[gaps.argmax()] - gaps.max() / 2 - 360 * (gaps.argmax() > 0))


def _as_cells(
    x: np.ndarray, y: np.ndarray, values: np.ndarray, longitude: bool
) -> tuple[np.ndarray, ...] | None:
    """The corners' x and y, and the values; None unless they form a mesh that is not torn."""
    if values.ndim != 2 or min(values.shape) < 2 or not np.isfinite(x + y).all():
        return None
    if (x == x[:, :1]).all():
        x, y, values = x.T, y.T, values.T
    if (x == x[:1]).all() and (y == y[:, :1]).all():
        order = np.ix_(np.argsort(y[:, 0]), np.argsort(x[0]))
        x, y, values = x[order], y[order], values[order]
    elif longitude and max(np.abs(np.diff(x, axis=k)).max() for k in (0, 1)) > 0.75 * np.ptp(x):
        return None
    return _corners(x), _corners(y), values


def _corners(centres: np.ndarray) -> np.ndarray:
    wide = np.pad(centres.astype(float), 1, "reflect", reflect_type="odd")
    return np.asarray(wide[1:, 1:] + wide[1:, :-1] + wide[:-1, 1:] + wide[:-1, :-1]) / 4
