"""A table of readings, as a filter takes them."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchrrkf import warnings
from torchrrkf.grids.geometry import LATITUDES, LONGITUDES, named
from torchrrkf.grids.grid import Grid
from torchrrkf.grids.sensors import Sensors
from torchrrkf.observations.times import nearest_steps
from torchrrkf.systems.covariances import Diagonal
from torchrrkf.systems.time_varying import TimeVarying


@dataclass(frozen=True)
class Observations:
    """Readings on a grid, sorted into steps.

    Attributes:
        values: (T, p), the filter's `y`. NaN pads the steps that have fewer readings.
        operator: The system's `observation`.
        errors: (T, p), standard deviations; NaN for padding, or where none is known.
        rows: (T, p), the position in the table of each value, or -1.
        left_out: How many rows were not used, by reason.
    """

    values: Tensor
    operator: Sensors
    errors: Tensor
    rows: Tensor
    left_out: dict[str, int]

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
            warn: Whether to warn, once, of the rows that are left out although they have a value.
        """
        if not hasattr(table, "columns"):
            raise TypeError(f"table must be a pandas DataFrame, not {type(table).__name__}")
        if noise_std is not None and not 0 < noise_std < math.inf:
            raise ValueError(f"noise_std must be positive, not {noise_std!r}")
        values = _numbers(table, "value")
        places = np.stack([_numbers(table, _column_of(table, grid, a)) for a in grid.axes], -1)
        places[~np.isfinite(places).all(-1)] = np.nan
        errors = _numbers(table, "error") if "error" in table else np.full(len(table), np.nan)
        errors[np.isnan(errors)] = noise_std or np.nan
        steps, count = np.zeros(len(table), int), 1
        if times is not None:
            steps, count = nearest_steps(_column(table, "time"), times, tolerance), np.size(times)
        names, unknown = _variables(table, grid, variable)
        found = grid.footprints(np.where(unknown[:, None], np.nan, places), names)
        stated = ~np.isnan(errors).all()
        faults = {
            "no value": ~np.isfinite(values),
            "no time": steps == -1,
            "no place": np.isnan(places[:, 0]),
            "unknown variable": unknown,
            "outside the times": steps == -2,
            "outside the grid": found.outside,
            "on land": found.on_land,
            "no positive error": stated & ~((errors > 0) & (errors < np.inf)),
        }
        used, left_out = np.ones(len(table), bool), {}
        for reason, faulty in faults.items():
            if (used & faulty).any():
                left_out[reason], used = int((used & faulty).sum()), used & ~faulty
        summary = ", ".join(f"{number} {reason}" for reason, number in left_out.items())
        if not used.any():
            raise ValueError(f"no row of the table can be used: {summary or 'it is empty'}")
        if warn and left_out.keys() - {"no value"}:
            warnings.warn(
                f"of {len(table)} rows, these are left out: {summary}",
                warnings.QualityControlWarning,
            )

        kinds = np.zeros(len(table)) if names is None else np.unique(names, return_inverse=True)[1]
        rows, fixed = _arranged(np.flatnonzero(used), steps, np.c_[places, kinds], count)
        sites = rows.max(0) if fixed else rows
        operator = grid.sensors(
            np.where(sites[..., None] < 0, np.nan, places[sites]),
            None if names is None else names[sites],
        )
        y, std = (torch.from_numpy(np.where(rows < 0, np.nan, v[rows])) for v in (values, errors))
        return cls(y, operator, std, torch.from_numpy(rows), left_out)


def _arranged(
    used: np.ndarray, steps: np.ndarray, sites: np.ndarray, count: int
) -> tuple[np.ndarray, bool]:
    """The rows (T, p), and whether each column is one sensor that stays where it is."""
    used = used[np.argsort(steps[used], kind="stable")]
    steps = steps[used]
    slots = np.arange(len(used)) - np.searchsorted(steps, steps)
    _, first, site = np.unique(sites[used], axis=0, return_index=True, return_inverse=True)
    site, width = first.argsort().argsort()[site.ravel()], slots.max() + 1
    fixed = len(first) == width and len(np.unique(steps * width + site)) == len(used)
    rows = np.full((count, width), -1)
    rows[steps, site if fixed else slots] = used
    return rows, bool(fixed) or count == 1


def _column(table: Any, name: str) -> Any:
    if name not in table:
        raise ValueError(f"the table has no column {name!r}, only {list(table.columns)}")
    return table[name]


def _numbers(table: Any, name: str) -> np.ndarray:
    column = _column(table, name)
    try:
        return np.array(column.to_numpy(float, na_value=np.nan))
    except (TypeError, ValueError) as error:
        raise ValueError(f"the column {name!r} must hold numbers: {error}") from None


def _column_of(table: Any, grid: Grid, axis: str) -> str:
    usual = dict(zip(grid.geometry.sphere or (), (LATITUDES, LONGITUDES), strict=False))
    spellings = usual.get(axis, (axis.lower(),))
    return axis if axis in table else named(map(str, table.columns), spellings) or axis


def _variables(table: Any, grid: Grid, default: str | None) -> tuple[np.ndarray | None, np.ndarray]:
    """Each row's variable, and whether the grid lacks it."""
    unknown = np.zeros(len(table), bool)
    if "variable" not in table or table["variable"].isna().all():
        return None if default is None else np.full(len(table), default), unknown
    column = table["variable"].astype(object)
    names = column.where(column.notna(), default or "").to_numpy().astype(str)
    if grid.variables is not None:
        return names, ~np.isin(names, grid.variables)
    if default is None and len(np.unique(names)) > 1:
        raise ValueError(
            f"the table holds {', '.join(np.unique(names))}, but the grid has one field: say which "
            "it is with `variable`"
        )
    return None, unknown if default is None else names != default
