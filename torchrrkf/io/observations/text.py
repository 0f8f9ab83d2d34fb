"""A table, however it is stored, which is what a file of no other format is taken to be."""

from pathlib import Path

import pandas as pd

from torchrrkf.io.observations.format import ObservationFormat, ObservationQuery
from torchrrkf.io.tables.cells import Cells
from torchrrkf.io.tables.layouts import to_observations
from torchrrkf.io.tables.quantities import read_quantities
from torchrrkf.io.tables.reading import chosen_cells
from torchrrkf.io.tables.snapshots import read_snapshot
from torchrrkf.observations.table import stacked


def _read(path: Path, query: ObservationQuery) -> pd.DataFrame:
    if not query.timed:
        return read_snapshot(path, query.form, query.variables, query.levels, query.variable)
    return dated_rows(chosen_cells(path, query.form), query)


def dated_rows(cells: Cells, query: ObservationQuery) -> pd.DataFrame:
    """The observations in a table of any layout, for a command that reads dates."""
    form, dating = query.form, query.dating
    if query.from_history:
        return to_observations(cells, form, query.variable, dating, whole=not query.is_history)
    return stacked(read_quantities(cells, form, query.variables, query.axes, dating))


FORMAT = ObservationFormat(recognises=lambda _: True, read=_read, applies_form=True, generality=2)
