"""The names that people give to columns, axes and sites."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from torchrrkf.grids.cf import COORDINATE_NAMES, DEPTH_NAMES, LEVEL_NAMES, simplify, without_unit

# In order of preference, without case, spaces, punctuation or a unit in brackets.
USUAL_NAMES = {
    "time": COORDINATE_NAMES["time"],
    "station": "station stationid site siteid stationcode sitecode stationnumber stationno stn "
    "stnid stid stationname sitename sensor sensorid buoy platform location name id siteno "
    "sitenumber stationsid locationid locationname monitoringlocationid staid",
    "lat": COORDINATE_NAMES["lat"],
    "lon": COORDINATE_NAMES["lon"],
    "value": "value values obs observation observed obsvalue val measurement reading datavalue "
    "samplemeasurement arithmeticmean",
    "error": "error err errors std stddev stdev sd sigma uncertainty noise noisestd errorstd "
    "obserror obserr obsstd stderr stderror standarderror standarddeviation valuestd valueerror "
    "unc measurementerror observationerror",
    "year": "year yr yyyy yy",
    "month": "month mon mo mm",
    "day": "day dy dd",
    "dayofyear": "dayofyear doy yday jday julianday",
    "hour": "hour hr hh hours hourending he hhmm hrmn hourutc utchour hourgmt timeofday",
    "minute": "minute minutes min mn mi mm",
    "second": "second seconds sec ss",
    "zone": "tzcd tz timezone",
    "x": COORDINATE_NAMES["x"],
    "y": COORDINATE_NAMES["y"],
    "depth": "depth depthm obsdepth sampledepth sensordepth z level lev plev layer pressure pres "
    "height altitude",
    "variable": "variable variablename var varname field parameter quantity",
}
ROLES = tuple(USUAL_NAMES)
# Columns that say what a value is, rather than where or when.
_KINDS = {
    "quantity": r"(parameter|param|parm|variable|var|element|pollutant|species|quantity|datatype"
    r"|characteristic|measurand|analyte|component|observedproperty)(name|code|cd|id)?",
    "unit": r"(value|measure|measurement|result)?(units?|uom)(ofmeasure|ofmeasurement|name|code)?",
    "depth": DEPTH_NAMES,
    "level": LEVEL_NAMES,
    "flag": r".*(flags?|qc|qualifiers?|quality(code|control|level)?|attributes)|(qc|flag).*"
    r"|qa|qf|qn\d*|status|valid|validity|approvalstatus|\d+cd",
    "remark": r"remarks?|comments?|notes?",
}


def is_usual_name(name: str, role: str) -> bool:
    """Whether people commonly give this name to a column or axis with this role."""
    return without_unit(simplify(name)) in USUAL_NAMES[role].split()


def kind_of(name: str) -> str | None:
    """Which of quantity, unit, depth, level, flag and remark a column of this name holds."""
    return next(
        (kind for kind, names in _KINDS.items() if re.fullmatch(names, simplify(name))), None
    )


def role_of_axis(axis: str) -> str:
    """The role under which `--columns` names the column of a model's axis."""
    return "depth" if kind_of(axis) in ("depth", "level") else axis.lower()


def find_name(name: str, names: Sequence[str]) -> int | None:
    """The index of `name` among `names`: as it is spelled, or else simplified."""
    if name in names:
        return names.index(name)
    return next((i for i, other in enumerate(names) if simplify(other) == simplify(name)), None)


def listed(names: Sequence[object]) -> str:
    """The first dozen, for a message."""
    return ", ".join(repr(str(name)[:30]) for name in names[:12]) + ", ..." * (len(names) > 12)


def name_sites(names: np.ndarray, lat: pd.Series | None, lon: pd.Series | None) -> pd.Categorical:
    """The `names` as categories in their natural order. A site without one goes by its position."""
    names, nameless = names.copy(), names == ""
    if lat is not None and lon is not None:
        positions = zip(lat[nameless], lon[nameless] % 360, strict=True)
        names[nameless] = [f"{north:.4f}N {east:.4f}E" for north, east in positions]
    in_order = sorted(set(names), key=lambda name: (name.isdigit() and len(name), name))
    return pd.Categorical(names, in_order)
