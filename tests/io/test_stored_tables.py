"""Parquet, workbooks and compressed files give what text gives. Other formats are named."""

import datetime
import gzip
import io
import pickle
import sqlite3
import sys
import tarfile
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
import scipy.io
import xarray as xr
from test_grids import FIELD, SERVED, write

from torchrrkf.io import TableFormat, read_grid, read_points, read_stations, read_table
from torchrrkf.runtime import memory
from torchrrkf.warnings import DataWarning

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

LONG = pd.DataFrame(
    {
        "time": pd.to_datetime(["2020-01-01 06:30", "2020-01-02 00:00", "2020-01-03 00:00"]),
        "station": ["007", "NA", "Zürich"],
        "lat": [1.5, 2, -3],
        "lon": [4.0, 5, 6],
        "value": [1.234, np.nan, -9999],
        "error": [0.1, 1e-5, 3],
    }
)
WIDE = pd.DataFrame({3804: [1.5, 2, 3], 3809: [4, np.nan, 6]}, LONG["time"].rename(None))
WRITERS = {"parquet": pd.DataFrame.to_parquet}
WRITERS["xlsx"] = lambda table, file, **options: table.to_excel(file, engine="openpyxl", **options)
for method in ("gzip", "bz2", "xz", "zip"):
    WRITERS[method] = lambda t, file, m=method, **options: t.to_csv(file, compression=m, **options)


@pytest.fixture
def path(tmp_path):
    """Its name does not tell its format."""
    return tmp_path / "saved.nc"


def save(table, kind, path, **options):
    with path.open("wb") as file:
        WRITERS[kind](table, file, **options)
    return path


def workbook(path, **sheets):
    book = openpyxl.Workbook()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


def zipped(**files):
    with zipfile.ZipFile(data := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in files.items():
            archive.writestr(name, content)
    return data.getvalue()


@pytest.mark.parametrize("kind", WRITERS)
def test_each_gives_what_text_gives(kind, path):
    text = path.with_suffix(".csv")
    for table, index in ((LONG, False), (LONG.set_index(["time", "station"]), True), (WIDE, True)):
        table.to_csv(text, index=index)
        pd.testing.assert_frame_equal(
            read_table(save(table, kind, path, index=index)), read_table(text)
        )
    stations = read_stations(save(LONG, kind, path, index=False))
    assert stations.to_dict("index")["007"] == {"lat": 1.5, "lon": 4}


@pytest.mark.parametrize("kind", ["parquet", "xlsx", "gzip"])
def test_the_options_apply(kind, path):
    table = pd.DataFrame({"when": ["01/02/2020"] * 3, "site": list("ABC"), "qc": [1, 1, 4]})
    table = table.assign(t=["1,234", "bad", "3"], sd=1.125 if kind != "gzip" else "1,125")
    form = TableFormat(
        columns={"time": "when", "value": "t", "error": "sd"},
        **{"date_order": "dmy", "decimal": ",", "missing": "bad", "where": {"qc": 1}},
    )
    found = read_table(save(table, kind, path, index=False), form)
    np.testing.assert_equal(found[["value", "error"]].values, [[1.234, 1.125], [np.nan, 1.125]])
    assert set(found["time"]) == {pd.Timestamp("2020-02-01")}


def test_the_types_of_parquet(path):
    times = LONG["time"].dt.tz_localize("Europe/Berlin")
    table = pd.DataFrame({"site": pd.Categorical(["#1", "#1", "B"]), "time": times})
    table = table.assign(value=pd.array([0.1, None, 3], "Float32"), tags=[[1], [], [2, 3]])
    with pytest.warns(DataWarning, match="not used: 'tags'"):
        found = read_table(save(table, "parquet", path))
    np.testing.assert_equal(found["value"].values, [0.1, np.nan, 3])
    assert found["time"][0] == pd.Timestamp("2020-01-01 05:30") and found["station"][0] == "#1"
    pivoted = LONG.set_index(["time", "station"])[["value"]].unstack()
    assert set(read_table(save(pivoted, "parquet", path))["station"]) == set(LONG["station"])


def test_a_sheet_as_people_lay_it_out(path):
    day, titles = datetime.date(2020, 1, 1), [[None, "Gauge, upper weir"], []]
    rows = [["Date", "Time", "Level\n(m)"], [day, datetime.time(6), 1.5]]
    rows += [[day, datetime.datetime(1900, 1, 1), "#N/A"], [day, datetime.time(7), "high"]]
    workbook(path, about=[["Made by hand"]], data=titles + [[None, *row] for row in rows])
    with pytest.raises(ValueError, match=r"line 6, column 'Level \(m\)'.*'high'"):
        read_table(path)
    found = read_table(path, TableFormat(missing="high"))
    assert found["time"].dt.strftime("%d %H").tolist() == ["01 06", "02 00", "01 07"]
    np.testing.assert_equal(found["value"].values, [1.5, np.nan, np.nan])


def test_a_workbook_with_several_tables(path):
    years = {f"y{n}": [["date", "A"], [f"{n}-01-01", n]] for n in (2020, 2021)}
    workbook(path, **years, sites=[["station", "lat", "lon"], ["A", 1, 2]])
    with pytest.warns(DataWarning, match="'y2020', 'y2021'.*--sheet"):
        assert read_table(path)["value"][0] == 2020
    assert read_table(path, TableFormat(sheet="Y2021"))["value"][0] == 2021
    with pytest.raises(ValueError, match="sheet 'y2022'"):
        read_table(path, TableFormat(sheet="y2022"))
    assert read_stations(path).loc["A"].tolist() == [1, 2]


def test_a_last_row_of_totals_is_left_out(path):
    rows = [["station", "lat", "lon"], ["A", 1, 2], ["B", 3, 4], ["Total", 4, 6]]
    with pytest.warns(DataWarning, match="line 4: the row of totals"):
        assert list(read_stations(workbook(path, sites=rows)).index) == ["A", "B"]
    rows = [["station", "date", "value"], *([name, "2020-01-01", 1] for name in ("A", "B", "Sum"))]
    assert len(read_table(workbook(path, seen=rows))) == 3


def test_a_last_station_may_be_called_sum(path):
    path.write_text("station,lat,lon\nBRW,71.3,-156.6\nMLO,19.5,-155.6\nSUM,72.6,-38.4\n")
    assert list(read_stations(path).index) == ["BRW", "MLO", "SUM"]
    path.write_text("date,A\n2020-01-01,1\n2020-01-02,2\nSum,3\n")
    with pytest.warns(DataWarning, match="row of totals"):
        assert len(read_table(path)) == 2


def test_a_saved_page_may_hold_a_table_as_plain_text(path):
    path.write_text("<html><body><pre>\ndate,A\n2020-01-01,1\n2020-01-02,2\n</pre></body></html>\n")
    assert read_table(path)["value"].tolist() == [1, 2]


def test_an_older_workbook():
    found = read_table(Path(__file__).parent / "delivered/old_workbook.xls")
    assert found.iloc[0][["time", "station", "value"]].tolist() == [
        pd.Timestamp("2020-02-01"),
        "007",
        7.25,
    ]


def test_an_archive_gives_its_one_table(path):
    table, others = "date,A\n2020-01-01,3\n", {"README": "Levels.\n", "a.pdf": "%PDF-1.4"}
    path.write_bytes(
        zipped(**others, **{"__MACOSX/a.csv": table, "a": gzip.compress(table.encode())})
    )
    assert read_table(path)["value"].tolist() == [3]
    path.write_bytes(zipped(first=table, second=table))
    with pytest.raises(ValueError, match=r"several tables.*'first'.*'second'"):
        read_table(path)


@pytest.mark.parametrize("kind", WRITERS)
def test_a_file_that_is_cut_short_is_refused(kind, path):
    path.write_bytes(save(LONG, kind, path).read_bytes()[:-30])
    with pytest.raises(ValueError, match=r"saved\.nc is damaged"):
        read_table(path)


@pytest.mark.parametrize("kind", WRITERS)
def test_the_unpacked_size_must_fit_in_memory(kind, path, monkeypatch):
    save(LONG.iloc[[0] * 1500], kind, path, index=False)
    monkeypatch.setattr(
        memory, "memory_limit", lambda *_: 60 * path.stat().st_size / (kind != "xlsx" or 5) + 1
    )
    with pytest.raises(ValueError, match=r"reading .*saved\.nc.* needs about"):
        read_table(path)


@pytest.mark.parametrize(("kind", "module"), [("parquet", "pyarrow.parquet"), ("xlsx", "openpyxl")])
def test_a_missing_package_is_named(kind, module, path, monkeypatch):
    save(LONG, kind, path)
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(ValueError, match=f"pip install '{module.split('.')[0]}"):
        read_table(path)


def in_sqlite(file):
    LONG.to_sql("seen", database := sqlite3.connect(":memory:"))
    file.write(database.serialize())
    database.close()


def in_tar(file):
    with tarfile.open(fileobj=file, mode="w") as archive:
        archive.addfile(tarfile.TarInfo("a.csv"))


OTHERS = [
    ("JSON", lambda file: LONG.to_json(file, orient="records", indent=2, date_format="iso")),
    ("JSON", lambda file: LONG.to_json(file, orient="records", lines=True, date_format="iso")),
    ("GeoJSON", b'{"type": "FeatureCollection",\n"features": []}'),
    ("XML", lambda file: LONG.to_xml(file, parser="etree")),
    ("HTML", LONG.to_html().encode()),
    ("Feather", LONG.to_feather),
    ("SQLite", in_sqlite),
    ("MATLAB", lambda file: scipy.io.savemat(file, {"a": FIELD})),
    ("npy", lambda file: np.save(file, FIELD)),
    ("pickle", pickle.dumps(LONG)),
    ("Stata", lambda file: LONG[["lat"]].to_stata(file)),
    ("tar", in_tar),
    ("HDF4", b"\x0e\x03\x13\x01\0"),
    ("PDF", b"%PDF-1.7\n"),
    ("PNG", b"\x89PNG\r\n\x1a\n"),
    ("GeoTIFF", b"II*\0\x08\0"),
    ("shapefile", b"\0\0\x27\x0a" + bytes(96)),
    ("GRIB.*cdo", b"GRIB\0\0\0\2" + bytes(40) + b"7777"),
    ("GRIB", b"HTXA85 KWBC\r\r\nGRIB\0\1\0\1" + bytes(40)),
]


@pytest.mark.parametrize(("name", "content"), OTHERS, ids=[name for name, _ in OTHERS])
def test_another_format_is_refused_by_its_name(name, content, path):
    with path.open("wb") as file:
        content(file) if callable(content) else file.write(content)
    for reader in (read_table, read_stations, read_grid):
        with pytest.raises(ValueError, match=rf"saved\.nc is [^:]*{name}"):
            reader(path)
    path.write_bytes(gzip.compress(path.read_bytes()))
    with pytest.raises(ValueError, match=rf"decompressed\) is [^:]*{name}"):
        read_table(path)


def test_what_is_packed_is_named(path):
    np.savez(data := io.BytesIO(), a=FIELD)
    path.write_bytes(data.getvalue())
    with pytest.raises(ValueError, match="npz"):
        read_table(path)
    path.write_bytes(gzip.compress(write(path).read_bytes()))
    with pytest.raises(ValueError, match=r"is NetCDF.*unpack"):
        read_table(path)
    with pytest.raises(ValueError, match="gzip: unpack"):
        read_grid(path)


@pytest.mark.parametrize("title", ['{"source": "logger"}', "[2020]", "<raw export>"])
def test_a_title_that_looks_like_another_format(title, path):
    path.write_text(f"{title}\ndate,A\n2020-01-01,3\n")
    assert read_table(path)["value"].tolist() == [3]


@pytest.mark.parametrize("version", [2, 3])
def test_zarr_gives_what_netcdf_gives(version, path):
    def as_zarr():
        raw = xr.load_dataset(path, decode_cf=False).drop_encoding()
        raw.to_zarr(
            store := path.with_suffix(".zarr"), mode="w", zarr_format=version, consolidated=False
        )
        return store

    for case in ("packed", "missing value", "undeclared", "packed range", "unpacked range"):
        values, attrs = SERVED[case]
        write(path, values, attrs=attrs, time={"calendar": "noleap"})
        xr.testing.assert_identical(read_grid(as_zarr()), read_grid(path))
        np.testing.assert_equal(read_grid(as_zarr()).values, FIELD)
    LONG.to_xarray().drop_vars("index").to_netcdf(path)
    pd.testing.assert_frame_equal(read_points(as_zarr(), "value"), read_points(path, "value"))
    with pytest.raises(ValueError, match="is a Zarr store"):
        read_table(as_zarr())
