"""The options that settle an ambiguous table."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from torchrrkf.io.names import ROLES
from torchrrkf.io.selection import as_choices
from torchrrkf.io.tables.dates import DATE_ORDERS


@dataclass(frozen=True, kw_only=True)
class TableFormat:
    """What a table cannot always say for itself. Each field is an option of `assimilate`.

    Args:
        encoding: The code page of a file that is not Unicode, such as "cp1251".
        date_order: "dmy", "mdy" or "ymd", for dates such as 01/02/03.
        decimal: "." or ",", for numbers such as 1,234.
        missing: Words and numbers that also mark a gap; "none" turns the usual sentinels off.
        columns: Column names by role: time, station, lat, lon, value, error, year, month, day,
            dayofyear, hour, minute, second, zone; and for a grid x, y, depth, variable. The name
            "none" leaves a role empty.
        where: Keeps the rows in which each of these columns holds one of its values, such as
            {"parameter": ["no2"], "qc_flag": [1, 2]}.
        sheet: The name of the sheet to read, in a workbook with several tables.
    """

    encoding: str | None = None
    date_order: str | None = None
    decimal: str | None = None
    missing: Sequence[str | float] | None = None
    columns: Mapping[str, str] = field(default_factory=dict)
    where: Mapping[str, Sequence[str | float] | str | float] = field(default_factory=dict)
    sheet: str | None = None

    def __post_init__(self) -> None:
        if self.date_order not in (None, *DATE_ORDERS):
            raise ValueError(f"the date order is one of {DATE_ORDERS}, not {self.date_order!r}")
        if self.decimal not in (None, ".", ","):
            raise ValueError(f"the decimal mark is '.' or ',', not {self.decimal!r}")
        if isinstance(self.missing, str | int | float):
            object.__setattr__(self, "missing", [self.missing])
        if self.sheet is not None:
            object.__setattr__(self, "sheet", str(self.sheet))
        object.__setattr__(self, "where", as_choices(self.where))
        for role in self.columns.keys() - set(ROLES):
            raise ValueError(f"{role!r} is not a column's role; choose from {', '.join(ROLES)}")
