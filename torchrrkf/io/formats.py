"""Tell a file's format by its content, and name one that is not read."""

import importlib
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

START = 512  # bytes, which tell any format
_AS_TABLE = "save the table as CSV, Parquet or an Excel workbook"
_AS_EITHER = "save a table as CSV or Parquet, and a field as NetCDF"
_UNPACK = "unpack it first"
_NOT_ARRAYS = "it can hold only a table, which read_table reads"
# Each format's first bytes, and what to do where it cannot be read.
_BINARY = {
    "NetCDF or HDF5": (
        rb"\x89HDF|CDF[\x01\x02\x05]",
        "read it with read_grid or read_points, and unpack it first if it is compressed",
    ),
    "Parquet": (rb"PAR1\x15", _NOT_ARRAYS),
    "an older Office file": (rb"\xd0\xcf\x11\xe0", _NOT_ARRAYS),
    "a workbook or a zip archive": (rb"PK(\x03\x04|\x05\x06)", f"{_UNPACK}, or use read_table"),
    "compressed with gzip": (rb"\x1f\x8b", _UNPACK),
    "compressed with bzip2": (rb"BZh[1-9](1AY&SY|\x17rE8P)", _UNPACK),
    "compressed with xz": (rb"\xfd7zXZ", _UNPACK),
    "compressed with Zstandard": (rb"\x28\xb5\x2f\xfd", _UNPACK),
    "compressed with LZ4": (rb"\x04\x22\x4d\x18", _UNPACK),
    "compressed with compress (.Z)": (rb"\x1f\x9d", _UNPACK),
    "a 7z archive": (rb"7z\xbc\xaf", _UNPACK),
    "a RAR archive": (rb"Rar!\x1a", _UNPACK),
    "a tar archive": (rb".{257}ustar(\x00|  \x00)", _UNPACK),
    "HDF4": (rb"\x0e\x03\x13\x01", "convert it to NetCDF, as with `h4tonccf`"),
    "Feather (Arrow)": (rb"ARROW1\0|FEA1\0|\xff\xff\xff\xff..\0\0\x10\0", _AS_TABLE),
    "Avro": (rb"Obj\x01", _AS_TABLE),
    "ORC": (rb"ORC[\x00-\x08\x0a\x11].*\0", _AS_TABLE),
    "a GeoPackage (SQLite)": (rb"SQLite format 3\0.{52}GP", _AS_TABLE),
    "an SQLite database": (rb"SQLite format 3\0", _AS_TABLE),
    "a DuckDB database": (rb".{8}DUCK.\0", _AS_TABLE),
    "a MATLAB file": (rb"MATLAB \d\.\d MAT-file", _AS_EITHER),
    "a NumPy array (npy)": (rb"\x93NUMPY", _AS_EITHER),
    "a Python pickle": (rb"\x80[\x02-\x05]", _AS_EITHER),
    "an R data file": (rb"RD[AX][23]\n|X\n\0\0\0[\x02\x03]", _AS_EITHER),
    "a Stata file": (rb"<stata_dta>|[\x71-\x73][\x01\x02]\x01\0", _AS_TABLE),
    "an SPSS file": (rb"\$FL[23]@", _AS_TABLE),
    "a shapefile": (rb"\0\0\x27\x0a\0", _AS_TABLE),
    "a dBase table (dbf), as of a shapefile": (rb"\x03.[\x01-\x0c][\x01-\x1f]...\0", _AS_TABLE),
    "a PDF document": (rb"%PDF-", _AS_TABLE),
    "a TIFF or GeoTIFF image": (rb"II[*+]\0|MM\0[*+]", "convert it, as with `gdal_translate`"),
    "a PNG image": (rb"\x89PNG", _AS_EITHER),
    "a JPEG image": (rb"\xff\xd8\xff", _AS_EITHER),
    "a GIF image": (rb"GIF8[79]a", _AS_EITHER),
    "a WebP image": (rb"RIFF....WEBP", _AS_EITHER),
    "a BMP image": (rb"BM....\0\0\0\0", _AS_EITHER),
    "FITS": (rb"SIMPLE  = ", _AS_EITHER),
    # A bulletin's heading may come first. Text that mentions GRIB holds no control bytes.
    "GRIB": (
        rb"(?=.*[\x00-\x08]).{0,252}GRIB",
        "convert it to NetCDF with `cdo -f nc4 copy IN.grib OUT.nc`, or with "
        "`grib_to_netcdf -o OUT.nc IN.grib` of ecCodes",
    ),
    "BUFR": (rb"(?=.*[\x00-\x08]).{0,252}BUFR", "write its reports as a table, as with `pdbufr`"),
}
# How each begins and ends. A table may have a line of JSON or a tag above its header.
_TEXTUAL = {
    "GeoJSON": (r'\{.*"type"\s*:\s*"Feature', "}"),
    "JSON": (r'\{\s*["}]|\[\s*([\[{]\s*)*["\d\]-]', "}]"),
    "HTML": (r"(?i)(<[?!].*)?<(!doctype html|html|head|body|table|div)\b", ">"),
    "XML": (r"<[?!]?[\w-]", ">"),
    "RTF": (r"\{\\rtf", "}"),
    "CDL, the text form of NetCDF": (r"netcdf \S+ \{", "}"),
    "an ESRI ASCII grid": (r"(?i)ncols\s+\d+\s+nrows", ""),
    "a DART observation sequence": (r"obs_sequence\s", ""),
}


def binary_format(start: bytes) -> str | None:
    """The name of the format whose files begin so."""
    return next((name for name, own in _BINARY.items() if re.match(own[0], start, re.S)), None)


def refuse_binary(start: bytes, name: object) -> None:
    """Refuse a file that begins as a known binary format does, by that format's name."""
    if found := binary_format(start):
        raise ValueError(f"{name} is {found}: {_BINARY[found][1]}")


def refuse_textual(start: str, end: str, name: object) -> None:
    """Refuse text that is no table but, say, JSON, by that format's name."""
    if "</pre>" in end.lower():  # A saved page may hold a table as plain text.
        return
    for found, (pattern, closing) in _TEXTUAL.items():
        if re.match(pattern, start.lstrip(), re.S) and (
            not closing or end.rstrip()[-1:] in closing
        ):
            raise ValueError(f"{name} is {found}, which is not read: {_AS_EITHER}")


def refuse_all_but_netcdf(path: str | os.PathLike[str]) -> None:
    with Path(path).open("rb") as file:
        start = file.read(START)
        if binary_format(start) != "NetCDF or HDF5":
            refuse_binary(start, path)
            file.seek(max(0, Path(path).stat().st_size - START))
            refuse_textual(start.decode("latin-1"), file.read().decode("latin-1"), path)


def is_zarr(path: Path) -> bool:
    return any((path / name).is_file() for name in ("zarr.json", ".zgroup", ".zarray"))


def holds_arrays(path: Path) -> bool:
    """Whether it is NetCDF or Zarr. The suffix counts only where the content says nothing."""
    if path.is_dir():
        return is_zarr(path)
    with path.open("rb") as file:
        found = binary_format(file.read(START))
    return found == "NetCDF or HDF5" if found else path.suffix.lower() in (".nc", ".nc4", ".cdf")


def optional_module(module: str, requirement: str, needed_by: str) -> Any:
    """The module of an extra. `needed_by` begins the message: "a.parquet is Parquet"."""
    try:
        return importlib.import_module(module)
    except ImportError:
        raise ValueError(
            f"{needed_by}, which needs a further package: pip install '{requirement}'"
        ) from None


@contextmanager
def damage_reported(name: object, kind: str) -> Iterator[None]:
    """Around a library's reading, since each codec has errors of its own."""
    try:
        yield
    except (PermissionError, MemoryError):
        raise
    except Exception as error:
        raise ValueError(f"{name} is damaged or is not {kind} ({error})") from None
