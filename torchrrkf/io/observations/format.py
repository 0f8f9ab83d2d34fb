"""What a reader of observations is. A file of this folder that sets `FORMAT` to one is found."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import pandas as pd

from torchrrkf.io.tables import TableFormat
from torchrrkf.io.tables.dates import Dating


@dataclass(frozen=True, kw_only=True)
class ObservationQuery:
    """What a command knows before it reads. A format that describes itself may need none of it.

    Attributes:
        form: The user's options for files.
        variables: The model's fields, of which a file may hold several.
        variable: The one quantity to read, of a file that holds several.
        axes: Those of the model's grid that are not its latitude and longitude.
        levels: The names of the model's vertical axes.
        dating: The model's calendar, and whether its steps are whole days.
        timed: Whether the command reads dates. If not, all rows count as made at one moment.
        from_history: Whether the model is learned from a history, which knows sites by their names.
        stations: The names of the sites that are known.
        is_history: Whether these files are that history. It needs none of their other columns, and
            has no quality control: a faulty row is refused.
        shares_where: Whether `form.where` also serves other files, so that these may lack a name.
    """

    form: TableFormat = field(default_factory=TableFormat)
    variables: Sequence[str] = ()
    variable: str | None = None
    axes: Sequence[str] = ()
    levels: Collection[str] = ()
    dating: Dating = field(default_factory=Dating)
    timed: bool = True
    from_history: bool = False
    stations: Collection[str] = ()
    is_history: bool = False
    shares_where: bool = False


@dataclass(frozen=True, kw_only=True)
class ObservationFormat:
    """A kind of file.

    Attributes:
        recognises: Whether a file is of this kind.
        read: A file's table, with the columns of an `ObservationTable`. Its `attrs` may give the
            values' `units`, and count the `sentinels` that were read as gaps.
        read_series: The same for several files, where a history's analysis needs them joined first.
        applies_form: Whether it heeds the query's `form` itself. If not, that is done to its table.
        generality: Of two formats that recognise a file, the less general reads it.
    """

    recognises: Callable[[Path], bool]
    read: Callable[[Path, ObservationQuery], pd.DataFrame]
    read_series: Callable[[list[Path], ObservationQuery], pd.DataFrame] | None = None
    applies_form: bool = False
    generality: int = 0
