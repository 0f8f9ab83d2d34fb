"""Write results as NetCDF or CSV: atomically, with a version, and with names kept as text."""

import os
import re

import pandas as pd
import xarray as xr

from torchrrkf.io.atomic import atomic_write

VERSION = 1
VERSION_NAME = "torchrrkf_format"


def check_version(version: object, path: str | os.PathLike[str]) -> None:
    """Refuse a result that a later torchrrkf wrote."""
    if str(version) not in map(str, range(1, VERSION + 1)):
        raise ValueError(
            f"{path} has format version {str(version)[:20]}, and this torchrrkf reads up to "
            f"{VERSION}. Upgrade torchrrkf."
        )


def write_netcdf(dataset: xr.Dataset, path: str | os.PathLike[str]) -> None:
    """Write `dataset` with the format's version as a global attribute."""
    encoding = {
        name: {**coordinate.encoding, "_FillValue": None}  # CF allows no gaps in an axis
        for name, coordinate in dataset.coords.items()
        if name in dataset.dims
    }
    with atomic_write(path) as temporary:
        versioned = dataset.assign_attrs({VERSION_NAME: VERSION})
        versioned.to_netcdf(temporary, engine="netcdf4", encoding=encoding)


def write_csv(table: pd.DataFrame, path: str | os.PathLike[str]) -> None:
    """Write `table` in UTF-8, with the format's version as its last column."""
    table = table.rename(columns=_inert).assign(**{VERSION_NAME: VERSION})
    for name in table.columns:
        if not pd.api.types.is_numeric_dtype(table[name]):
            table[name] = table[name].astype("category").map(_inert)
    with atomic_write(path) as temporary:
        table.to_csv(temporary, index=False, float_format="%.9g", lineterminator="\n")


def _inert(text: str) -> str:
    """Put an apostrophe wherever a spreadsheet could see the start of a formula.

    One that splits at semicolons or tabs starts a cell after those too.
    """
    return re.sub(r"(^|[;\t\r\n])(?=[\s\"]*[-=+@])", r"\1'", text)
