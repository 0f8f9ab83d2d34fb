"""Tables of observations and lists of stations."""

from torchrrkf.io.tables.format import TableFormat
from torchrrkf.io.tables.reading import read_stations, read_table

__all__ = ["TableFormat", "read_stations", "read_table"]
