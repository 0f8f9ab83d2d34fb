"""Observation operators: which of the model's columns they need, and H(x) from those.

As in JEDI's UFO, the model's side interpolates columns horizontally, and an operator does the rest.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from torchrrkf.grids.axes import LEAST_WEIGHT, Axis, Stencil, is_beyond_floor, renormalized


class ModelColumns(NamedTuple):
    """The levels of one variable that an operator asked for, at the places of its rows.

    Attributes:
        values: (..., rows, levels), interpolated over the unmasked corners; NaN if there is none.
        weights: (rows, levels), the share of the horizontal weight that is on unmasked corners.
    """

    values: np.ndarray
    weights: np.ndarray


class ObservationOperator(ABC):
    """H for some rows of the table. It is made from those rows and the model's geometry."""

    @abstractmethod
    def needs(self) -> Mapping[str, np.ndarray | None]:
        """For each variable the numbers of its levels (rows, levels), or None for all of them.

        A field without levels has the one level 0. The number −1 asks for nothing.
        """

    @abstractmethod
    def predict(self, columns: Mapping[str, ModelColumns], rows: np.ndarray | slice) -> np.ndarray:
        """A new array of H(x), (..., rows), for those of its `rows` that the `columns` are of."""

    def usable(self, weights: Mapping[str, np.ndarray], rows: np.ndarray | slice) -> np.ndarray:
        """From the columns' `weights`, which of these `rows` are not on land."""
        return np.all([(own > LEAST_WEIGHT).any(-1) for own in weights.values()], axis=0)


class Interpolation(ObservationOperator):
    """One variable, linearly between two levels, which count by their unmasked weight.

    That is the multilinear interpolation of `Grid.sensors`, with masked corners left out. A place
    that is nearer to a masked level than to an unmasked one is below the sea floor.

    Args:
        variable: Its name.
        places: (rows,), the finite place of each row on the vertical axis.
        vertical: That axis. Without one, only the number of `places` counts.
    """

    def __init__(self, variable: str, places: np.ndarray, vertical: Axis | None) -> None:
        self.variable, shape = variable, (len(places), 1)
        whole = Stencil(np.broadcast_to(0, shape), np.broadcast_to(1.0, shape))
        levels, shares = vertical.locate(places[:, None]) if vertical else whole
        smallest = np.min_scalar_type(-1 - levels.max(initial=0))
        self._levels = np.where(shares > 0, levels, -1).astype(smallest)
        self._last = shares[:, -1].copy()  # the other level, if there is one, has the rest

    def needs(self) -> Mapping[str, np.ndarray | None]:
        return {self.variable: self._levels}

    def predict(self, columns: Mapping[str, ModelColumns], rows: np.ndarray | slice) -> np.ndarray:
        values, weights = columns[self.variable]
        shares = renormalized(self._shares(rows), weights)
        return np.asarray(np.einsum("...k,...k->...", np.where(shares > 0, values, 0), shares))

    def usable(self, weights: Mapping[str, np.ndarray], rows: np.ndarray | slice) -> np.ndarray:
        shares, own = self._shares(rows), weights[self.variable]
        return np.asarray(renormalized(shares, own).any(-1) & ~is_beyond_floor(shares, own))

    def _shares(self, rows: np.ndarray | slice) -> np.ndarray:
        last = self._last[rows, None]
        return np.hstack([1 - last, last]) if self._levels.shape[1] > 1 else last
