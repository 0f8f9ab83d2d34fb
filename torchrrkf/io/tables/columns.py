"""Recognize a table's columns by their usual names."""

import re
from collections.abc import Mapping, Sequence

from torchrrkf.io.names import USUAL_NAMES, find_name, simplify, without_unit
from torchrrkf.warnings import DataWarning, warn

_ROLES = ("station", "lat", "lon", "value", "error")
_BACKWARDS = re.compile(r"(?:[\W_]|deg|degrees)(s|south|w|west)\W*$")


def counts_backwards(name: str) -> bool:
    """Whether a column's name says degrees south or west, as `Longitude (°W)` does."""
    return bool(_BACKWARDS.search(name.casefold()))


def find_columns(
    header: list[str], chosen: Mapping[str, str], roles: Sequence[str] = _ROLES
) -> dict[str, int]:
    """The column of each role that has one. `chosen` maps roles to names, and comes first."""
    given = {role: find_name(name, header) for role, name in chosen.items()}
    found = {role: column for role, column in given.items() if column is not None}
    for role in roles:
        free = [column for column in columns_named(header, role) if column not in found.values()]
        if free and chosen.get(role, "").casefold() != "none":
            found.setdefault(role, free[0])
    if "lat" not in found or "lon" not in found:
        found = {role: column for role, column in found.items() if role not in ("lat", "lon")}
    return {role: column for role, column in found.items() if role in roles}


def notice_absent(source: str, chosen: Mapping[str, str], header: Sequence[str]) -> None:
    """Not an error, since the names in `--columns` may be meant for another file of the run."""
    for name in chosen.values():
        if name.casefold() != "none" and find_name(name, header) is None:
            warn(f"{source} has no column {name!r}", DataWarning)


def columns_named(header: list[str], role: str) -> list[int]:
    """The columns with a usual name of this role, the likeliest first."""
    usual = USUAL_NAMES[role].split()
    names = [without_unit(simplify(name)) for name in header]
    columns = [column for column, name in enumerate(names) if name in usual]
    return sorted(columns, key=lambda column: usual.index(names[column]))
