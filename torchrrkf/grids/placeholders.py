"""Coordinates that stand for no place, as models write them on the cells that they leave out."""

from collections.abc import Sequence

import numpy as np

FURTHEST_LONGITUDE = 720  # Beyond, a mark such as −999 would wrap to a real place.
NEIGHBOURS = 6  # The distance to the last of so many is the spacing around a point.


def without_marks(lat: np.ndarray, lon: np.ndarray) -> list[np.ndarray]:
    """With NaN for what lies off the Earth, such as −999 or 1e20, unless all of it does."""
    marked = (lat == lon) & (np.abs(lat) > 90)
    for own in (lat, lon):
        marked |= np.abs(own) > FURTHEST_LONGITUDE
    if not marked.any() or marked.all():
        return [lat, lon]
    return [np.where(marked, np.nan, own) for own in (lat, lon)]


def may_be_placeholder(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Where both coordinates hold the same likely mark. (0, 0) is also a real place."""
    found = np.asarray(first == second)
    equal = first[found]
    found[found] = (equal == 0) | (equal == -1) | (equal <= -99) | (equal >= 999)
    return found


def out_of_line(
    columns: Sequence[np.ndarray], suspect: np.ndarray, period: float | None
) -> np.ndarray:
    """Which `suspect` cells of a curvilinear grid are not where their rows and columns lead.

    The second of the two `columns` has the `period`.
    """
    cells = np.argwhere(suspect)
    own = np.stack([column[suspect] for column in columns], -1)

    def point(offset: np.ndarray) -> np.ndarray:
        inside = ((cells + offset >= 0) & (cells + offset < suspect.shape)).all(-1)
        at = tuple(((cells + offset) % suspect.shape).T)
        found = np.stack([column[at] for column in columns], -1)
        return np.where((inside & ~suspect[at])[:, None], found, np.nan)

    def short(offsets: np.ndarray) -> np.ndarray:
        if period:
            offsets[:, 1] -= period * np.round(offsets[:, 1] / period)
        return offsets

    miss = np.full(len(cells), np.nan)  # in steps of the grid
    for way in np.array([[0, 1], [0, -1], [1, 0], [-1, 0]]):
        step, before = short(own - point(way)), short(point(way) - point(2 * way))
        with np.errstate(all="ignore"):
            miss = np.fmin(miss, np.hypot(*(step - before).T) / np.hypot(*before.T))
    _, same, counts = np.unique(own[:, 0], return_inverse=True, return_counts=True)
    return np.where(counts[same] > 1, ~(miss <= 1.5), miss > 4)


def isolated(points: np.ndarray, suspect: np.ndarray) -> np.ndarray:
    """Which `suspect` ones of a list of `points` lie far from the rest, for the spacing there."""
    from scipy.spatial import KDTree

    rest = points[~suspect & np.isfinite(points).all(-1)]
    if len(rest) <= NEIGHBOURS:  # Too few have no spacing, and can only share their place.
        return np.full(suspect.sum(), not len(rest) and not np.ptp(points[suspect], axis=0).any())
    tree = KDTree(rest, balanced_tree=False, compact_nodes=False)
    apart, nearest = tree.query(points[suspect])
    return np.asarray(apart > 4 * tree.query(rest[nearest], [NEIGHBOURS + 1])[0][:, 0])
