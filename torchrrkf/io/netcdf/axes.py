"""Choose the time, latitude, longitude and station names of a NetCDF variable."""

from collections.abc import Iterable

import xarray as xr

from torchrrkf.grids import cf
from torchrrkf.io.names import is_usual_name

STANDARD_NAMES = {role: cf.STANDARD_NAMES[role] for role in ("time", "lat", "lon")}
CHOICES = "--columns"  # the attribute in which a reader notes that option


def chosen_as(item: xr.DataArray | xr.Variable, role: str) -> bool | None:
    """Whether the user gave it this role; None if the user gave that to no variable."""
    choices = item.attrs.get(CHOICES)
    return choices.get(role) if isinstance(choices, dict) else None


def has_chosen_role(item: xr.DataArray | xr.Variable) -> bool:
    choices = item.attrs.get(CHOICES)
    return isinstance(choices, dict) and any(choices.values())


def find_axis(variable: xr.DataArray, role: str) -> str | None:
    """The name of the coordinate that is the variable's "time", "lat" or "lon"."""
    attached, ranks = str(variable.encoding.get("coordinates", "")).split(), {}
    for name, item in variable.coords.items():
        if chosen_as(item, role):
            return str(name)
        if chosen_as(item, role) is False or has_chosen_role(item):
            continue
        signs, units = cf.signs(item, role), str(item.attrs.get("units", "")).strip().lower()
        # The y of a projection or of a rotated grid is no latitude, nor is a row number.
        in_degrees = units.startswith("degree") or (
            not units and item.dtype.kind == "f" and name in variable.dims
        )
        lettered = signs.axis or str(name).lower() == cf.AXIS_LETTERS[role]
        lettered &= not item.attrs.get("standard_name") and (role == "time" or in_degrees)
        found = (signs.standard_name, signs.usual_name, signs.units, lettered)
        # A time without units only counts the records.
        readable = role != "time" or item.dtype.kind in "OSU" or signs.units
        modelled = role != "time" and cf.evidence(item, role)
        if (any(found) or modelled) and (role != "time" or item.ndim <= 1):
            varies = item.size > 1 and readable
            ranks[str(name)] = (any(found), varies, readable, found, name in attached)
    return max(ranks, key=ranks.__getitem__, default=None)


def is_axis(variable: xr.DataArray, roles: Iterable[str] = tuple(STANDARD_NAMES)) -> bool:
    """Whether a variable, which may be a field, is a time, a latitude or a longitude."""
    found = ((cf.signs(variable, role), chosen_as(variable, role)) for role in roles)
    return any(chosen or own.standard_name or own.usual_name or own.units for own, chosen in found)


def is_vertical(variable: xr.DataArray) -> bool:
    """Whether a variable, which may be a field, is a depth, a height or another level."""
    signs = cf.signs(variable, "vertical")
    return signs.stated or signs.usual_name or (signs.model_name and variable.name in variable.dims)


def find_names(variable: xr.DataArray) -> list[str]:
    """The coordinates that name the variable's stations, the likeliest first."""

    def evidence(name: str) -> tuple[bool, ...]:
        coordinate = variable.coords[name]
        role, text = str(coordinate.attrs.get("cf_role", "")), coordinate.dtype.kind in "OSU"
        return (
            role in ("timeseries_id", "trajectory_id"),
            text and name in variable.dims,
            is_usual_name(name, "station") and (text or name not in variable.dims),
            name == "station",
            coordinate.attrs.get("standard_name") in ("platform_name", "platform_id"),
            role == "profile_id",
        )

    coords = {str(name): item for name, item in variable.coords.items()}
    if any(chosen_as(item, "station") is not None for item in coords.values()):
        return [name for name, item in coords.items() if chosen_as(item, "station")]
    names = [name for name, item in coords.items() if not (is_axis(item) or has_chosen_role(item))]
    return sorted((name for name in names if any(evidence(name))), key=evidence, reverse=True)
