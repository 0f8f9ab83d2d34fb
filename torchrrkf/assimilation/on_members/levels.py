"""The vertical: where a field's rows and the observations lie on it."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from torchrrkf.assimilation.on_members.fields import Field, unit_of
from torchrrkf.io.names import listed, simplify
from torchrrkf.io.stores.base import Variable
from torchrrkf.io.units import LENGTHS, PRESSURES, conversion, stated_unit
from torchrrkf.warnings import SetupWarning, warn

_IN_THE_AIR = ("pa", "hpa", "kpa")
_OF_AIR = re.compile(
    r"atmosphere|\bair\b|air_|wind|humidity|geopotential|surface.pressure|hybrid.sigma.pressure"
    r"|hybrid level|\b(hya[mi]|ps|psfc|sp|lnsp|t2m?|[uv]10|plev\w*|isobaric\w*|pfull|phalf)\b"
)
_OF_WATER = re.compile(r"ocean|sea.water|salinity|soil|\b(salt|saln|ssh|zeta|zos|thetao)\b")
_PRESSURE = re.compile(r"(hecto|kilo)?pascals?|[hk]?pa|bar|atm")
_LENGTH = re.compile("depth|height|altitude")
_COUNTING = re.compile(r"\w*(lev|layer|index|sigma)\w*|k|s|eta")
_FOLLOWS_TERRAIN = re.compile(r"s_rho|s_w|sigma\w*|eta")


class Ground(NamedTuple):
    """The level nearest to the surface, at which the fields without levels lie, and its unit."""

    level: float
    unit: str


def _is_measure(name: str) -> bool:
    return bool(_LENGTH.search(name)) or name.startswith("pres")


def has_levels(field: Field) -> bool:
    return field.levels is not None and len(field.levels) > 1


def level_unit(field: Field) -> str:
    """That of its coordinate; "levels" if it only counts, "1" if it follows the terrain."""
    if field.level is None or field.levels is None:
        return "levels"
    counts = field.levels[0] in (0, 1) and (np.diff(field.levels) == 1).all()
    if counts and not field.level.units and not _is_measure(simplify(field.level.name)):
        return "levels"
    pure = "formula_terms" in field.level.attrs or _FOLLOWS_TERRAIN.fullmatch(field.level.name)
    return "1" if pure else unit_of(field.level)


def ground(fields: Sequence[Field]) -> Ground:
    """Refuses fields whose levels cannot be compared."""
    layered = [field for field in fields if has_levels(field)]
    if not layered:
        raise ValueError("--vertical-half-width is given, but no field has a vertical axis")
    units = {level_unit(field): field for field in layered if level_unit(field)}
    if len(units) > 1:
        listing = " and ".join(f"{field.name!r} in {unit}" for unit, field in units.items())
        raise ValueError(
            f"--vertical-half-width needs one vertical unit, but the levels differ: {listing}. "
            "Leave some fields out with --skip"
        )
    sides = {side: f.name for f in layered if (side := _side(f))}
    if len(sides) > 1:
        raise ValueError(
            f"--vertical-half-width needs levels that count in one direction, but those of "
            f"{sides[1]!r} are positive and those of {sides[-1]!r} negative. Leave some fields out "
            "with --skip"
        )
    first, unit = layered[0], next(iter(units), "")
    level, sure = _surface_level(first, fields)
    if not sure and (flat := [field.name for field in fields if not has_levels(field)]):
        why = "are only numbered" if unit == "levels" else "do not say what they measure"
        warn(
            f"the levels of {first.vertical!r} {why}, so {listed(flat)} is taken to "
            f"lie at level {level:g}. If the surface is at the other end, give the levels' "
            "pressures, heights or depths, with their unit, in a file for --grid",
            SetupWarning,
        )
    return Ground(level, unit)


def _surface_level(field: Field, fields: Sequence[Field]) -> tuple[float, bool]:
    """The level at the bottom of the air or the top of the sea, and whether the files say so."""
    levels, unit, axis = field.levels, level_unit(field), str(field.vertical)
    assert levels is not None
    highest, nearest_zero = float(levels.max()), float(levels[np.abs(levels).argmin()])
    attrs = field.level.attrs if field.level else {}
    own, way = _words(field.level) + f" {axis.lower()}", str(attrs.get("positive", "")).lower()
    if axis.startswith("bottom_top"):
        return float(levels[0]), True
    if axis in ("s_rho", "s_w"):
        return highest, True
    if _PRESSURE.fullmatch(unit):
        return nearest_zero if re.search("sea.water", own) else highest, True
    counted, described = unit == "levels", " ".join(_words(other.variable) for other in fields)
    if (
        unit in LENGTHS
        or re.search("depth|height|altitude|ln_pressure|^ocean", own)
        or highest <= 0
    ):
        return nearest_zero, not counted
    if unit in ("k", "dbar") or re.search(r"\bkg|density", own):
        return nearest_zero, True
    # What the coordinate says of itself goes first, and then what the fields are called.
    water, air = (bool(kind.search(own)) for kind in (_OF_WATER, _OF_AIR))
    if not (water or air):
        water, air = (bool(kind.search(described)) for kind in (_OF_WATER, _OF_AIR))
    if counted:
        known = water != air and way in ("up", "down")
        return highest if known and air == (way == "down") else nearest_zero, known
    if water and not air:
        return nearest_zero, True
    standard = np.isin([850, 500], levels / (100 if highest > 5e4 else 1)).all()
    standard &= highest <= 1100 or highest > 5e4
    # Sigma is 1 at the ground. An ocean's is negative, as a rule.
    follows = re.search(r"sigma|hybrid|\beta\b", own) and way != "up"
    if follows or standard or re.search(r"atmosphere_\w*sigma|\bpres|_pres|plev|isobaric", own):
        return highest, air and not water
    if air and not water and (way == "down" or (highest <= 1 and way != "up")):
        return highest, True
    return nearest_zero, simplify(axis).startswith("z") or way == "up"


def _words(item: Variable | None) -> str:
    """All that a variable says of what it is."""
    keys = ("standard_name", "long_name", "description", "units", "formula_terms")
    said = [*(item.attrs.get(key, "") for key in keys), item.name] if item else []
    return " ".join(map(str, said)).lower()


def _side(field: Field) -> int:
    """1 if none of its levels is negative, −1 if none is positive, and else 0."""
    assert field.levels is not None
    return int(field.levels.min() >= 0) - int(field.levels.max() <= 0)


def row_levels(field: Field, surface: Ground) -> np.ndarray:
    """The level of each row. A single one of another kind, such as 2 m among hPa, is the ground."""
    comparable = field.level and level_unit(field) in ("", surface.unit or level_unit(field))
    if field.levels is None or not (has_levels(field) or comparable):
        return np.full(field.shape[0], surface.level)
    return np.resize(field.levels, field.shape[0])


def on_axis(depths: np.ndarray, heading: str, field: Field) -> np.ndarray:
    """The table's column `heading`, as values of the field's vertical coordinate."""
    levels, unit, name = field.levels, level_unit(field), simplify(heading)
    assert levels is not None
    names = [field.vertical or "", field.level.name if field.level else ""]
    own, stated = name in map(simplify, names), "" if heading in names else stated_unit(heading)
    is_length, measured = _LENGTH.search(name), _is_measure(name)
    if field.level is None and own and measured:
        raise ValueError(
            f"{field.variable.file}: the axis {field.vertical!r} has no values. Give a file that "
            "has them with --grid, or number the levels from 0 in a column 'level'"
        )
    kind = LENGTHS if (stated in LENGTHS if stated else is_length) else PRESSURES
    if not own and (measured or stated) and unit and unit not in kind:
        raise ValueError(
            f"the observations have a column {heading!r}, but the axis {field.vertical!r} of "
            f"{field.name!r} measures something else: it runs from {levels[0]:g} to {levels[-1]:g}."
            f" Give their places on that axis, in a column {field.vertical!r}"
        )
    bare = own and field.level is None and name == "z"
    if unit in ("levels", "1") and (bare or not (own or _COUNTING.fullmatch(name))):
        warn(
            f"the column {heading!r} is read as a place on the axis {field.vertical!r}, which runs "
            f"from {levels[0]:g} to {levels[-1]:g} and is not in metres. Is that meant? If so, "
            "call it 'level'. If it holds metres, give the levels' depths or heights with --grid",
            SetupWarning,
        )
    in_metres = name == "depth" or (is_length and not own)
    depths = depths * conversion(stated or ("m" if in_metres else ""), unit)
    # Depths that are negative throughout already point up. Among others, one such marks a gap.
    if (name == "depth" or ("depth" in name and not own)) and levels.max() <= 0:
        depths = -depths if (depths > 0).any() else depths
    if unit in _IN_THE_AIR or unit == "levels":
        return depths
    # The first cell reaches up to the surface.
    top = levels[np.abs(levels).argmin()]
    return np.where((depths * top >= 0) & (np.abs(depths) < abs(top)), top, depths)
