"""CF's reference times, zones, and headings that give the form of a date."""

import numpy as np
import pytest
import xarray as xr
from test_grids import write

from torchrrkf.io import TableFormat, read_grid, read_table
from torchrrkf.io.calendars import format_dates
from torchrrkf.io.netcdf.times import decode_time
from torchrrkf.warnings import DataWarning

pytestmark = pytest.mark.filterwarnings("error")

# The date one unit after the reference time.
AFTER_ONE = {
    "hours since 2020-01-01 12": "2020-01-01T13",
    "hours since 2020-01-01T12Z": "2020-01-01T13",
    "Hours  Since  2020-1-1   12:30": "2020-01-01T13:30",
    "seconds since 1992-10-8 15:15:42.6 -6:00": "1992-10-08T21:15:44",
    "hours since 2020-01-01 00:00:00 -6": "2020-01-01T07",
    "hours since 2020-01-01 00:00 -0330": "2020-01-01T04:30",
    "hours since 2020-01-01 -00:30": "2020-01-01T01:30",
    "hours since 2020-01-01T12:00:00+05:30": "2020-01-01T07:30",
    "hours since 2020-01-01 00:00:00 0:00": "2020-01-01T01",
    "hours since 2020-01-01 12:00:00 2:00": "2020-01-01T11",
    "hours since 2020-01-01 00:00:00 EST": "2020-01-01T06",
    "hours since 2020-01-01 00:00:00 (UTC)": "2020-01-01T01",
    "hours since 2020-01-01 12:00 UTC+2": "2020-01-01T11",
    "hours since 2020-01-01 6:00 PM": "2020-01-01T19",
    "hours since 2020-01-01 1230": "2020-01-01T13:30",
    "min since 2020-01-01_06:00:00": "2020-01-01T06:01",
    "d since 20200131": "2020-02-01",
    "s since 20200131T063000Z": "2020-01-31T06:30:01",
    "days since 2020013106": "2020-02-01T06",
    "days since 2020/01/31": "2020-02-01",
    "days since 2020-02": "2020-02-02",
    "days since 2020": "2020-01-02",
    "days since 15-JAN-1901 06:00:00": "1901-01-16T06",
    "days since March 5, 1970": "1970-03-06",
    "days since 1970-Sep-05": "1970-09-06",
    "weeks after 2020-01-01": "2020-01-08",
    "hr @ 2020-01-01": "2020-01-01T01",
    "months since jan 1899": "1899-02-01",
    "months since 2020-01-31 12:00": "2020-02-29T12",
    "months since 2020-03-01 00:00 +01:00": "2020-03-31T23",
    "years since 2020-01-01 06": "2021-01-01T06",
}


def decoded(value, units, **attrs):
    return decode_time(xr.DataArray([value], name="time", attrs={"units": units, **attrs}), None)


@pytest.mark.parametrize("units", AFTER_ONE)
def test_the_whole_reference_time_counts(units):
    assert decoded(1, units)[0] == np.datetime64(AFTER_ONE[units])


def test_reference_times_in_other_calendars():
    late = decoded(1, "days since 2001-02-29 20 -6:00", calendar="360_day")
    assert format_dates(late) == ["2001-03-01T02:00:00"]
    # The NCEP reanalysis counts from the Julian year 1.
    assert decoded(17067072, "hours since 1-1-1 00:00:0.0")[0] == np.datetime64("1948-01-01")


def test_an_unknown_zone_is_pointed_out():
    with pytest.warns(DataWarning, match="'ist'.*taken as UTC"):
        assert decoded(1, "hours since 2020-01-01 00:00 IST")[0] == np.datetime64("2020-01-01T01")


@pytest.mark.parametrize(
    ("value", "units"),
    [
        (1, "days since launch"),
        (1, "days since 2020-01-01 25:00"),
        (1, "days since 2020-02-30"),
        (1, "metres since 2020-01-01"),
        (1e30, "days since 2020-01-01"),
    ],
)
def test_a_time_that_cannot_be_read_is_refused(value, units):
    with pytest.raises(ValueError, match="cannot read the time axis"):
        decoded(value, units)


def test_a_packed_time_axis(tmp_path):
    grid = read_grid(write(tmp_path / "a.nc", times=(0, 2, 4), time={"scale_factor": 0.5}))
    assert format_dates(grid.time.values) == ["2001-01-01", "2001-01-02", "2001-01-03"]


@pytest.mark.parametrize(
    ("heading", "cells", "order", "expected"),
    [
        ("Date(dd:mm:yyyy),Time(hh:mm:ss)", "01:06:2000,16:25:37", None, "2000-06-01T16:25:37"),
        ("Date (MM/DD/YYYY)", "01/06/2000", None, "2000-01-06"),
        ("Date (MM/DD/YYYY)", "01/06/2000", "dmy", "2000-06-01"),
        ("Date (MM/DD/YYYY)", "31/01/2000", None, "2000-01-31"),
        ("Date (ddmmyyyy)", "1062000", None, "2000-06-01"),
        ("time", "2000:06:01 16:25:37", None, "2000-06-01T16:25:37"),
        ("time", "2000-06-01 16:00 EDT", None, "2000-06-01T20"),
        ("time", "2000-06-01 4:00 PM PST", None, "2000-06-02T00"),
        ("time", "2000-06-01 10:00 AEST", None, "2000-06-01T00"),
        ("time", "2000-06-01 16:00 AEDT", None, "2000-06-01T05"),
        ("time", "2000-06-01 10:00 AKST", None, "2000-06-01T19"),
        ("time", "2000-06-01 16:00 -6:00", None, "2000-06-01T22"),
        ("time", "2000-06-01T16-06:00", None, "2000-06-01T22"),
    ],
)
def test_the_form_of_a_date(tmp_path, heading, cells, order, expected):
    (path := tmp_path / "a.csv").write_text(f"site,{heading},value\nHill,{cells},1\n")
    assert read_table(path, TableFormat(date_order=order)).time[0] == np.datetime64(expected)


def test_a_row_without_a_value_may_have_any_error(tmp_path):
    text = "site,date,value,std\nA,2021-02-25,{},-9.99\nA,2021-02-26,2001.6,0.8\n"
    (path := tmp_path / "a.csv").write_text(text.format(-999.99))
    np.testing.assert_equal(
        read_table(path)[["value", "error"]].values, [[np.nan] * 2, [2001.6, 0.8]]
    )
    path.write_text(text.format(2000))
    with pytest.raises(ValueError, match=r"line 2.*negative"):
        read_table(path)
