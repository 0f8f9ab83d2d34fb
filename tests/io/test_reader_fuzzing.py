"""A damaged file is read or refused with a ValueError that names it; nothing else may happen.

A reader that refused everything would pass that, so a share of the files must be read.
"""

import random
from functools import partial

import pytest
from test_agency_tables import CASES
from test_grids import write
from test_stored_tables import LONG, save
from test_tables import SAVED

from torchrrkf.io import TableFormat, read_grid, read_points, read_stations, read_table

pytestmark = pytest.mark.filterwarnings("ignore")

PIECES = [*'",;\t\n\r #.-/:=\0²٣', "1e999", "-9999", "9" * 30, "time", "lat", "year", "Jan", "\n\n"]


def mutate(data, rng):
    data = bytearray(data)
    for _ in range(rng.choice([1, 1, 1, 2, 4])):
        at, length = rng.randrange(len(data) + 1), rng.choice([0, 1, 1, 3, 12])
        copy = data[rng.randrange(len(data) + 1) :][:8]
        data[at : at + length] = rng.choice(
            [b"", rng.randbytes(1), copy, rng.choice(PIECES).encode()]
        )
    return bytes(data)


def survives(reader, path):
    try:
        return len(reader(path)) > 0
    except ValueError as error:
        if path.name not in str(error):
            raise
        return False


def fuzz_tables(path, seed, count):
    rng = random.Random(seed)
    samples = [
        (own, {}) for own in (*SAVED.values(), "date,A,B\n2001-01-01,1,-9999\n2001-01-02,2.5,3\n")
    ]
    samples += [(content, options) for content, options, _ in CASES.values() if "\n" in content]
    for _ in range(count):
        sample, options = rng.choice(samples)
        form = TableFormat(**{name: own for name, own in options.items() if name != "variable"})
        path.write_bytes(mutate(sample.encode() if isinstance(sample, str) else sample, rng))
        survives(read_stations, path)
        yield survives(
            partial(read_table, table_format=form, variable=options.get("variable")), path
        )


def fuzz_bytes(reader, path, seed, count):
    """Changes single bytes of the file, which must be readable as it is."""
    rng, sample = random.Random(seed), path.read_bytes()
    assert survives(reader, path)
    for _ in range(count):
        data = bytearray(sample)
        for _ in range(rng.randint(1, 3)):
            data[rng.randrange(len(data))] = rng.choice([0, 1, 2, 5, rng.randrange(256)])
        path.write_bytes(data)
        yield survives(reader, path)


def assert_some_of_each(outcomes, share_read):
    outcomes = list(outcomes)
    assert share_read * len(outcomes) <= sum(outcomes) < len(outcomes)


def test_damaged_tables(tmp_path):
    assert_some_of_each(fuzz_tables(tmp_path / "fuzzed.csv", 0, 400), 0.2)


def test_damaged_lists_of_stations(tmp_path):
    rng, path = random.Random(0), tmp_path / "fuzzed.csv"
    sample = LONG[["station", "lat", "lon"]].to_csv(index=False).encode()
    files = (path.write_bytes(mutate(sample, rng)) for _ in range(150))
    assert_some_of_each((survives(read_stations, path) for _ in files), 0.05)


@pytest.mark.parametrize("reader", [read_grid, read_points])
def test_damaged_grids(reader, tmp_path):
    attrs = {"scale_factor": 0.5, "valid_range": [-9.0, 9.0], "units": "K", "missing_value": -1.0}
    path = write(tmp_path / "fuzzed.nc", format="NETCDF3_CLASSIC", attrs=attrs)
    assert_some_of_each(fuzz_bytes(reader, path, 0, 100), 0.2)


@pytest.mark.parametrize("kind", ["parquet", "xlsx", "zip"])
def test_damaged_stored_tables(kind, tmp_path):
    path = save(LONG, kind, tmp_path / "fuzzed", index=False)
    assert_some_of_each(fuzz_bytes(read_table, path, 0, 60), 0.03)
