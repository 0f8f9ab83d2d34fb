"""The masks that a model's files hold beside their fields.

Conventions differ, and a weather model has values on both sides of its mask. So these are only
proposals: one counts for a field that holds a constant under it.
"""

import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from torchrrkf.grids.cf import Described, Named, is_model_name, sounds_vertical

# ROMS, NEMO, MOM and MITgcm, where 0 is land.
_OF_AN_OCEAN = r"mask_(rho|u|v|psi)|[tuvf]mask(util)?|wet(_[uvc])?|mask[cws]|hfac[cws]"
_WET_LEVELS = r"km[tu]|mbathy|bottom_level|maxlevelcell|nlevels(_nod2d)?"
_STAGGERED = re.compile(r"[uvf]mask(util)?|wet_[uvc]|mask[ws]|hfac[ws]|kmu")
_VELOCITY = re.compile(r"[uv](o|oce|n|b|bar|vel\w*|_\w+)?|vo\w+crt[xy]")
_OF_LAND = r"(land|land_?sea|ls)_?mask|xland|lsm|slmsk|land|landfrac|fr_land|sftlf"
_OF_WATER = r"(sea|ocean|water|wet)_?mask"
_STANDARD = {"land_binary_mask": "land", "land_area_fraction": "land", "sea_binary_mask": "seamask"}
# Where it does not rain, these are 0 in every member.
_INTERMITTENT = re.compile(r"rain|precip|cloud|snowfall|graupel|hail|^(tp|pr|q(ice|snow|graup))$")


class Proposal(NamedTuple):
    """Cells (levels or 1, *surface) that may hold no values."""

    cells: np.ndarray
    is_land: bool  # by the mask's convention, and else they are the water
    of_an_ocean: bool  # The model computes nothing there.


def is_mask(item: Described) -> bool:
    kinds = (_OF_AN_OCEAN, _WET_LEVELS, _OF_LAND, _OF_WATER, "mask")
    numeric = item.dtype.kind in "biuf" and item.sizes and all(item.sizes.values())
    return bool(numeric) and any(re.fullmatch(kind, _name(item)) for kind in kinds)


def mask_axes(mask: Described, surface: Mapping[str, int], levels: int) -> list[str] | None:
    """Its axes (level, *surface) or (*surface), or None if it is not on this surface.

    Another file may name the axes otherwise. Any further axis is to be read at its start.
    """
    dims = list(surface)
    if not surface.items() <= mask.sizes.items():
        dims = list(mask.sizes)[-len(surface) :]
        if [mask.sizes[dim] for dim in dims] != list(surface.values()):
            return None
    rest = [dim for dim in mask.sizes if dim not in dims and mask.sizes[dim] == levels > 1]
    rest = [dim for dim in rest if not any(is_model_name(dim, r) for r in ("time", "member"))]
    return sorted(rest, key=sounds_vertical)[-1:] + dims


def proposals(
    mask: Described, values: np.ndarray, field: Described, levels: int
) -> Iterator[Proposal]:
    """From the mask's `values` (levels or 1, *surface), for a field with so many `levels`."""
    name, values = _name(mask), np.nan_to_num(values)
    if re.fullmatch(_WET_LEVELS, name):
        wet = values - name.startswith("nlevels")  # FESOM counts the levels between its layers.
        yield Proposal(np.arange(levels).reshape(-1, *[1] * (values.ndim - 1)) >= wet, True, True)
    elif re.fullmatch(_OF_AN_OCEAN, name):
        yield Proposal(values < 0.01, True, True)
    elif not any(
        _INTERMITTENT.search(str(text).lower())
        for text in (field.name, *map(field.attrs.get, ("standard_name", "long_name")))
    ):
        values = 2 - values if name == "xland" else values  # 1 is land, and 2 water.
        land, water = bool(re.fullmatch(_OF_LAND, name)), bool(re.fullmatch(_OF_WATER, name))
        if len(meanings := str(mask.attrs.get("flag_meanings", "")).lower().split()) == 2:
            water, land = ("land" in meaning for meaning in meanings)
        yield Proposal(values < 0.01, water, False)
        full = 100 if "%" in str(mask.attrs.get("units")) else 1
        yield Proposal(values > 0.99 * full, land, False)


def constant_land(
    field: Any, dims: Sequence[Any], vertical: str | None, held: Iterable[Named]
) -> np.ndarray:
    """Over the `dims` of an xarray field: where it holds one number under a mask, at all times."""
    upright, levels = ([vertical], field.sizes[vertical]) if vertical else ([], 1)
    surface = {dim: field.sizes[dim] for dim in dims if dim != vertical}
    land = np.zeros([field.sizes[dim] for dim in dims], bool)
    layered = np.moveaxis(land, dims.index(vertical), 0) if vertical else land[None]
    values = field.transpose(..., *upright, *surface).values.reshape(-1, *layered.shape)
    for mask in held:
        if mask.name == field.name or not (axes := mask_axes(mask, surface, levels)):
            continue
        # One state cannot show that it is not this field's, where all points share their axes.
        if _STAGGERED.fullmatch(_name(mask)) and not _VELOCITY.fullmatch(str(field.name).lower()):
            continue
        own = mask.variable.isel(dict.fromkeys(mask.sizes.keys() - axes, 0)).transpose(*axes)
        own = own.values.astype(float).reshape(-1, *surface.values())
        for cells, is_land, of_an_ocean in proposals(mask, own, field, levels):
            cells = np.broadcast_to(cells, layered.shape)
            if cells.all() or not is_constant(under := values[:, cells]):
                continue
            # A first state may well be uniform on either side of a weather model's mask.
            rest, marked = values[:, ~cells], is_land and not 0 < abs(np.nanmax(under)) < 999
            varies = not is_constant(rest) and (is_land or (abs(np.diff(rest, axis=0)) > 0).any())
            if of_an_ocean or varies or (marked and not is_constant(values)):
                layered |= cells
    return land


def is_constant(values: np.ndarray) -> bool:
    """Whether they hold one number, apart from NaN."""
    return bool(values.size and np.fmin.reduce(values, None) == np.fmax.reduce(values, None))


def _name(item: Described) -> str:
    return _STANDARD.get(str(item.attrs.get("standard_name")), str(item.name).lower())
