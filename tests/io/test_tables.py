import codecs

import numpy as np
import pandas as pd
import pytest

from torchrrkf.io import TableFormat, read_stations, read_table
from torchrrkf.io.calendars import format_dates
from torchrrkf.io.output import write_csv

CLEAN = (
    "time,site,lat,lon,value\n"
    "1995-01-02,Zürich,-27.5,214.0,-1.375\n"
    "1995-03-20,B 4,3.0,-100.5,1013.25\n"
)


@pytest.fixture
def read(tmp_path):
    def read(content, calendar=None, **options):
        path = tmp_path / "table.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_table(path, TableFormat(**options), calendar=calendar)

    return read


def dated(first, second):
    return CLEAN.replace("1995-01-02", first).replace("1995-03-20", second)


SAVED = {
    "clean": CLEAN,
    "byte-order mark": codecs.BOM_UTF8 + CLEAN.encode(),
    "UTF-16": CLEAN.encode("utf-16"),
    "UTF-16 without a mark": CLEAN.encode("utf-16-be"),
    "Windows line ends": CLEAN.replace("\n", "\r\n"),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "thousands": CLEAN.replace("1013.25", '"1,013.25"'),
    "separator hint": "sep=;\n" + CLEAN.replace(",", ";"),
    "tabs": CLEAN.replace(",", "\t"),
    "spaces": CLEAN.replace("B 4", '"B 4"').replace(",", "   "),
    "padding": CLEAN.replace(",", " , "),
    "usual names": CLEAN.replace("time,site,lat,lon", "DATE,Station ID,Latitude (deg),LONGITUDE"),
    "units in names": CLEAN.replace("lat,lon", "latitude_deg,lon_degrees_east"),
    "degrees west": CLEAN.replace("lon,", "Lon (°W),")
    .replace("214", "-214")
    .replace("-100", "100"),
    "degrees south": CLEAN.replace("lat,", "lat_S,").replace("-27", "27").replace(",3.0", ",-3.0"),
    "hours alone": dated("1995-01-02T00", "1995-03-20T00Z"),
    "own name": CLEAN.replace("value", "sst"),
    "title": 'Buoys, "north\nDate,2024-05-01\n,,,,\n' + CLEAN,
    "empty rows": CLEAN.replace("\n", "\n\n,,,,\n"),
    "comments": "# time, as UTC\n# " + CLEAN + "# end\n",
    "units": CLEAN.replace("value\n", "value\nUTC,,degrees_north,degrees_east,K\n"),
    "joined files": CLEAN.replace("1995-03", "time,site,lat,lon,value\n1995-03"),
    "index": "".join(f"{i or ''},{row}\n" for i, row in enumerate(CLEAN.splitlines())),
    "hemispheres": CLEAN.replace("-27.5", "27.5°S").replace("-100.5", "100.5 W"),
    "typographic minus": CLEAN.replace(",-", ",−"),
    "day first": dated("02/01/1995", "20/03/1995"),
    "month first": dated("1/2/1995", "3/20/1995"),
    "compact": dated("19950102", "19950320"),
    "month names": dated("2-Jan-1995", '"Monday, March 20th, 1995"'),
    "local midnights": dated("1995-01-02T00:00+01:00", "1995-03-20T00:00:00+02:00"),
    "other zones": dated("1995-01-01 7:00 PM -05:00", "1995-03-20T05:30+0530"),
    "date in parts": dated("1995,1,2", "1995,3,20").replace("time", "year,month,day"),
}


@pytest.mark.parametrize("content", SAVED.values(), ids=SAVED)
def test_a_table_reads_the_same_however_it_was_saved(read, content):
    table = read(content)
    assert format_dates(table["time"].to_numpy()) == ["1995-01-02", "1995-03-20"]
    assert table["station"].tolist() == ["Zürich", "B 4"]
    numbers = table[["lat", "lon", "value"]].to_numpy().tolist()
    assert numbers == [[-27.5, 214, -1.375], [3, -100.5, 1013.25]]


def test_a_code_page_is_announced_or_chosen(read):
    with pytest.warns(UserWarning, match="line 2.*Windows-1252"):
        assert read(CLEAN.encode("cp1252"))["station"][0] == "Zürich"
    with pytest.warns(UserWarning, match="Windows-1252"):
        mixed = read(CLEAN.replace("ich", "ïçh").encode().replace(b"B 4", b"B\xe9"))
    assert mixed["station"].tolist() == ["Zürïçh", "Bé"]
    cyrillic = CLEAN.replace("Zürich", "Омск").encode("cp1251")
    assert read(cyrillic, encoding="cp1251")["station"][0] == "Омск"


def test_ambiguous_dates_name_the_option_that_settles_them(read):
    content = dated("01/02/1995", "01/03/1995")
    with pytest.raises(ValueError, match=r"line 2.*01/02/1995.*--date-order"):
        read(content)
    assert read(content, date_order="dmy")["time"][1] == pd.Timestamp("1995-03-01")
    assert read(content, date_order="mdy")["time"][1] == pd.Timestamp("1995-01-03")


def test_ambiguous_numbers_name_the_option_that_settles_them(read):
    content = "date\tA\n2001-01-01\t1,234\n"
    with pytest.raises(ValueError, match=r"line 2.*1,234.*--decimal"):
        read(content)
    assert read(content, decimal=",")["value"][0] == 1.234
    assert read(content, decimal=".")["value"][0] == 1234


def test_times_of_day_and_spreadsheet_days(read):
    expected = pd.Timestamp("2001-02-03 06:05")
    assert read("Date,Time,A\n2001-02-03,06:05,1\n")["time"][0] == expected
    assert read("year,month,day,hour,minute,A\n2001,2,3,6,5,1\n")["time"][0] == expected
    with pytest.warns(UserWarning, match="spreadsheet"):
        assert read("date,A\n36925.5,1\n")["time"][0] == pd.Timestamp("2001-02-03 12:00")


def test_a_model_calendar_admits_its_own_dates(read):
    content = dated("1995-02-30", "1995-03-01")
    with pytest.raises(ValueError, match=r"line 2.*not a date"):
        read(content)
    times = read(content, calendar="360_day")["time"]
    assert (times[1] - times[0]).days == 1


def test_a_wide_table_with_sentinels_and_a_dead_station(read):
    table = read("date,007,B,dead\n2001-01-01,1.5,-999,-9999\n2001-01-02,NA,4,\n")
    wide = table.pivot(index="time", columns="station", values="value")
    assert wide.columns.tolist() == ["007", "B", "dead"]
    np.testing.assert_array_equal(wide, [[1.5, np.nan, np.nan], [np.nan, 4, np.nan]])
    assert table.attrs["sentinels"] == {-9999: 1, -999: 1}


def test_a_plausible_value_is_no_sentinel_unless_named(read):
    content = "date,A,B,C,D\n2001-01-01,999.9,1013,985,gap\n"
    np.testing.assert_array_equal(read(content, missing="gap")["value"], [999.9, 1013, 985, np.nan])
    assert read(content.replace("gap", "990"))["value"][0] == 999.9
    assert np.isnan(read(content, missing=["gap", 999.9])["value"][0])
    assert np.isnan(read(content.replace("985", "-9999"), missing="gap")["value"][2])
    assert read(content.replace("gap", "-9999"), missing="none")["value"][3] == -9999


def test_errors_and_chosen_columns(read):
    content = "when,site,t,depth,t_std\n2001-01-01,A,3,10,0.5\n2001-01-02,A,4,10,\n"
    with pytest.raises(ValueError, match="--columns value=NAME"):
        read(content)
    with pytest.warns(UserWarning, match="not used: 'depth'"):
        table = read(content, columns={"value": "T"})
    np.testing.assert_array_equal(table[["value", "error"]], [[3, 0.5], [4, np.nan]])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        ("time,site,value\n", "no header row followed by data"),
        (b"PK\x03\x04", "damaged or is not a zip archive"),
        (CLEAN.replace("1013.25", "10x3"), "line 3, column 'value': '10x3'"),
        (CLEAN.replace("1013.25", "1013,25"), "line 3: 6 cells"),
        (CLEAN.replace("Zürich", '"Zürich'), "line 2.*quotation mark"),
        (dated("1995-01-02", "1995-13-01"), "line 3.*1995-13-01"),
        ("time,site,value,error\n2001-01-01,A,1,-0.5\n", "line 2.*negative"),
        ("time,site,value,value\n2001-01-01,A,1,2\n", "two columns"),
        ("time,site,value,torchrrkf_format\n2001-01-01,A,1,2\n", "version 2"),
    ],
)
def test_a_bad_table_is_refused_with_its_cause(read, content, message):
    with pytest.raises(ValueError, match=message):
        read(content)


def test_station_coordinates(tmp_path):
    path = tmp_path / "stations.csv"
    path.write_text("Network\nID;Name;Latitude;Longitude\n07;Oslo;59,9;10,7\n".replace("Name", "x"))
    assert read_stations(path).loc["07"].tolist() == [59.9, 10.7]
    path.write_text("station,lat,lon\nA,1,2\nA,1,3\n")
    with pytest.raises(ValueError, match=r"line 3.*two positions"):
        read_stations(path)


def test_names_stay_text_in_a_spreadsheet_and_come_back(tmp_path):
    names = ["=1+1", "@SUM(A1)", "+A1", "-A1", "plain"]
    table = pd.DataFrame({"time": "2001-01-01", "station": names, "value": -1.5})
    write_csv(table, tmp_path / "out.csv")
    written = pd.read_csv(tmp_path / "out.csv")
    assert written["station"].tolist() == [*("'" + name for name in names[:4]), "plain"]
    assert (written["value"] == -1.5).all()
    assert read_table(tmp_path / "out.csv")["station"].tolist() == names


def test_degrees_west_that_carry_their_sign_keep_it(read, tmp_path):
    assert read("time,lat,lon (W),value\n1995-01-02,3,-120,1\n")["lon"].tolist() == [-120]
    (tmp_path / "stations.csv").write_text("station,lat,lon (W)\nA,3,120\n")
    assert read_stations(tmp_path / "stations.csv")["lon"].tolist() == [-120]


def test_a_chosen_column_that_is_absent_is_pointed_out(read):
    with pytest.warns(UserWarning, match="no column 'north'"):
        read(CLEAN, columns={"lat": "north"})


@pytest.mark.parametrize(("unit", "error"), [("m2 m-2", 4), ("m2 s-2", 2)])
@pytest.mark.filterwarnings("ignore:.*is a variance")
def test_a_ratio_of_areas_is_no_variance(unit, error, tmp_path):
    (tmp_path / "a.csv").write_text(f"time,lat,lon,value,error ({unit})\n2020-01-01,1,2,3,4\n")
    assert read_table(tmp_path / "a.csv")["error"].tolist() == [error]
