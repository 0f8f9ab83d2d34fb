"""One awkward table gets one verdict from `from_table`, both kinds of `assimilate` and `update`."""

import sys
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest
import torch
import xarray as xr

import torchrrkf as rk
import torchrrkf.io.observations
from torchrrkf.assimilation import Settings, assimilate, assimilate_model, update
from torchrrkf.cli.assimilate import main
from torchrrkf.io import TableFormat

pytestmark = pytest.mark.filterwarnings("ignore::torchrrkf.warnings.TorchrrkfWarning")

# At 81°E, where a longitude of −999 would wrap to.
AXES = {"lat": np.arange(10.0, 14), "lon": np.arange(79.0, 84)}
DAYS = pd.date_range("2024-03-01", periods=2)
SEA = np.arange(20).reshape(4, 5) != 19
FIELDS = np.where(SEA, np.random.default_rng(0).normal(size=(40, 4, 5)), np.nan)
CLEAN = pd.DataFrame(
    {
        "time": DAYS[[1, 0, 1, 0]],
        "lat": [10.5, 11.0, 12.2, 11.7],
        "lon": [79.5, 81.0, 80.1, 82.4],
        "depth": [0.5, 1.0, 2.0, 0.2],
        "variable": "sst",
        "value": [0.3, -0.4, 0.8, 0.1],
        "error": [0.2, 0.3, np.nan, 0.4],
        "station": ["007", "B", "C", "D"],
        "type": ["buoy", "ship", "buoy", "float"],
        "cruise": ["0012", "1e3", "=1+1", "Thétis"],
        "status": "delayed mode",
    }
)
FAULTS = [
    ("without a value", {"value": np.nan}),
    ("without a value", {"value": np.inf}),
    ("without a value", {"value": np.nan, "lon": -999.0, "error": -1.0}),
    ("without a time", {"time": pd.NaT}),
    ("without a place", {"lon": -999.0}),
    ("without a place", {"lat": 95.0}),
    ("without a place", {"lat": np.nan}),
    ("without a positive error", {"error": 0.0}),
    ("without a positive error", {"error": -0.3}),
    ("without a positive error", {"error": np.inf}),
    ("without a positive error", {"error": -0.3, "lon": 20.0}),
    ("outside the grid", {"lon": 20.0}),
    ("outside the grid", {"lon": 20.0}),
    ("on land", {"lat": 13.0, "lon": 83.0}),
    ("exact duplicates", {}),
    ("rejected as outliers", {"value": 60.0}),
]
AWKWARD = pd.concat(
    [CLEAN[:2], *(CLEAN[1:2].assign(**fault) for _, fault in FAULTS), CLEAN[2:]], ignore_index=True
)
# The settings in which a command differs: each keeps the rows with one fault.
UNTIMED, ZERO_ERROR, DUPLICATE, OUTLIER = 5, 9, 16, 17
KEPT = {
    "from_table": [DUPLICATE, OUTLIER],  # A filter's `gate` is its background check.
    "history": [ZERO_ERROR],
    "model": [],
    "update": [UNTIMED, DUPLICATE],
}
NOISE, SETTINGS = 0.5, {"noise_std": 0.5, "reject": 6}


class Outcome(NamedTuple):
    table: pd.DataFrame
    counts: dict
    analysis: np.ndarray


def from_table(observations, folder):
    grid = rk.Grid(AXES, mask=SEA)
    seen = rk.Observations.from_table(observations, grid, DAYS, variable="sst", noise_std=NOISE)
    prior = rk.Gaussian(torch.zeros(grid.size).double(), 1.0)
    system = rk.System(grid.model(torch.clone), seen.operator, 0.1, seen.noise, prior)
    return Outcome(seen.table, seen.left_out, rk.filters.EKF(system)(seen.values).mean.numpy())


def past():
    time = pd.date_range("2024-01-01", periods=len(FIELDS))
    return xr.DataArray(FIELDS, {"time": time, **AXES}, name="sst")


def history(observations, folder, **keywords):
    found = assimilate(observations, past(), Settings(rank=3, **SETTINGS), **keywords)
    return Outcome(found.observations, found.counts, found.dataset["sst"].to_numpy())


def model(observations, folder, **keywords):
    config = {
        "grid": {"axes": {k: v.tolist() for k, v in AXES.items()}, "mask": SEA.tolist()},
        "clock": {"start": "2024-03-01", "step": "1d"},
        "system": {
            "dynamics": {"function": "torch.sin"},
            "process_noise": {"std": 0.3, "length": 0},
            "prior": {"mean": 0.0, "std": 1.0, "length": 0},
        },
        "filter": "EKF",
    }
    config["grid"]["variable"] = "sst"
    found = assimilate_model(observations, config, Settings(**SETTINGS), **keywords)
    return Outcome(found.observations, found.counts, found.dataset["sst"].to_numpy())


def on_members(observations, folder, **keywords):
    if not (path := folder / "members.nc").exists():
        xr.Dataset({"sst": (["member", *AXES], FIELDS[:5])}, AXES).to_netcdf(path)
    keywords |= SETTINGS | {"half_width": 200, "plot": False}
    found = update(path, observations, folder / "new", **keywords)
    return Outcome(
        found.observations, found.left_out, xr.load_dataset(found.files[0])["sst"].values
    )


ROUTES = {"from_table": from_table, "history": history, "model": model, "update": on_members}
COMMANDS = list(ROUTES)[1:]


def expected_status(route):
    status = np.array(["used"] * 2 + [reason for reason, _ in FAULTS] + ["used"] * 2)
    status[KEPT[route]] = "used"
    return status


def assert_survived(table, given):
    assert pd.to_datetime(table["time"], format="ISO8601").tolist() == given["time"].tolist()
    for name in ("lat", "lon", "depth"):
        np.testing.assert_array_equal(table[name], given[name])
    np.testing.assert_array_equal(table["error"], given["error"].fillna(NOISE))
    finite = np.isfinite(given["value"])
    np.testing.assert_array_equal(table["value"][finite], given["value"][finite])
    for name in ("variable", "station", "type", "cruise"):
        assert table[name].tolist() == given[name].tolist()
    assert table["given_status"].tolist() == given["status"].tolist()


@pytest.mark.parametrize(
    ("route", "form"), [(route, "pandas") for route in ROUTES] + [(r, "text") for r in COMMANDS]
)
def test_each_row_gets_its_status_and_keeps_its_columns(route, form, tmp_path):
    source = given = AWKWARD.copy()
    if form == "text":
        source = [tmp_path / "first.csv", tmp_path / "rest.csv"]
        given[:7].to_csv(source[0], index=False)
        given[7:].iloc[:, ::-1].to_csv(source[1], index=False, sep=";")
    found, status = ROUTES[route](source, tmp_path), expected_status(route)
    assert found.table["status"].tolist() == status.tolist()
    assert_survived(found.table, AWKWARD)
    assert given.equals(AWKWARD)
    clean = ROUTES[route](AWKWARD[status == "used"], tmp_path)
    assert set(clean.table["status"]) == {"used"}
    np.testing.assert_allclose(found.analysis, clean.analysis, atol=1e-12)


def test_the_counts_keep_their_released_keys(tmp_path):
    counts = {route: run(AWKWARD, tmp_path).counts for route, run in ROUTES.items()}
    assert counts["from_table"] == {
        **{"no value": 3, "no time": 1, "no place": 3, "no positive error": 4},
        **{"outside the grid": 2, "on land": 1},
    }
    assert counts["update"] == {
        **{"without a value": 3, "without a place": 3, "without a positive error": 4},
        **{"outside the grid": 2, "on land": 1, "rejected as outliers": 1},
    }
    both = {"read": 20, "missing": 3, "without a time": 1}
    both |= {"exact duplicates": 1, "rejected as outliers": 1}
    assert counts["model"] == both | {
        **{"without a place": 3, "with an error that is not positive": 4},
        **{"off the grid": 2, "on land": 1, "used": 4},
    }
    assert counts["history"] == both | {
        **{"without a positive error": 3, "off the grid": 5},
        **{"on land or in a cell with no history": 1, "used": 5},
        "duplicates averaged with another of the same place and step": 1,
    }


@pytest.mark.parametrize("route", ROUTES)
def test_a_row_of_another_variable_is_left_out(route, tmp_path):
    table = pd.concat([CLEAN[:1].assign(variable="salt"), CLEAN])
    found = ROUTES[route](table, tmp_path)
    assert found.table["status"].tolist() == ["of an unknown variable"] + ["used"] * 4
    np.testing.assert_allclose(found.analysis, ROUTES[route](CLEAN, tmp_path).analysis, atol=1e-12)


@pytest.mark.parametrize("route", ["from_table", "history", "model"])
def test_a_time_with_a_zone_goes_to_its_step_in_utc(route, tmp_path):
    local = CLEAN.assign(time=CLEAN["time"].dt.tz_localize("UTC").dt.tz_convert("-08:00"))
    found, wanted = (ROUTES[route](table, tmp_path) for table in (local, CLEAN))
    np.testing.assert_array_equal(found.analysis, wanted.analysis)
    assert found.table["time"].equals(local["time"])


@pytest.mark.parametrize("route", COMMANDS)
def test_a_list_in_netcdf_keeps_its_columns(route, tmp_path):
    given = AWKWARD.drop([2, 3, 4, UNTIMED]).reset_index(drop=True)  # Those only pad such a file.
    given.rename_axis("row").to_xarray().drop_vars("row").to_netcdf(tmp_path / "list.nc")
    found, wanted = (ROUTES[route](own, tmp_path) for own in (tmp_path / "list.nc", given))
    assert found.table["status"].tolist() == wanted.table["status"].tolist()
    if route == "update":  # Its `time` has the file's numbers.
        found.table["time"] = found.table["date"]
    assert_survived(found.table, given)
    np.testing.assert_allclose(found.analysis, wanted.analysis, atol=1e-12)


@pytest.mark.parametrize("route", ["history", "model"])
def test_a_resumed_run_gives_the_status_of_its_own_rows(route, tmp_path):
    first, later = (AWKWARD[AWKWARD["time"] == DAYS[0]], CLEAN[CLEAN["time"] == DAYS[1]])
    later = pd.concat([later[:1], later[1:].assign(value=-70.0), later[1:].assign(lat=10.0)])
    ROUTES[route](first, tmp_path, restart=tmp_path / "restart")
    found = ROUTES[route](later, tmp_path, restart=tmp_path / "restart", resume=True)
    assert found.table["status"].tolist() == ["used", "rejected as outliers", "used"]
    assert found.counts["rejected as outliers"] == 2


def test_a_gridded_file_gives_a_row_for_each_value(tmp_path):
    seen = past()[:2].assign_coords(time=DAYS).where(FIELDS[2:4] > 0)
    seen.to_netcdf(tmp_path / "seen.nc")
    rows = seen.to_dataframe("value").dropna().reset_index()
    for route in COMMANDS:
        table = ROUTES[route](tmp_path / "seen.nc", tmp_path).table
        for name in ("time", "lat", "lon", "value"):
            assert table[name].tolist() == rows[name].tolist()
        assert set(table["status"]) == {"used"}


def test_update_keeps_a_place_as_it_was_given(tmp_path):
    axes = {"depth": ("depth", [5.0, 50.0], {"units": "m"}), **AXES}
    layered = (["member", *axes], FIELDS[:10].reshape(5, 2, 4, 5))
    xr.Dataset({"sst": layered}, axes).to_netcdf(tmp_path / "members.nc")
    table = on_members(CLEAN.assign(forecast="mine", x=3), tmp_path).table
    assert table["depth"].tolist() == [5] * 4 and table["given_depth"].equals(CLEAN["depth"])
    assert set(table["given_forecast"]) == {"mine"} and set(table["given_x"]) == {3}
    feet, form = CLEAN.assign(depth_ft=100.0), TableFormat(columns={"depth": "depth_ft"})
    table = on_members(feet, tmp_path, table_format=form).table
    assert table[["depth", "depth_ft"]].iloc[0].tolist() == [30.48, 100]


READER = """
import json

import pandas as pd

from torchrrkf.io.observations.format import ObservationFormat


def _read(path, query):
    return pd.DataFrame(map(json.loads, path.read_text().splitlines()))


FORMAT = ObservationFormat(recognises=lambda path: path.read_bytes()[:2] == b'{"', read=_read)
"""


@pytest.fixture
def new_format(tmp_path, monkeypatch):
    """As if one more file lay in the readers' folder."""
    (tmp_path / "readers").mkdir()
    (tmp_path / "readers/json_lines.py").write_text(READER)
    package = torchrrkf.io.observations
    monkeypatch.setattr(package, "__path__", [*package.__path__, str(tmp_path / "readers")])
    yield
    del sys.modules[f"{package.__name__}.json_lines"], package.json_lines


@pytest.mark.usefixtures("new_format")
def test_a_new_format_is_one_new_file(tmp_path):
    files = [tmp_path / "first.jsonl", tmp_path / "rest.csv"]
    first = pd.concat([CLEAN[:2], CLEAN[:1].assign(type="glider", value=1.5)])
    first.to_json(files[0], orient="records", lines=True, date_format="iso")
    CLEAN[2:].to_csv(files[1], index=False)
    form = TableFormat(where={"type": ["buoy", "ship", "float"]})
    for route in COMMANDS:
        found = ROUTES[route](files, tmp_path, table_format=form)
        assert_survived(found.table, CLEAN)
        wanted = ROUTES[route](CLEAN, tmp_path).analysis
        np.testing.assert_allclose(found.analysis, wanted, atol=1e-12)

    past().to_netcdf(tmp_path / "past.nc")
    options = "--rank 3 --noise-std 0.5 --where type=buoy,ship,float --no-plot --history"
    main([*map(str, files), *options.split(), f"{tmp_path}/past.nc", f"--out={tmp_path}/a.nc"])
    wanted = history(CLEAN, tmp_path).analysis
    np.testing.assert_allclose(xr.load_dataset(tmp_path / "a.nc")["sst"], wanted, atol=1e-12)
