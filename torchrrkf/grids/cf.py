"""Which variable is a latitude, a level or a time: by the CF conventions, and by usual names.

The roles are "lat", "lon", the "y" and "x" of a plane, "vertical", "time" and "member". Where
attributes are lacking, cf_xarray misses XLAT, and takes `latent` for a latitude.
"""

import re
from collections.abc import Mapping
from typing import Any, NamedTuple, Protocol

import numpy as np

STANDARD_NAMES = {
    "lat": "latitude",
    "lon": "longitude",
    "y": "projection_y_coordinate",
    "x": "projection_x_coordinate",
    "time": "time",
    "member": "realization",
}
# What people call a coordinate or a column, in order of preference, and simplified.
COORDINATE_NAMES = {
    "time": "datetime timestamp date time validtime obstime obsdate observationdate "
    "observationtime datetimeutc timeutc dateutc datum fecha yearmonth datetimegmt dategmt timegmt "
    "utc obtime obendtime obdate messdatum yyyymmddhhmm yyyymmddhh yyyymmdd yyyymm times "
    "datetimelocal datelocal localdate valid",
    "lat": "lat latitude lats decimallatitude navlat xlat declatva sitelatitude stationlatitude",
    "lon": "lon longitude long lng lons decimallongitude navlon xlong declongva sitelongitude "
    "stationlongitude",
    "x": "x xm xkm easting",
    "y": "y ym ykm northing",
}
DEPTH_NAMES = r"(sample|sensor|obs|nominal)?depth(m|cm|ft)?|z|zlev|plev|lev|pressurelevel"
LEVEL_NAMES = r"level|layer|height|heightm|alt|altitude|elev|elevation|pres|pressure"
# The axes that a `Grid` takes for the vertical, with nothing but their names to go by.
VERTICAL_AXES = (
    r"z|z_\w+|k|sigma|s_rho|s_w|(depth|height|alt|pres|layer|isobaric|bottom_top)\w*|[opn]?lev\w*"
)
# What models call their axes and coordinates. A field may have such a name too, as `t` does.
_MODEL_NAMES = {
    "lat": r"(nav_|geo|x|t)?lat(itude|s)?(_\w+)?|gphi[tuvf]|lat(cell|edge|vertex)",
    "lon": r"(?!long_[a-z]{4})(nav_|geo|x|t)?lon(gitude|g|s)?(_\w+)?|glam[tuvf]"
    r"|lon(cell|edge|vertex)",
    "y": r"y(_?(rho|psi|[cghqtuv]|p1|stag|face|cell))?|northing",
    "x": r"x(_?(rho|psi|[cghqtuv]|p1|stag|face|cell))?|easting",
    "vertical": VERTICAL_AXES + r"|z(l|i|t|w|c|u|p1|axis\w*)|s[tw]_ocean|nav_lev|nz|nvertlevels",
    "time": r"t|(\w+_)?time\w*|date(time)?|step|record",
    "member": r"(n_?)?(mem|ens|(ens(emble)?_?)?members?|ensembles?|reali[sz]ations?)(_?id)?|number",
}
_UNITS = {
    "lat": r"degrees?_?n(orth)?",
    "lon": r"degrees?_?e(ast)?",
    "time": r".* since .*|day as .*",
}
AXIS_LETTERS = {"lat": "y", "lon": "x", "y": "y", "x": "x", "vertical": "z", "time": "t"}
_DEGREES = re.compile(r"(?!deg(rees?)?[_ ]?[cfk]).*(deg|°).*|n(orth)?|e(ast)?")
# A unit without brackets, as in latitude_deg or lon_degrees_east.
_WITH_UNIT = re.compile(
    r"(lat|latitude|lon|long|longitude)(dd|deg|degrees?)?([nsew]|north|south|east|west)?"
)


class Described(Protocol):
    """A variable of xarray or of a store. Its values are never read."""

    @property
    def name(self) -> Any: ...
    @property
    def attrs(self) -> Mapping[Any, Any]: ...
    @property
    def sizes(self) -> Mapping[Any, int]: ...
    @property
    def dtype(self) -> Any: ...


class Named(NamedTuple):
    """A `variable` of xarray, which does not know its own name, as one that is `Described`."""

    name: Any
    attrs: Mapping[Any, Any]
    sizes: Mapping[Any, int]
    dtype: Any
    variable: Any


class Signs(NamedTuple):
    """What speaks for a variable's having a role."""

    standard_name: bool
    usual_name: bool
    units: bool  # or the dtype of dates; or for the vertical, the attribute `positive`
    axis: bool  # the attribute, which does not tell a latitude from a y
    model_name: bool

    @property
    def stated(self) -> bool:
        """Whether its attributes say so, whatever its name."""
        return self.standard_name or self.units or self.axis


def signs(item: Described, role: str) -> Signs:
    name, letter = str(item.name), AXIS_LETTERS.get(role)
    units = role in _UNITS and bool(re.fullmatch(_UNITS[role], _text(item, "units")))
    units |= role == "time" and item.dtype.kind in "Mm"
    units |= role == "vertical" and "positive" in item.attrs
    model_name = is_model_name(name, role)
    if role in ("lat", "lon"):  # lat_heat, in W/m², is no latitude.
        staggered = re.fullmatch(f"[cevu]{role}g?", name.lower())  # ICON's and CICE's
        model_name = (model_name and may_be_angle(item)) or bool(staggered and in_radians(item))
    elif role in ("y", "x"):
        model_name |= name.lower().startswith(role) and [*item.sizes] == [item.name]
    return Signs(
        _text(item, "standard_name") == STANDARD_NAMES.get(role),
        is_coordinate_name(name, role),
        units,
        letter in (_text(item, "axis"), _text(item, "cartesian_axis")),
        model_name,
    )


def evidence(item: Described, role: str) -> int:
    """How many signs say that this is a "lat", "lon", "y" or "x"; 0 if one says that it is not."""
    found = signs(item, role)
    if re.search("b(ou)?nds$", str(item.name).lower()):
        return 0
    if role in ("y", "x"):
        named = found.model_name or (found.usual_name and len(item.sizes) == 1)
        angular = _text(item, "units").startswith("deg")
        return 0 if angular else found.standard_name + found.axis + named
    if _text(item, "standard_name").startswith(("grid_", "projection_")):
        return 0
    return found.standard_name + found.units + (found.usual_name or found.model_name)


def may_be_angle(item: Described) -> bool:
    """Whether its unit is that of an angle, or is not stated."""
    return (
        not (units := _text(item, "units")) or bool(_DEGREES.fullmatch(units)) or in_radians(item)
    )


def in_radians(item: Described) -> bool:
    """Whether a latitude or a longitude is in radians, which those of MPAS do not always state."""
    if units := _text(item, "units"):
        return bool(re.fullmatch(r"rad(ians?)?([_ ]?(n|north|e|east))?", units))
    return bool(re.fullmatch("(lat|lon)(Cell|Edge|Vertex)", str(item.name)))


def in_degrees(item: Described, values: np.ndarray) -> np.ndarray:
    """The `values` of a latitude or a longitude."""
    # Some files keep the unit, or MPAS's name, after the values were converted.
    if not in_radians(item) or ((np.abs(values) > 4 * np.pi) & (np.abs(values) <= 360)).any():
        return values
    degrees = np.degrees(values, dtype=float)
    # In single precision, π/2 lies beyond the pole.
    return np.where(np.abs(np.abs(degrees) - 90) < 1e-5, np.round(degrees), degrees)


def mapping_names(grid_mapping: Any) -> list[str]:
    """The variables that this attribute names. It is "crs" or "crs: x y wgs: lat lon"."""
    words = str(grid_mapping).split()
    return [word[:-1] for word in words if word.endswith(":")] or words[:1]


def sounds_vertical(name: str) -> bool:
    return is_model_name(name, "vertical") or is_coordinate_name(name, "vertical")


def is_model_name(name: str, role: str) -> bool:
    """Whether models give this name to an axis or a coordinate with this role."""
    return bool(re.fullmatch(_MODEL_NAMES[role], name.lower()))


def is_coordinate_name(name: str, role: str) -> bool:
    """Whether people give this name to a coordinate or a column with this role."""
    if role == "vertical":
        return bool(re.fullmatch(f"{DEPTH_NAMES}|{LEVEL_NAMES}", simplify(name)))
    return without_unit(simplify(name)) in COORDINATE_NAMES.get(role, "").split()


def simplify(name: str) -> str:
    """A name without case, spaces, punctuation or a unit in brackets."""
    return re.sub(r"[\W_]", "", re.split(r"(?<=.)[(\[]", name, maxsplit=1)[0]).casefold()


def without_unit(name: str) -> str:
    """A simplified name of a latitude or longitude without its unit."""
    match = _WITH_UNIT.fullmatch(name)
    return match[1] if match else name


def _text(item: Described, key: str) -> str:
    return str(item.attrs.get(key, "")).strip().lower()
