"""The units of places: those of a file's axes, and those that a table's headings state."""

import re

METRES = {"km": 1000.0, "m": 1.0, "cm": 0.01}
LENGTHS = METRES | {"mm": 0.001, "ft": 0.3048}
PRESSURES = {"pa": 1.0, "hpa": 100.0, "kpa": 1000.0, "dbar": 1e4}
_SPELLINGS = {"kilom": "km", "centim": "cm", "millim": "mm", "feet": "ft"}
_SPELLINGS |= dict.fromkeys(("mb", "mbar", "millibar", "millibars"), "hpa")
_SPELLINGS |= dict.fromkeys(("db", "decibar", "decibars"), "dbar")


def spelled(unit: str) -> str:
    """As in `LENGTHS` and `PRESSURES`, if it is one of them."""
    unit = re.sub(r" (below|above) .*", "", unit.strip().lower())
    unit = re.sub(r"met(er|re)s?$", "m", unit)
    return _SPELLINGS.get(unit, unit)


def stated_unit(heading: str) -> str:
    """That of a heading such as `Depth (cm)` or `x_km`; "" if it states no length or pressure."""
    found = re.search(r"(?:[\W_]|^(?:x|y|depth))([a-z]+)\W*$", heading.lower())
    unit = spelled(found[1]) if found else ""
    return unit if unit in LENGTHS | PRESSURES else ""


def with_unit(name: str, unit: object) -> str:
    """A heading that states the unit, if that is a length or a pressure."""
    return f"{name} ({unit})" if stated_unit(f"({unit})") else name


def conversion(given: str, wanted: str) -> float:
    """The factor from one unit to another; 1 unless both are lengths or both pressures."""
    sizes = LENGTHS if wanted in LENGTHS else PRESSURES
    return sizes[given] / sizes[wanted] if given in sizes and wanted in sizes else 1.0
