"""What the report and the figure need of each tile, and its sum over the tiles."""

import math
from collections import Counter
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from torchrrkf.assimilation.on_members import plots
from torchrrkf.assimilation.on_members.analysis import AnalysedCells
from torchrrkf.assimilation.on_members.fields import Field
from torchrrkf.assimilation.on_members.method import UpdateMethod
from torchrrkf.assimilation.on_members.tiles.journal import Journal
from torchrrkf.assimilation.on_members.tiles.plan import Tiling
from torchrrkf.io.stores.blocks import Box, shape_of
from torchrrkf.warnings import DataWarning, SetupWarning, warn

_COUNTS = ("cells", "reached", "bounded", "clipped", "signed", "negative")


class StoredMoments(NamedTuple):
    """The stored members' mean and spread in the changed cells."""

    mean: np.ndarray
    spread: np.ndarray
    counts: dict[str, int]


def notes(
    position: int,
    field: Field,
    box: Box,
    analysed: AnalysedCells,
    outcome: StoredMoments,
    shown: bool,
) -> dict[str, Any]:
    """Of the field at `position` in its tile. One that is `shown` gets thinned maps of each row."""
    _, changed, mean, spread = analysed
    change, kept = (np.where(np.isnan(mean), np.nan, usual) for usual in (0, 1))
    change[changed] = outcome.mean - mean[changed]
    counts = outcome.counts | {"cells": np.isfinite(mean).sum(), "reached": changed.sum()}
    found = {
        "counts": [counts[name] for name in _COUNTS],
        "change": np.nansum(np.square(change), axis=1),
        "spreads": [np.square(own).sum() for own in (spread[changed], outcome.spread)],
    }
    if shown:
        with np.errstate(all="ignore"):
            kept[changed] = outcome.spread / spread[changed]
        maps = np.stack([change, kept], 1).reshape(len(mean), 2, *shape_of(box))
        thin = plots.thinning(field)
        found["maps"] = maps[:, :, *(slice(-box[d].start % n, None, n) for d, n in thin.items())]
    return {f"{name}{position}": own for name, own in found.items()}


def summarize(
    plan: Tiling, journal: Journal, method: UpdateMethod
) -> tuple[pd.DataFrame, dict[str, int]]:
    """`Report.fields`, and the row of each field that changed most."""
    sums: dict[Field, Counter[str]] = {field: Counter() for field in plan.fields}
    for tile in plan.tiles:
        with journal.notes(tile.number) as found:
            for k, field in enumerate(tile.fields):
                for name in ("counts", "change", "spreads"):
                    sums[field][name] += found[f"{name}{k}"]
    rows, liveliest = {}, {}
    for field, own in sums.items():
        counts = dict(zip(_COUNTS, np.asarray(own["counts"]).tolist(), strict=True))
        squares = np.r_[np.sum(own["change"]), own["spreads"]] / (counts["reached"] or math.nan)
        counted = [field.vertical] if field.vertical and not field.level else []
        rows[field.name] = {
            "coordinates": ", ".join([*counted, *(item.name for item in field.coordinates)]),
            **{name: counts[name] for name in ("cells", "reached")},
            **dict(zip(("change", "before", "after"), np.sqrt(squares), strict=True)),
            **{name: counts[name] for name in ("bounded", "clipped")},
        }
        liveliest[field.name] = int(np.argmax(own["change"]))
        if counts["reached"] and "checksum" in field.variable.attrs:
            warn(
                f"the attribute checksum of {field.name!r} is still that of its old values. Remove "
                "it if your model checks it",
                DataWarning,
            )
        if counts["clipped"]:
            warn(
                f"{counts['clipped']:,} values of {field.name!r} are beyond its packed or valid "
                "range and are set to the end of it",
                DataWarning,
            )
        if counts["negative"] and not counts["signed"] and field.name not in method.bounds:
            warn(
                f"{field.name!r} had no negative values, and now has {counts['negative']:,}. If it "
                f"cannot be negative, give --bounds {field.name}=0,none",
                DataWarning,
            )
    if not any(row["reached"] for row in rows.values()):
        warn("no observation reaches a cell with spread: is the half-width right?", SetupWarning)
    return pd.DataFrame.from_dict(rows, orient="index"), liveliest


def layer(field: Field, row: int, plan: Tiling, journal: Journal) -> plots.Layer:
    """Join the tiles' maps of one row."""
    thin = plots.thinning(field)
    maps = np.empty((2, *(-(-field.surface.sizes[dim] // step) for dim, step in thin.items())))
    for tile in plan.meeting(field, field.over({})):
        box = tile.box
        within = (slice(-(-box[d].start // n), -(-box[d].stop // n)) for d, n in thin.items())
        with journal.notes(tile.number) as found:
            maps[:, *within] = found[f"maps{tile.fields.index(field)}"][row]
    return plots.Layer(field, row, *maps)
