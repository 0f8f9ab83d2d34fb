"""Recognize a table's columns by their usual names."""

import re
from collections.abc import Mapping

# In order of preference, without case, spaces, punctuation or a unit in brackets.
_USUAL_NAMES = {
    "time": "datetime timestamp date time validtime obstime obsdate observationdate "
    "observationtime datetimeutc timeutc dateutc datum fecha yearmonth",
    "station": "station stationid site siteid stationcode sitecode stationnumber stationno stn "
    "stnid stid stationname sitename sensor sensorid buoy platform location name id",
    "lat": "lat latitude lats decimallatitude navlat",
    "lon": "lon longitude long lng lons decimallongitude navlon",
    "value": "value values obs observation observed obsvalue val measurement reading",
    "error": "error err errors std stddev stdev sd sigma uncertainty noise noisestd errorstd "
    "obserror obserr obsstd stderr stderror standarderror standarddeviation valuestd valueerror "
    "unc measurementerror observationerror",
    "year": "year yr yyyy",
    "month": "month mon mo mm",
    "day": "day dy dd",
    "hour": "hour hr hh",
    "minute": "minute",
}
ROLES = tuple(_USUAL_NAMES)
# A unit without brackets, as in latitude_deg or lon_degrees_east.
_WITH_UNIT = re.compile(
    r"(lat|latitude|lon|long|longitude)(dd|deg|degrees?)?([nsew]|north|south|east|west)?"
)
_BACKWARDS = re.compile(r"(?:[\W_]|deg|degrees)(s|south|w|west)\W*$")


def simplify(name: str) -> str:
    """A name without case, spaces, punctuation or a unit in brackets."""
    return re.sub(r"[\W_]", "", re.split(r"(?<=.)[(\[]", name, maxsplit=1)[0]).casefold()


def is_usual_name(name: str, role: str) -> bool:
    """Whether people commonly give this name to a column or axis with this role."""
    return _without_unit(simplify(name)) in _USUAL_NAMES[role].split()


def counts_backwards(name: str) -> bool:
    """Whether a column's name says degrees south or west, as `Longitude (°W)` does."""
    return bool(_BACKWARDS.search(name.casefold()))


def _without_unit(name: str) -> str:
    match = _WITH_UNIT.fullmatch(name)
    return match[1] if match else name


def find_columns(header: list[str], chosen: Mapping[str, str]) -> dict[str, int]:
    """The column of each role that has one. `chosen` maps roles to names, and comes first."""
    names = [simplify(name) for name in header]
    found = {
        role: header.index(name) if name in header else names.index(simplify(name))
        for role, name in chosen.items()
        if simplify(name) in names
    }
    names = [_without_unit(name) for name in names]
    for role, usual in _USUAL_NAMES.items():
        columns = (names.index(name) for name in usual.split() if name in names)
        column = next((column for column in columns if column not in found.values()), None)
        if column is not None:
            found.setdefault(role, column)
    if "time" in found and names[found["time"]] == "date" and "time" in names:
        found["time of day"] = names.index("time")
    if "year" not in found and "time" not in found:
        whole_date = found.get("day", found.get("month"))
        if whole_date is not None:
            found["time"] = whole_date
    if "time" in found:
        # Beside a full date these may be stations: MO, DD.
        for role in ("year", "month", "day", "hour", "minute"):
            if role in found and names[found[role]] != role and role not in chosen:
                del found[role]
    if "lat" not in found or "lon" not in found:
        found = {role: column for role, column in found.items() if role not in ("lat", "lon")}
    return found
