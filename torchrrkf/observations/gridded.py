"""A table of observations, as a filter takes them."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from torchrrkf import warnings
from torchrrkf.grids.geometry import LATITUDES, LONGITUDES, named
from torchrrkf.grids.grid import Grid
from torchrrkf.grids.sensors import Sensors
from torchrrkf.observations.quality import QualityChecks, QualityControl, Status, describe_counts
from torchrrkf.observations.released import as_released
from torchrrkf.observations.table import ObservationTable
from torchrrkf.observations.times import nearest_steps
from torchrrkf.systems.covariances import Diagonal
from torchrrkf.systems.time_varying import TimeVarying

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True)
class Observations:
    """Observations on a grid, sorted into steps.

    Attributes:
        values: (T, p), the filter's `y`. NaN pads the steps that have fewer of them.
        operator: The system's `observation`.
        errors: (T, p), standard deviations; NaN for padding, or where none is known.
        rows: (T, p), the position in the table of each value, or -1.
        left_out: How many rows were not used, by reason.
        table: All the rows and columns that `from_table` was given, with each row's `error` and its
            `status`: "used", or why it was left out.
    """

    values: Tensor
    operator: Sensors
    errors: Tensor
    rows: Tensor
    left_out: dict[str, int]
    table: pd.DataFrame | None = field(default=None, repr=False, compare=False)

    @property
    def noise(self) -> Diagonal | TimeVarying:
        """The system's `observation_noise`."""
        known = ~self.errors.isnan()
        if not known.any():
            raise ValueError("the table has no column `error`: give from_table a noise_std")
        # Any variance serves for padding; the sensor's own keeps the noise constant if it can be.
        variances = self.errors.where(known, self.errors.nan_to_num(0).amax(0)).square()
        if (variances == variances[0]).all():
            return Diagonal(variances[0])
        return TimeVarying(Diagonal(row) for row in variances)

    @classmethod
    def from_table(
        cls,
        table: Any,
        grid: Grid,
        times: Any,
        *,
        variable: str | None = None,
        noise_std: float | None = None,
        tolerance: Any = None,
        warn: bool = True,
    ) -> Observations:
        """Gives each row of a table to the step that is nearest in time.

        Args:
            table: A pandas table, such as `read_table` gives, with the columns `time`, one for each
                of the grid's axes, `value`, and optionally `error` (a standard deviation) and
                `variable`.
            grid: Where the states are.
            times: The rising dates or numbers of the steps; None puts all rows into one step.
            variable: What the rows measure, if no column says so and the grid has several.
            noise_std: The error of the rows that state none.
            tolerance: How far from its step a row may be, such as "3h". By default, half a step.
                A row halfway between two steps goes to the earlier, so the row half a step before
                the first is left to the window before.
            warn: Whether to warn, once, of the rows that are left out although they have a value.
        """
        if not hasattr(table, "columns"):
            raise TypeError(f"table must be a pandas DataFrame, not {type(table).__name__}")
        if noise_std is not None and not 0 < noise_std < math.inf:
            raise ValueError(f"noise_std must be positive, not {noise_std!r}")
        given = ObservationTable.of(table)
        values, errors = given.numbers("value"), given.numbers("error", optional=True)
        places = np.stack([given.numbers(_column_of(table, grid, a)) for a in grid.axes], -1)
        steps, count = np.zeros(len(table)), 1
        if times is not None:
            steps, count = nearest_steps(given.column("time"), times, tolerance), np.size(times)
        names, known = _variables(table, grid, variable)
        checks = QualityChecks(
            axes=range(len(grid.axes)),
            sphere=[list(grid.axes).index(axis) for axis in grid.geometry.sphere or ()],
            variables=known,
            period=(0, count - 1),
            default_error=noise_std,
            keep_untimed=times is None,
            keep_duplicates=True,
            keep_unknown_error=bool(np.isnan(errors).all()),
        )
        columns = {"value": values, "error": errors, "step": steps, "variable": names}
        quality = QualityControl(given, dict(enumerate(places.T)) | columns, checks)
        names = names if grid.variables is not None or known is None else None
        places[~quality.used] = np.nan
        found = grid.footprints(places, names)
        quality.leave_out(Status.OUTSIDE_GRID, found.outside)
        quality.leave_out(Status.ON_LAND, found.on_land)
        quality.require_some()
        if warn and quality.left_out.keys() - {Status.NO_VALUE}:
            warnings.warn(
                f"of {len(table)} rows, these are left out: {describe_counts(quality.left_out)}",
                warnings.QualityControlWarning,
            )

        kinds = np.zeros(len(table)) if names is None else np.unique(names, return_inverse=True)[1]
        rows, fixed = _arranged(np.flatnonzero(quality.used), steps, np.c_[places, kinds], count)
        sites = rows.max(0) if fixed else rows
        operator = grid.sensors(
            np.where(sites[..., None] < 0, np.nan, places[sites]),
            None if names is None else names[sites],
        )
        y, std = (
            torch.from_numpy(np.where(rows < 0, np.nan, own[rows]))
            for own in (values, quality.error)
        )
        left_out = as_released(quality.left_out, "from_table")
        return cls(y, operator, std, torch.from_numpy(rows), left_out, quality.outcome())


def _arranged(
    used: np.ndarray, steps: np.ndarray, sites: np.ndarray, count: int
) -> tuple[np.ndarray, bool]:
    """The rows (T, p), and whether each column is one sensor that stays where it is."""
    used = used[np.argsort(steps[used], kind="stable")]
    steps = steps[used].astype(int)
    slots = np.arange(len(used)) - np.searchsorted(steps, steps)
    _, first, site = np.unique(sites[used], axis=0, return_index=True, return_inverse=True)
    site, width = first.argsort().argsort()[site.ravel()], slots.max() + 1
    fixed = len(first) == width and len(np.unique(steps * width + site)) == len(used)
    rows = np.full((count, width), -1)
    rows[steps, site if fixed else slots] = used
    return rows, bool(fixed) or count == 1


def _column_of(table: Any, grid: Grid, axis: str) -> str:
    usual = dict(zip(grid.geometry.sphere or (), (LATITUDES, LONGITUDES), strict=False))
    spellings = usual.get(axis, (axis.lower(),))
    return axis if axis in table else named(map(str, table.columns), spellings) or axis


def _variables(
    table: Any, grid: Grid, default: str | None
) -> tuple[np.ndarray | None, Sequence[str] | None]:
    """Each row's variable; and those that can be observed, if a row may name another."""
    if "variable" not in table or table["variable"].isna().all():
        return None if default is None else np.full(len(table), default), None
    column = table["variable"].astype(object)
    names = column.where(column.notna(), default or "").to_numpy().astype(str)
    if grid.variables is not None:
        return names, grid.variables
    if default is None and len(np.unique(names)) > 1:
        raise ValueError(
            f"the table holds {', '.join(np.unique(names))}, but the grid has one field: say which "
            "it is with `variable`"
        )
    return names, list(names[:1]) if default is None else [default]
