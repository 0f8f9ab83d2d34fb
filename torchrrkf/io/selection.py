"""Keep the observations that `--where` asks for, and notice when unlike ones share a column."""

import shlex
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from torchrrkf.io.names import kind_of, listed, simplify
from torchrrkf.warnings import DataWarning, warn

_ORDER = ("quantity", "unit", "depth", "level", "flag", "remark", None)
_PLURALS = {"quantity": "quantities", "unit": "units", "depth": "levels", "level": "levels"}


class UnknownColumn(ValueError):
    """A file has nothing called `name` to select by."""

    def __init__(self, message: str, name: str = "") -> None:
        super().__init__(message)
        self.name = name


def as_choices(where: Mapping[str, Any] | None) -> dict[str, list[str]]:
    """`where` with a list of texts for each name."""
    if not isinstance(where, Mapping | None):
        raise ValueError(f'where is a mapping such as {{"depth": [5]}}, not {where!r}')
    return {
        str(name): [str(item) for item in wanted]
        if isinstance(wanted, Iterable) and not isinstance(wanted, str)
        else [str(wanted)]
        for name, wanted in (where or {}).items()
    }


def among(values: np.ndarray, wanted: list[str], name: str) -> np.ndarray:
    """Whether each is wanted: as it is spelled, or else in any case or as the same number."""
    codes, distinct = pd.factorize(values.ravel(), use_na_sentinel=False)
    texts = np.array([_text(value) for value in distinct], object)
    numbers = pd.to_numeric(texts, errors="coerce").astype(float)
    kept = np.zeros(len(texts), bool)
    dated = values.dtype.kind == "M" or (len(distinct) and isinstance(distinct[0], pd.Timestamp))
    for item in wanted:
        same = texts == item.strip()
        if not same.any():
            same = np.array([text.casefold() == item.strip().casefold() for text in texts], bool)
        # 1 is also 1.0 and 01.
        same |= numbers == pd.to_numeric(item, errors="coerce")
        if dated:
            same |= pd.to_datetime(distinct, utc=True) == pd.to_datetime(item, "coerce", utc=True)
        if not same.any() and len(wanted) > 1:
            warn(f"--where: {name!r} is never {item!r}", DataWarning)
        kept |= same
    if not kept.any():
        raise ValueError(f"--where keeps nothing: {name!r} holds {listed(texts.tolist())}")
    return kept[codes].reshape(values.shape)


def offer(name: str, values: np.ndarray) -> str:
    """The values that were found, and the option that keeps the commonest."""
    counts = pd.Series(values.ravel()).value_counts(dropna=False, sort=False)
    first = _text(counts.idxmax())
    option = shlex.quote(f'{name}="{first}"' if "," in first else f"{name}={first}")
    return f"{listed([_text(value) for value in counts.index])}. Choose, as with --where {option}"


def check_mixture(
    observations: pd.DataFrame,
    others: Mapping[str, np.ndarray],
    source: str,
    strict: bool = False,
    kinds: Mapping[str, str] | None = None,
) -> None:
    """Refuse several quantities, units or levels as one series, and point out flags.

    `observations` has `time`, `station` and `value`; `others` are the columns that were not used.
    Any of them that tells apart the rows of one site and time is named; if `strict`, in an error.
    `kinds` says what a column holds, where its name does not.
    """
    present = observations["value"].notna().to_numpy()
    if not others or not present.any():
        return
    keys = observations[present].reindex(columns=["station", "time", "lat", "lon"])
    moment = keys.groupby(list(keys), dropna=False, observed=True, sort=False).ngroup().to_numpy()
    repeats = _count(moment, observations["value"].to_numpy()[present]) - _count(moment)
    found = {name: kind_of(name) for name in others} | dict(kinds or {})
    for name in sorted(others, key=lambda name: _ORDER.index(found[name])):
        kind, values = found[name], others[name][present]
        if (kind in (None, "level", "remark") and not repeats) or _count(values) < 2:
            continue
        splits = _count(moment, values) - _count(moment) if repeats else 0
        # Another measurement differs between repeated observations too, but takes many values.
        is_key = splits >= max(1, len(values) / 4) and _count(values) <= max(12, len(values) / 2)
        if kind in ("quantity", "unit"):
            if len({_text(value).casefold() for value in pd.unique(values)} - {""}) < 2:
                continue
            # pandas calls the stations of a melted table "variable".
            melted = simplify(name) == "variable"
            wrong = not melted or _count(keys["station"], values) > _count(keys["station"])
        else:
            wrong = {"depth": splits > 0, "level": splits >= len(values) / 4}.get(str(kind), False)
        if kind == "flag":
            _tell(
                f"{source}: observations are used whatever their flag {name!r}: ",
                name,
                values,
                False,
            )
        elif kind in _PLURALS and (wrong or kind != "level"):
            _tell(
                f"{source}: the values mix several {_PLURALS[kind]}, by {name!r}: ",
                name,
                values,
                wrong,
            )
        elif is_key:
            start = (
                f"{source}: rows of one site and time differ by {name!r}. If it is the site or "
                "part of the time, name it with --columns station=NAME or hour=NAME. It holds "
            )
            _tell(start, name, values, strict)
            repeats = 0  # one such column is enough


def _tell(start: str, name: str, values: np.ndarray, wrong: bool) -> None:
    if wrong:
        raise ValueError(start + offer(name, values))
    warn(start + offer(name, values), DataWarning)


def _count(*columns: Any) -> int:
    """How many distinct rows the columns have."""
    return int((~pd.DataFrame(dict(enumerate(map(np.asarray, columns)))).duplicated()).sum())


def _text(value: object) -> str:
    if isinstance(value, float | np.floating):
        return "" if np.isnan(value) else f"{value:.0f}" if value % 1 == 0 else f"{value:.6g}"
    return str(value).strip()
