"""One axis of a grid, and the two cells around a place on it."""

from typing import Any, NamedTuple

import numpy as np

from torchrrkf.systems.settings import as_tensor

LEAST_WEIGHT = 1e-6  # Less than this on unmasked cells is round-off in a place on land.


class Stencil(NamedTuple):
    """For each place, the cells around it and their weights, which are all zero outside."""

    cells: np.ndarray  # (places, corners)
    weights: np.ndarray


def renormalized(weights: np.ndarray, unmasked: np.ndarray) -> np.ndarray:
    """`weights` (..., corners) over what is `unmasked`, which is true, false or a share.

    They sum to 1, or are all zero on land.
    """
    kept = weights * unmasked
    total = np.einsum("...k->...", kept)[..., None]
    total[total <= LEAST_WEIGHT] = np.inf
    return np.asarray(np.divide(kept, total, out=kept))


def is_beyond_floor(shares: np.ndarray, unmasked: np.ndarray) -> np.ndarray:
    """Whether a place is nearer to a level without any `unmasked` weight than to one with some.

    Both are (..., levels). A cell ends halfway to the next, so the place lies in the ground.
    """
    return np.asarray(((shares > 0.5 + LEAST_WEIGHT) & (unmasked <= LEAST_WEIGHT)).any(-1))


def as_array(values: Any, name: str) -> np.ndarray:
    """A copy in float64."""
    return as_tensor(values, name).detach().cpu().double().numpy().copy()


def shortest(offsets: np.ndarray, period: float | None) -> np.ndarray:
    """The offsets, taken the short way round."""
    return offsets - period * np.round(offsets / period) if period else offsets


class Axis:
    """Rising or falling values. With a `period` the last cell is followed by the first.

    A longitude has the period 360, but wraps only if its values fill the circle.

    With `as_cells` the values are the centres of cells, in degrees. They may be in any order and
    convention, and may repeat. They go all the way round, unless one gap stands out; then a place
    up to half a cell beyond an edge takes the edge's value.
    """

    def __init__(
        self,
        name: str,
        values: Any,
        period: float | None = None,
        longitude: bool = False,
        *,
        as_cells: bool = False,
    ) -> None:
        self.names = self.dims = (name,)
        self.values = line = as_array(values, f"axis {name!r}")
        if line.ndim != 1 or not line.size or not np.isfinite(line).all():
            raise ValueError(
                f"axis {name!r} must be a list of finite numbers, but has shape {line.shape}"
                + ("; Grid.from_xarray takes curvilinear grids" if line.ndim > 1 else "")
                + ("" if np.isfinite(line).all() else " and holds NaN or infinity")
            )
        self.shape, self.period = line.shape, 360.0 if longitude or as_cells else period
        self._as_cells = as_cells
        self._hole: int | None = None  # the gap that lies outside, on an axis that is closed
        if as_cells:
            self._sort_on_circle()
        else:
            unwraps = longitude and not _monotonic(line)
            self._sort(np.unwrap(line, period=360) if unwraps else line, period is not None)

    def _sort(self, line: np.ndarray, periodic: bool) -> None:
        if not _monotonic(line):
            signs = np.sign(np.diff(line))
            turn = int(np.argmax((signs != signs[0]) | (signs == 0)))
            raise ValueError(
                f"axis {self.names[0]!r} must rise or fall throughout, but {self.values[turn]:g} "
                f"is followed by {self.values[turn + 1]:g}"
            )
        self._cells = np.argsort(line)
        self._knots = line[self._cells]
        gaps = np.diff(self._knots)
        # A place on the edge stays inside if either number has been through single precision.
        self._slack = min(2e-7 * np.abs(line).max(), 1e-3 * gaps.min(initial=np.inf))
        if self.period:
            self._close(gaps, always=periodic)

    def _sort_on_circle(self) -> None:
        knots, cells = np.unique(_on_circle(self.values), return_index=True)
        self._knots, self._cells = np.append(knots, knots[0] + 360), np.append(cells, cells[0])
        self._slack, gaps = 0.0, np.diff(self._knots)
        self._above, self._below = gaps / 2, np.roll(gaps, 1) / 2  # how far each cell reaches
        widest, after = int(gaps.argmax()), (gaps.argmax() + 1) % len(gaps)
        if len(gaps) == 1:
            self._hole, self._above[0], self._below[0] = 0, 0.5, 0.5
        elif gaps[widest] > 1.5 * max(gaps[widest - 1], gaps[after]):
            self._hole = widest
            self._above[widest], self._below[after] = self._below[widest], self._above[after]

    def _close(self, gaps: np.ndarray, always: bool) -> None:
        assert self.period
        rest = self.period - (self._knots[-1] - self._knots[0])
        if rest < -self._slack and always:
            raise ValueError(
                f"axis {self.names[0]!r} spans {self.period - rest:g}, which is more than its "
                f"period of {self.period:g}"
            )
        if rest > self._slack and (always or rest <= 1.5 * gaps.max(initial=0)):
            self._knots = np.append(self._knots, self._knots[0] + self.period)
            self._cells = np.append(self._cells, self._cells[0])
            # A region across the date line, with sorted longitudes, has its outside in the middle.
            others = np.append(np.sort(gaps)[:-1], rest)
            if not always and gaps.max() > max(90, 3 * others.max()):
                self._hole = int(gaps.argmax())

    def columns(self) -> list[np.ndarray]:
        return [self.values]

    def widths(self) -> np.ndarray:
        """Of the cell around each value, on an axis that is taken `as_cells`."""
        return (self._below + self._above)[np.searchsorted(self._knots, _on_circle(self.values))]

    def locate(self, places: np.ndarray) -> Stencil:
        """Linear interpolation to `places` (count, 1)."""
        knots, place, slack = self._knots, places[:, 0], self._slack
        place = _on_circle(place) if self._as_cells else place
        if self.period:
            start = knots[0] - slack
            place = place - self.period * np.floor((place - start) / self.period)
        inside = (place >= knots[0] - slack) & (place <= knots[-1] + slack)
        if len(knots) == 1:
            return Stencil(np.zeros((len(place), 1), int), inside[:, None] * 1.0)
        low = (np.searchsorted(knots, place, "right") - 1).clip(0, len(knots) - 2)
        past, gap = place - knots[low], knots[low + 1] - knots[low]
        share = (past / gap).clip(0, 1)
        if (hole := self._hole) is not None:
            reach = (slack, slack)
            if self._as_cells:
                reach = (self._above[hole], self._below[(hole + 1) % len(self._below)])
                share = np.where(low == hole, past > reach[0], share)
            inside &= (low != hole) | (past <= reach[0]) | (gap - past <= reach[1])
        weights = np.stack([1 - share, share], -1) * inside[:, None]
        return Stencil(self._cells[low[:, None] + np.arange(2)], weights)


def _on_circle(degrees: np.ndarray) -> np.ndarray:
    return np.round(degrees, 6) % 360


def _monotonic(line: np.ndarray) -> bool:
    return bool((np.diff(line) > 0).all() or (np.diff(line) < 0).all())
