"""One analysis of an ensemble on disk, from the files that are read to those that are written."""

import os
import sys
import warnings
from collections.abc import Iterable, Mapping, Sequence
from contextlib import nullcontext
from pathlib import Path
from typing import Any

import pandas as pd

from torchrrkf.assimilation.on_members.ensemble import MemberFiles
from torchrrkf.assimilation.on_members.job import Job
from torchrrkf.assimilation.on_members.options import Options, own_transform
from torchrrkf.assimilation.on_members.progress import Progress
from torchrrkf.assimilation.on_members.report import Report
from torchrrkf.io import TableFormat
from torchrrkf.runtime.processes import Processes
from torchrrkf.steps.analysis.transform import EnsembleTransform

_Path = str | os.PathLike[str]


def update(
    members: _Path | Iterable[_Path],
    observations: pd.DataFrame | _Path | Iterable[_Path],
    out: _Path,
    *,
    half_width: float,
    vertical_half_width: float | None = None,
    noise_std: float | None = None,
    inflation: float = 1.0,
    reject: float | None = None,
    bounds: Mapping[str, Sequence[Any]] | None = None,
    variable: str | None = None,
    only: Sequence[str] = (),
    skip: Sequence[str] = (),
    grid: _Path | None = None,
    land: float | None = None,
    period: Mapping[str, float] | None = None,
    record: int | None = None,
    member_axis: str | None = None,
    table_format: TableFormat | None = None,
    plot: bool = True,
    tile_size: int | None = None,
    progress: bool = False,
    shared: bool = True,
    transform: EnsembleTransform | None = None,
    seed: int = 0,
) -> Report:
    """One LETKF analysis (Hunt, Kostelich and Szunyogh 2007) of an ensemble in NetCDF or Zarr.

    It works tile by tile. After a kill, the same call goes on from the tiles that were finished.

    Args:
        members: A file or store for each, or one with an axis of members. They are never changed.
        observations: A table, or files of one: `lat` and `lon` (or `x` and `y`), `value`, and as
            needed `error` (a standard deviation), `variable` and `depth`.
        out: The folder for the new files, which differ from the old only in the updated cells.
        half_width: Of the Gaspari–Cohn taper, in km. On a plane whose axes state no unit of length,
            in the axes' unit.
        vertical_half_width: In the unit of the vertical axis. None means no vertical taper.
        noise_std: The error of the observations that have none of their own.
        inflation: Multiplies the members' departures from their mean afterwards, where data reach.
        reject: Leave out observations over this many standard deviations from their forecast.
        bounds: The least and the greatest value by field, such as {"salt": (0, None)}.
        variable: The field that is observed, where no column says so.
        only: The fields to update; by default all that differ between members.
        skip: Fields to leave as they are.
        grid: A file or store with the coordinates, if the members lack them.
        land: A value that marks land where every member holds it, besides NaN and fill values.
        period: On a plane, the length after which an axis wraps, such as {"x": 40}.
        record: Which time to update, if the files hold several; -1 is the last.
        member_axis: The name of the members' axis, if it is an unusual one.
        table_format: Settles what the table's file leaves open.
        plot: Whether to draw update.png in `out`.
        tile_size: The states of one member in a tile. By default a tile takes about 0.2 GB.
        progress: Whether to show on standard error how far it is.
        shared: Whether processes that torchrun or srun started share the work. They must then all
            make the same call, and all get the report.
        transform: A `steps.EnsembleTransform` in place of the symmetric root, as in `LETKF`. A copy
            of it runs in float64 and evaluation mode, without gradients. One that rotates changes
            every cell that has any spread.
        seed: Fixes the transform's perturbations and rotation, whatever the tiles and processes.
            Give each cycle another.

    Returns:
        The `Report`: innovations before and after, and what was left out and why.
    """
    options = Options(
        half_width=half_width,
        vertical_half_width=vertical_half_width,
        noise_std=noise_std,
        inflation=inflation,
        reject=reject,
        bounds=bounds or {},
        variable=variable,
        only=only,
        skip=skip,
        land=land,
        period=period or {},
        record=record,
        member_axis=member_axis,
        tile_size=tile_size,
        transform=own_transform(transform),
        seed=seed,
    )
    processes = Processes(alone=not shared)
    speaks = processes.rank == 0
    with nullcontext() if speaks else warnings.catch_warnings(action="ignore"):
        shown = Progress(sys.stderr if progress and speaks else None)
        ensemble = MemberFiles(_paths(members), member_axis, processes, shown)
        source = observations if isinstance(observations, pd.DataFrame) else _paths(observations)
        form = table_format or TableFormat()
        return Job(ensemble, source, form, _paths(grid or []), Path(out), options).run(plot)


def _paths(given: _Path | Iterable[_Path]) -> list[Path]:
    return [Path(given)] if isinstance(given, str | os.PathLike) else [Path(path) for path in given]
