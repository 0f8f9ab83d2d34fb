"""The result of an assimilation."""

import os
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from torchrrkf.assimilation.dataset import to_table
from torchrrkf.io.output import write_csv, write_netcdf

NETCDF_SUFFIXES = (".nc", ".nc4")


@dataclass(frozen=True)
class Analysis:
    """An analysis with its uncertainty.

    Args:
        dataset: NAME and NAME_std (time, *places) of each field, and the innovations' statistics
            (time,). Its attributes hold the method and any scores on withheld sites.
        counts: How many observations were read, and what became of them.
        normalized_innovations: (observations used,): observation minus forecast, over its
            expected standard deviation.
        observed: (places,), flattened: whether each was ever observed.
        summary: All this in words, by topic.
        observations: The rows that this run was given, with all their columns, the `error` that
            each was taken to have, and its `status`: "used", or why it was left out.
    """

    dataset: xr.Dataset
    counts: dict[str, int]
    normalized_innovations: np.ndarray
    observed: np.ndarray
    summary: dict[str, str]
    observations: pd.DataFrame | None = field(default=None, repr=False, compare=False)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the analysis. An earlier file is replaced whole or not at all.

        Args:
            path: Ends in .nc for CF NetCDF, or in .csv for one row per step and place.
        """
        check_suffix(path)
        if Path(path).suffix.lower() in NETCDF_SUFFIXES:
            write_netcdf(self.dataset, path, str(self.dataset["is_forecast"].dims[0]))
        else:
            write_csv(to_table(self.dataset), path)

    def plot(self, path: str | os.PathLike[str]) -> None:
        """Draw the last analysis, its uncertainty and the innovations.

        Args:
            path: An image file; its suffix, such as .png or .pdf, sets the format.
        """
        from torchrrkf.assimilation.plots import draw  # matplotlib is slow to load

        draw(self.dataset, self.normalized_innovations, self.observed, path)


def check_suffix(path: str | os.PathLike[str]) -> None:
    if Path(path).suffix.lower() not in (*NETCDF_SUFFIXES, ".csv"):
        raise ValueError(f"cannot tell the format of {path}: end its name with .nc or .csv")
