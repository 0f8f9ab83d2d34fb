"""Tables in the layouts of public archives. Sites and values are made up."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from torchrrkf.io import TableFormat, read_stations, read_table

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
DELIVERED = Path(__file__).parent / "delivered"


@pytest.fixture
def read(tmp_path):
    def read(content, variable=None, **options):
        path = DELIVERED / content if "\n" not in content else tmp_path / "table.txt"
        if "\n" in content:
            path.write_text(content, encoding="utf-8")
        return read_table(path, TableFormat(**options), variable=variable)

    return read


def series(table):
    rows = table.dropna(subset="value").sort_values("time", kind="stable")
    return list(zip(rows["time"], rows["value"], strict=True))


def at(*pairs):
    return [
        (pd.Timestamp(time), value) for time, value in zip(pairs[::2], pairs[1::2], strict=True)
    ]


@pytest.mark.parametrize("name", ["buoy_archive.txt", "buoy_realtime.txt"])
def test_a_buoy(read, name):
    expected = at("2021-08-01 00:10", 16.2, "2021-08-01 00:20", 16.3, "2021-08-01 01:10", 16.1)
    assert series(read(name, "WTMP")) == series(read(name, columns={"value": "wtmp"})) == expected
    with pytest.warns(UserWarning, match="--columns value=NAME"):
        whole = read(name)
    assert series(whole[whole["station"] == "WTMP"]) == expected
    counts = whole.groupby("station", observed=True)["value"].count()
    assert counts.tolist() == [4, 4, 0, 1, 4, 4, 3, 0]


OLD_BUOY = "YY MM DD hh WD WSPD BAR\n98 01 02 03 99 99.0 999.0\n98 01 02 04 999 4.5 9999.0\n"
RDB = (
    "# retrieved: 2022-03-05\n#\n"
    "agency_cd\tsite_no\tdatetime\ttz_cd\t{0}_00060\t{0}_00060_cd\n5s\t15s\t20d\t6s\t14n\t10s\n"
    "GOVT\t0999000{0}\t2022-03-13 0{0}:45\t{1}\t41{0}\tP\n"
)
EPA = (
    '"State Code","Site Num","Parameter Code","POC","Latitude","Longitude","Datum",'
    '"Parameter Name",'
    '"Date Local","Time Local","Date GMT","Time GMT","Sample Measurement","Units of Measure",'
    '"MDL","Uncertainty","Qualifier","Date of Last Change"\n'
    '"01","0010","44201",1,30.5,-87.9,"NAD83","Ozone","2022-02-28","19:00","2022-03-01","01:00",'
    '0.04,"Parts per million",0.005,"","","2022-05-01"\n'
)
ISD = (
    '"STATION","DATE","LATITUDE","LONGITUDE","REPORT_TYPE","WND","TMP","SLP","AA9"\n'
    '"999","2022-03-01T00:51:00","40.5","-73.5","FM-15","160,1,N,0046,1","-0123,1",'
    '"10132,1","+0012,1"\n'
    '"999","2022-03-01T01:51:00","40.5","-73.5","FM-15","160,1,N,0046,1","+9999,9","99999,9",""\n'
    '"999","2022-03-01T02:51:00","40.5","-73.5","FM-15","160,1,N,0046,1","+0500,3","99999,9",""\n'
)
MET_OFFICE = """Northwick
Location 507800E 176700N, Lat 51.479 Lon -0.449, 25m amsl
Estimated data is marked with a * after the value.
Missing data (more than 2 days missing in month) is marked by  ---.
   yyyy  mm   tmax    tmin      af    rain     sun
              degC    degC    days      mm   hours
   1948   1    8.9     3.3    ---     85.0    ---
   1948   2    7.9*    2.2       4    26.0    60.1#  Provisional
Site closed
"""
MIDAS = (
    "Conventions,G,BADC-CSV,1\nlong_name,ob_time,date and time,1\n"
    "date_valid,G,2022-01-01,2022-12-31\n"
    "data\nob_time,id,src_id,air_temperature,air_temperature_q\n"
    "2022-03-01 09:00:00,03772,708,4.5,6\nend data\n"
)
ERDDAP = (
    "station,longitude,latitude,time,depth,salinity,chl\n"
    ",degrees_east,degrees_north,UTC,m,1e-3,mg m-3\n"
    "A,-70.5,43.2,2022-03-01T00:00:00Z,1.0,31.5,0.2\n"
    "A,-70.5,43.2,2022-03-01T00:00:00Z,20.0,32.5,0.1\n"
)
GHCN = (
    "ID,DATE,ELEMENT,DATA_VALUE,M_FLAG,Q_FLAG,S_FLAG,OBS_TIME\n"
    "US1,20220301,TMAX,56,,,7,0700\nUS1,20220301,PRCP,3,T,,7,0700\n"
    "US1,20220302,TMAX,560,,X,7,0700\n"
)
OPENAQ = (
    "location_id,location_name,parameter,value,unit,datetimeUtc,datetimeLocal,timezone,"
    "latitude,longitude\n"
    "7,Mill Road,pm25,9.5,µg/m³,2022-03-01T07:00:00Z,2022-03-01T00:00:00-07:00,"
    "America/Denver,35,-106\n"
)
MONTHS = "year jan feb mar apr may jun jul aug sep oct nov dec ann\n2001 1 2" + " ---" * 10 + " 9\n"
SIX_THIRTY = at("2022-03-01 06:30", 4.5)
CASES = {
    "one site": (
        "one_site.csv",
        {"variable": "air_temperature"},
        at("2022-03-01", 4.5, "2022-03-01 01:00", 4.1),
    ),
    "one parameter": (
        "mixed_parameter.csv",
        {"where": {"parameter": ["no2"]}},
        at("2022-03-01", 41, "2022-03-01 01:00", 47),
    ),
    "a parameter as variable": (
        "mixed_parameter.csv",
        {"variable": "NO2"},
        at("2022-03-01", 41, "2022-03-01 01:00", 47),
    ),
    "hour apart": (
        "date_and_hour.csv",
        {},
        at("2022-03-01", 3.5, "2022-03-01 06:00", 2.5, "2022-03-01 12:00", 8),
    ),
    "hours to 24": (
        "hours_1_to_24.txt",
        {},
        at("2022-03-01 01:00", 35, "2022-03-01 02:00", 31, "2022-03-02", 52),
    ),
    "daily river": (
        "river_daily.rdb",
        {"missing": "Ice"},
        at("2022-03-01", 412, "2022-03-02", 398),
    ),
    "rivers with zones": (
        RDB.format(1, "EST") + RDB.format(3, "EDT"),
        {},
        at("2022-03-13 06:45", 411, "2022-03-13 07:45", 413),
    ),
    "99 degrees": (OLD_BUOY, {"variable": "WD"}, at("1998-01-02 03:00", 99)),
    "99.0 as a gap": (OLD_BUOY, {"variable": "WSPD"}, at("1998-01-02 04:00", 4.5)),
    "999 hPa": (OLD_BUOY, {"variable": "BAR"}, at("1998-01-02 03:00", 999)),
    "EPA": (EPA, {}, at("2022-03-01 01:00", 0.04)),
    "ISD": (ISD, {"variable": "TMP"}, at("2022-03-01 00:51", -12.3)),
    "ISD pressure": (ISD, {"variable": "SLP"}, at("2022-03-01 00:51", 1013.2)),
    "Met Office": (MET_OFFICE, {"variable": "tmax"}, at("1948-01", 8.9, "1948-02", 7.9)),
    "sunshine": (MET_OFFICE, {"variable": "sun"}, at("1948-02", 60.1)),
    "MIDAS": (MIDAS, {"variable": "air_temperature"}, at("2022-03-01 09:00", 4.5)),
    "ERDDAP": (ERDDAP, {"variable": "salinity", "where": {"depth": 20}}, at("2022-03-01", 32.5)),
    "GHCN": (GHCN, {"where": {"element": "tmax", "Q_FLAG": ""}}, at("2022-03-01", 56)),
    "OpenAQ": (OPENAQ, {}, at("2022-03-01 07:00", 9.5)),
    "months across": (MONTHS, {}, at("2001-01", 1, "2001-02", 2)),
    "hhmm": ("site,date,time,value\nA,2022-03-01,0630,4.5\n", {}, SIX_THIRTY),
    "decimal hours": ("date,hour,A\n2022-03-01,6.5,4.5\n", {}, SIX_THIRTY),
    "a clock of any name": ("date,Sample Time,A\n2022-03-01 00:00:00,6:30,4.5\n", {}, SIX_THIRTY),
    "a clock beside parts": ("year,month,day,time,A\n2022,3,1,06:30,4.5\n", {}, SIX_THIRTY),
    "short names": ("yr mo dy hr mn A\n2022 3 1 6 30 4.5\n", {}, SIX_THIRTY),
    "day of year": ("YEAR,DOY,HHMM,A\n2022,60,630,4.5\n", {}, SIX_THIRTY),
    "an offset": ("time,tz,A\n2022-03-01 12:00,+05:30,4.5\n", {}, SIX_THIRTY),
    "mm of rain": ("site,date,hour,mm\nA,2022-03-01,6,30\n", {}, at("2022-03-01 06:00", 30)),
    "DD, a wind": ("# STN,YYYYMMDD,HH,DD\n9,20220301,6,20\n", {}, at("2022-03-01 06:00", 20)),
    "HR, a station": ("date,HR,MO\n2022-03-01,6,3\n", {}, at("2022-03-01", 6, "2022-03-01", 3)),
    "TZ, a country": ("date,TZ\n2022-03-01,31.5\n", {}, at("2022-03-01", 31.5)),
    "valid, a time": ("station,valid,tmpf\nA,2022-03-01 06:30,4.5\n", {}, SIX_THIRTY),
    "spreadsheet days": ("date,hour,A\n44621,6:30,4.5\n", {}, SIX_THIRTY),
    "a cell of two lines": ('site,time,value\n"A\nB",2022-03-01 06:30,4.5\n', {}, SIX_THIRTY),
    "SD, snow": ("site,date,tg,sd\nA,2022-03-01,1,7\n", {"variable": "sd"}, at("2022-03-01", 7)),
}


@pytest.mark.parametrize(("content", "options", "expected"), CASES.values(), ids=CASES)
def test_the_right_values_at_the_right_times(read, content, options, expected):
    assert series(read(content, **options)) == expected


def test_text_and_flags_are_no_stations(read):
    with pytest.warns(UserWarning, match="no stations: 'Remarks'"):
        assert read("wide_with_remarks.csv")["value"].tolist() == [4.5, 6, 4.9, 6.4, 5.1, 6.1]
    table = read("date,Flagstaff,Flagstaff_qc,sky\n2022-03-01,4.5,1,clear\n")
    assert table["station"].tolist() == ["Flagstaff"]


TWICE = "2022-03-01,{0},1\n2022-03-01,{1},2\n2022-03-02,{0},3\n2022-03-02,{1},4\n"


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("mixed_parameter.csv", {}, "'no2', 'co'.*--where parameter=no2"),
        ("mixed_parameter.csv", {"where": {"parameter": "o3"}}, "nothing.*'no2', 'co'"),
        ("mixed_parameter.csv", {"where": {"param": "no2"}}, "'param'.*'parameter'"),
        ("river_daily.rdb", {}, "line 7.*'Ice'.*--missing"),
        (GHCN, {}, "'TMAX', 'PRCP'"),
        (ERDDAP, {"variable": "salinity"}, "levels.*'1.0', '20.0'.*--where depth="),
        (ISD, {"variable": "AA9"}, "quality code"),
        ("date,unit,value\n" + TWICE.format("K", "degC"), {}, "units.*--where unit=K"),
        ("date,depth,temp\n" + TWICE.format(5, 10), {}, "--where depth=5"),
        ("date,town,temp\n" + TWICE.format("Ely", "Rye"), {}, "'town'.*--columns station="),
        (
            "date,start time,end time,A\n2022-03-01,06:00,07:00,1\n" + "2022-03-01,07:00,08:00,2\n",
            {},
            "--columns hour=NAME",
        ),
        ("#YY MM DD hh A B C D\n#yr mo dy hr m m/s hPa\n2021 8 1 0 1 2 3\n", {}, "no header"),
        ("2021 8 1 0 MM\n2021 8 1 1 3\n", {}, "no header"),
        ("year,doy,A\n2022,366,1\n", {}, "line 2.*no day '366'"),
        ("date,A\n2022-03-01,12 mm\n", {}, "'12 mm' is not a number"),
        ("US1,20220301,TMAX,56\nUS1,20220302,TMAX,57\n", {}, "no header"),
    ],
)
def test_what_cannot_be_sure_is_refused_with_its_option(read, content, options, message):
    with pytest.raises(ValueError, match=message):
        read(content, **options)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("one_site.csv", "'air_temperature'.*--columns value=NAME"),
        ("date,qc,value\n2022-03-01,1,5\n2022-03-02,4,6\n", "'1', '4'.*--where qc=1"),
        ("date,wmo,temp\n" + TWICE.format(3772, 3775), "'wmo'.*--columns station="),
        ("date,HR,MO\n2022-03-01,6,3\n", "--columns hour=HR"),
        ("Date/Time (LST),A\n2022-03-01 06:00,1\n", "local times"),
        ("site,date,value,tg,SD\nA,2022-03-01,1,2,7\n", "--columns error=none"),
    ],
)
def test_what_is_doubtful_is_pointed_out(read, content, message):
    with pytest.warns(UserWarning, match=message):
        read(content)


def test_a_list_of_river_gauges(tmp_path):
    path = tmp_path / "sites.rdb"
    path.write_text(
        "#\nagency_cd\tsite_no\tdec_lat_va\tdec_long_va\n5s\t15s\t16s\t16s\nG\t09\t38.5\t-77\n"
    )
    assert read_stations(path, TableFormat(where={"qc": 1})).loc["09"].tolist() == [38.5, -77]


def test_the_order_of_columns_does_not_matter_to_a_named_time(read):
    table = read("value,hour,site,day,month,year\n4.5,24,A,28,2,2022\n")
    assert table["time"][0] == np.datetime64("2022-03-01")
