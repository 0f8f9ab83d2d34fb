"""Tell an error that is stated as a variance from a standard deviation."""

import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from torchrrkf.warnings import DataWarning, warn

_VARIANCE = re.compile(
    r"(co)?variances?|(?<![a-z])((obs|err|error)?var|mse|sigma\W{0,2}2)(?![a-z\d])|σ\W{0,2}2"
    r"|mean.squared?.error|(err|error|std|sd)(\^|\*\*)2"
)
_DEVIATION = re.compile(r"standard.(deviation|error)|root|sqrt|(?<![a-z])(std|stdev|rmse?)\b(?!\^)")
_FACTOR = re.compile(r"(/?) ?([^\W\d]+|%|°[a-z]?)(\^?)(-?\d+)?")
# A bare 2 squares only these: NO2 is a gas.
_UNITS = re.compile(
    r"[kcf]|°.?|deg\w*|kelvins?|celsius|[kcm]?m|met(er|re)s?|s|[hk]?pa|d?bar|psu|pp[mbt]|k?g|w|%"
)


class Quantity(NamedTuple):
    """What a file says of a column or variable."""

    name: str
    unit: str = ""
    description: str = ""

    @staticmethod
    def headed(heading: str, unit: str = "") -> "Quantity":
        """From a heading such as `error (K2)`, and the `unit` in a row below it."""
        bracketed = re.search(r"(?<=.)[(\[](.*)[)\]]\s*$", heading)
        return Quantity(heading, bracketed[1] if bracketed else unit, unit)

    @staticmethod
    def described(name: object, attrs: Mapping[Any, Any]) -> "Quantity":
        words = (str(attrs.get(key, "")) for key in ("long_name", "standard_name", "description"))
        return Quantity(str(name), str(attrs.get("units", "")), " ".join(words))


def as_deviations(errors: np.ndarray, error: Quantity, value: Quantity, source: str) -> np.ndarray:
    """The `errors`, or their square roots if they are variances. A negative one stays so."""
    if not _is_variance(error, value):
        return errors
    warn(
        f"{source}: {error.name!r} is a variance, by its name or its unit, so its square root is "
        "taken as the error",
        DataWarning,
    )
    return np.asarray(np.sign(errors) * np.sqrt(np.abs(errors)))


def _is_variance(error: Quantity, value: Quantity) -> bool:
    own, plain = _powers(error.unit), _powers(value.unit)
    said, about = (_plain(f"{item.name} {item.description}") for item in (error, value))
    if (own and own == plain) or _DEVIATION.search(said):
        return False
    if _VARIANCE.search(said) and not _VARIANCE.search(about):
        return True
    if not own or any(power % 2 for _, power in own) or max(power for _, power in own) <= 0:
        return False
    if not plain and len({name for name, _ in own}) == 1 and not sum(p for _, p in own):
        return False  # a ratio of areas, such as m2 m-2
    if plain and sorted(2 * power for _, power in plain) != sorted(power for _, power in own):
        return False
    certain = "^" in _plain(error.unit) or [name for name, _ in own] == [name for name, _ in plain]
    return certain or all(_UNITS.fullmatch(name) for name, _ in own)


def _plain(text: str) -> str:
    return re.sub(
        r"²|[ _]squared$", "^2", text.strip().lower().replace("**", "^").replace("⁻", "-")
    )


def _powers(unit: str) -> list[tuple[str, int]]:
    """m2 s-2, m^2/s^2 and (m/s)^2 all give m to the 2 and s to the −2."""
    unit = _plain(unit).replace("-^", "^-")
    whole = re.fullmatch(r"\((.*)\)\^?2|square (.*)", unit)
    return [
        (name, int(power or 1) * (-1 if below else 1) * (2 if whole else 1))
        for below, name, _, power in _FACTOR.findall(
            (whole[1] or whole[2] or "") if whole else unit
        )
    ]
