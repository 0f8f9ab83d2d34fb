"""The files that one analysis writes, checked before any work is done."""

import os
import re
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import netCDF4
import numpy as np
import pandas as pd
import xarray as xr

from torchrrkf.assimilation.analysis import NETCDF_SUFFIXES, check_suffix
from torchrrkf.assimilation.clock import Clock
from torchrrkf.assimilation.screening import distinct_times
from torchrrkf.io.output import VERSION_NAME
from torchrrkf.io.sources import times_of
from torchrrkf.io.tables.dates import parse_dates
from torchrrkf.observations.table import ObservationTable


@dataclass(frozen=True)
class Outputs:
    """All three names come from the one that the user gave, never from a file's content."""

    analysis: Path
    figure: Path
    restart: Path

    @staticmethod
    def beside(analysis: Path, inputs: list[Path]) -> "Outputs":
        check_suffix(analysis)
        paths = (analysis, analysis.with_suffix(".png"), Path(f"{analysis}.restart"))
        if not analysis.parent.is_dir():
            raise FileNotFoundError(
                f"cannot write {analysis}: there is no folder {analysis.parent}"
            )
        if not os.access(analysis.parent, os.W_OK):
            raise PermissionError(f"cannot write {analysis}: permission denied")
        for path in filter(Path.exists, paths):
            if not path.is_file() or any(map(path.samefile, inputs)):
                raise ValueError(f"cannot write {path}: it is an input or a folder; change --out")
        return Outputs(*paths)

    def refuse_to_shorten(
        self,
        observations: ObservationTable,
        history: pd.DataFrame | xr.DataArray,
        step: str | None,
    ) -> None:
        """Without its restart file, an analysis would be replaced instead of extended."""
        date = re.match(r"\d+-\d\d-\d\d(T[\d:]+)?", self._first_date() or "")
        if not date:
            return
        clock = Clock.of(np.unique(times_of(history)), step)
        began = parse_dates([date[0]], None, clock.dating, lambda _: str(self.analysis))
        if clock.steps(began)[0] < clock.steps(distinct_times(observations, clock)[1]).min():
            raise ValueError(
                f"{self.analysis} begins on {date[0]}, before these observations, and cannot be "
                f"extended without {self.restart}. Give all the observations, or another --out."
            )

    def refuse_to_start_over(self) -> None:
        """As `refuse_to_shorten`, for an analysis that always begins at the same date."""
        if self._first_date():
            raise ValueError(
                f"{self.analysis} cannot be extended without {self.restart}. Give all the "
                "observations without --resume, or another --out."
            )

    def refuse_other_data(self) -> None:
        """An earlier analysis may be replaced, but a slip must not cost someone's data."""
        if self._first_date() is None:
            raise FileExistsError(
                f"{self.analysis} holds data, and is not an earlier analysis. Remove it, or give "
                "another --out."
            )

    def _first_date(self) -> str | None:
        """Of the analysis in the way: "" if there is nothing to read, None if it is other data."""
        with suppress(OSError):
            if self.analysis.suffix.lower() in NETCDF_SUFFIXES:
                with netCDF4.Dataset(self.analysis.resolve()) as file:
                    start = getattr(file, "time_coverage_start", None)
                    return str(start) if start and VERSION_NAME in file.ncattrs() else None
            with self.analysis.open(encoding="utf-8", errors="replace") as table:
                header, row = table.readline(), table.readline()
                return row if VERSION_NAME in header or not row else None
        return ""
