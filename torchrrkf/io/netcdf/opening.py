"""Open a NetCDF file or a Zarr store, and refuse one that is damaged."""

import os
import warnings
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

import netCDF4
import xarray as xr
from scipy.io import netcdf_file

from torchrrkf.io.formats import is_zarr, refuse_all_but_netcdf
from torchrrkf.io.netcdf.zarrs import zarr_dataset
from torchrrkf.io.output import VERSION_NAME, check_version
from torchrrkf.io.selection import UnknownColumn
from torchrrkf.runtime.memory import require_memory

_Path = str | os.PathLike[str]
MEMORY_PER_VALUE = 40  # decoded to float64, masked and joined


class UnknownVariable(ValueError):
    """A file has no variable of the name asked for."""


@contextmanager
def opened(path: _Path) -> Iterator[xr.Dataset]:
    """The file or Zarr store, with nothing decoded. An error inside the block gets its name."""
    with ExitStack() as stack:
        if is_zarr(Path(path)):
            dataset = zarr_dataset(Path(path))
            stack.enter_context(_blamed(path, "a Zarr group"))
        else:
            store = xr.backends.NetCDF4DataStore(stack.enter_context(opened_file(path)))
            dataset = xr.open_dataset(store, decode_times=False, mask_and_scale=False)
        check_version(dataset.attrs.get(VERSION_NAME, 1), "the file")
        yield dataset


@contextmanager
def opened_file(path: _Path) -> Iterator[netCDF4.Dataset]:
    """As `opened`, for NetCDF alone and without xarray."""
    if not Path(path).is_file():
        raise FileNotFoundError(f"{path}: no such file" + " or Zarr store" * Path(path).is_dir())
    refuse_all_but_netcdf(path)
    with _blamed(path, "NetCDF"):
        _check_classic(path)
        with netCDF4.Dataset(Path(path).resolve()) as file:
            _check_sizes(file, Path(path).stat().st_size)
            yield file


@contextmanager
def _blamed(path: _Path, kind_of_file: str) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        if isinstance(error, UnknownColumn):
            raise UnknownColumn(f"{path}: {error}", error.name) from None
        kind = UnknownVariable if isinstance(error, UnknownVariable) else ValueError
        raise kind(f"{path}: {error}") from None
    except PermissionError:
        raise
    except (
        OSError,
        RuntimeError,
        AttributeError,
        KeyError,
        IndexError,
        TypeError,
        EOFError,
        zlib.error,
    ) as error:
        raise ValueError(f"{path} is damaged or is not {kind_of_file} ({error})") from None


def _check_classic(path: _Path) -> None:
    """The C library trusts a classic file's header, and reads zeros past its end. SciPy checks."""
    with Path(path).open("rb") as file, warnings.catch_warnings(action="ignore"):
        if file.read(4) in (b"CDF\x01", b"CDF\x02"):
            file.seek(0)
            try:
                netcdf_file(file, mmap=True).close()
            except (ValueError, TypeError, LookupError, OverflowError, MemoryError):
                raise ValueError("it is damaged or cut short") from None


def _check_sizes(file: netCDF4.Dataset, size: int) -> None:
    if file.data_model == "NETCDF3_64BIT_DATA":  # the classic format that SciPy cannot check
        needed = sum(float(v.size) * v.dtype.itemsize for v in file.variables.values())
        needed += _header_size(file)
        if size < needed:
            raise ValueError(f"it is cut short: {size} bytes of at least {needed:.0f}")
    longest = max((len(axis) for axis in file.dimensions.values()), default=0)
    require_memory(MEMORY_PER_VALUE * longest, f"an axis of {longest:,}", "cut the file down")


def _header_size(file: netCDF4.Dataset) -> int:
    """The least that the header of a CDF-5 file takes, by the format's specification."""

    def text(length: int) -> int:
        return 8 + -(-length // 4) * 4

    def attributes(owner: netCDF4.Dataset | netCDF4.Variable) -> int:
        values = {name: owner.getncattr(name) for name in owner.ncattrs()}
        return 12 + sum(
            text(len(name)) + 4 + text(getattr(value, "nbytes", None) or len(value))
            for name, value in values.items()
        )

    axes = sum(text(len(name)) + 8 for name in file.dimensions)
    variables = (text(len(n)) + 28 + 8 * v.ndim + attributes(v) for n, v in file.variables.items())
    return 36 + axes + attributes(file) + sum(variables)
