"""From stored numbers to values and gaps."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import netCDF4
import numpy as np
import xarray as xr

from torchrrkf.warnings import DataWarning, warn


def unpack(raw: xr.Variable, keep_type: bool = False) -> np.ndarray:
    """Apply CF's fill values, valid range, scale and offset.

    xarray's decoding leaves out the valid range and the default fill value of unwritten cells.
    """
    stored, attrs = raw.to_numpy(), raw.attrs
    if stored.dtype.kind not in "iuf":
        raise ValueError("the variable and its coordinates must hold numbers")
    fills = [np.ravel(attrs[key]) for key in ("_FillValue", "missing_value") if key in attrs]
    if "_FillValue" not in attrs and stored.itemsize > 1:
        fills.append(np.ravel(netCDF4.default_fillvals[stored.dtype.str[1:]]))
    gap = np.zeros(stored.shape, bool)
    for fill in fills:
        gap |= np.isin(stored, fill.astype(stored.dtype if stored.dtype.kind == "f" else float))
    packed_type = stored.dtype
    unsigned = str(attrs.get("_Unsigned", "")).lower() == "true"
    if unsigned:
        stored = stored.view(stored.dtype.str.replace("i", "u"))
    scaled = "scale_factor" in attrs or "add_offset" in attrs
    if keep_type and not scaled and not gap.any():
        return stored
    values = stored.astype(float)
    values *= float(np.ravel(attrs.get("scale_factor", 1))[0])
    values += float(np.ravel(attrs.get("add_offset", 0))[0])
    low, high = _stated_range(attrs)
    for limit, beyond in ((low, np.less), (high, np.greater)):
        if isinstance(limit, np.number):
            # CF wants the range in packed units; a range of another type is in unpacked ones.
            packed = limit.dtype == packed_type or (scaled and limit.dtype.kind in "iu")
            limit = limit.astype(stored.dtype) if packed and unsigned else limit
            gap |= beyond(stored if packed else values, limit)
    values[gap] = np.nan
    return values


def _stated_range(attrs: Mapping[Any, Any], even_reversed: bool = False) -> tuple[Any, Any]:
    """One whose least value lies above its greatest is a slip, and would leave no value."""
    stated = attrs.get("valid_range", (attrs.get("valid_min"), attrs.get("valid_max")))
    if np.shape(stated) != (2,):
        return None, None
    low, high = stated
    alike = isinstance(low, np.number) and type(low) is type(high) and "_Unsigned" not in attrs
    return (None, None) if alike and low > high and not even_reversed else (low, high)


def unpack_observed(raw: xr.Variable, name: str) -> np.ndarray:
    """As `unpack`, with a warning where the valid range cannot be meant."""
    values, (low, high) = unpack(raw), _stated_range(raw.attrs, even_reversed=True)
    if low is None and high is None:
        return values
    stated = f"{name!r}: the valid range, {low} to {high},"
    if all(side is None for side in _stated_range(raw.attrs)):
        warn(f"{stated} is reversed, and is ignored", DataWarning)
    elif np.isnan(values).all():
        attrs = {key: own for key, own in raw.attrs.items() if not str(key).startswith("valid_")}
        if not np.isnan(unpack(xr.Variable(raw.dims, raw.data, attrs))).all():
            warn(f"{stated} excludes every value. If it is wrong, remove it", DataWarning)
    return values


def as_text(values: np.ndarray, encoding: str = "utf-8") -> np.ndarray:
    """Strings without padding, from characters, strings or whole numbers."""
    texts = [
        _decoded(item, encoding) if isinstance(item, bytes) else str(item)
        for item in values.ravel().tolist()
    ]
    return np.array([text.strip(" \0") for text in texts], object).reshape(values.shape)


def _decoded(text: bytes, encoding: str) -> str:
    """The option may be meant for another file, so what is valid UTF-8 is read as that."""
    try:
        return text.decode()
    except UnicodeDecodeError:
        with suppress(LookupError):
            return text.decode(encoding, "replace")
    raise ValueError(f"unknown encoding {encoding!r}; try utf-8, cp1252 or cp1251")


def labels(raw: xr.Variable) -> np.ndarray:
    """The values of a variable that names or flags something: text, or unpacked numbers."""
    if raw.dtype.kind in "iuf":
        return unpack(raw.set_dims(("", *raw.dims)), keep_type=True)[0, ...]
    return as_text(raw.to_numpy())


def valid_range(raw: xr.Variable) -> tuple[float, float]:
    """The least and the greatest value that the attributes allow, unpacked."""
    attrs = raw.attrs
    scale, offset = (
        float(np.ravel(attrs.get(k, d))[0]) for k, d in (("scale_factor", 1), ("add_offset", 0))
    )
    scaled = "scale_factor" in attrs or "add_offset" in attrs
    stated = _stated_range(attrs)
    limits = [-np.inf, np.inf]
    if scale > 0 and "_Unsigned" not in attrs:
        for side, limit in enumerate(stated):
            if isinstance(limit, np.number | int | float):
                kind = np.asarray(limit).dtype
                packed = kind == raw.dtype or (scaled and kind.kind in "iu")
                limits[side] = float(limit) * scale + offset if packed else float(limit)
    return limits[0], limits[1]
