"""Observations find their step and their place, whatever the conventions, and all are counted."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from ocean import NOISE, make_ocean

from torchrrkf.assimilation import Settings, assimilate
from torchrrkf.assimilation.clock import Clock
from torchrrkf.assimilation.places import Places
from torchrrkf.io.calendars import format_dates

GIVEN = Settings(rank=3, noise_std=NOISE)
OCEAN = make_ocean()


@pytest.fixture(scope="module")
def clean():
    return assimilate(OCEAN.observations, OCEAN.history, GIVEN).dataset["sst"]


def field(observations=OCEAN.observations, history=OCEAN.history, settings=GIVEN, **keywords):
    return assimilate(observations, history, settings, **keywords).dataset["sst"]


def test_conventions_of_the_grid_change_nothing_and_are_kept(clean):
    other = OCEAN.history.assign_coords(lon=(OCEAN.history["lon"] + 180) % 360 - 180)
    other = other.sortby("lon").sortby("lat", ascending=False).rename(lat="latitude")
    result = field(history=other)
    assert result["lon"].equals(other["lon"]) and result["latitude"].equals(other["latitude"])
    result = result.assign_coords(lon=result["lon"] % 360).sortby(["latitude", "lon"])
    np.testing.assert_allclose(result, clean, atol=1e-9)


def test_the_order_of_rows_changes_nothing(clean):
    xr.testing.assert_identical(field(OCEAN.observations.sample(frac=1, random_state=0)), clean)


def test_gridded_observations_equal_their_table(clean):
    grid = OCEAN.observations.set_index(["time", "lat", "lon"])["value"].to_xarray()
    np.testing.assert_allclose(field(grid), clean, atol=1e-9)


def test_positions_may_come_from_a_list_of_stations(clean):
    stations = OCEAN.observations.groupby("station")[["lat", "lon"]].first()
    bare = OCEAN.observations.drop(columns=["lat", "lon"])
    xr.testing.assert_identical(field(bare, stations=stations), clean)
    with pytest.raises(ValueError, match="--stations"):
        field(bare)


def test_a_model_calendar_with_mid_month_stamps(clean, tmp_path):
    time = xr.date_range("1980-01-16", periods=120, freq="30D", calendar="360_day")
    analysis = assimilate(OCEAN.observations, OCEAN.history.assign_coords(time=time), GIVEN)
    analysis.save(tmp_path / "a.nc")
    result = xr.load_dataset(tmp_path / "a.nc")["sst"]
    np.testing.assert_allclose(result, clean, atol=1e-9)
    assert result["time"].dt.calendar == "360_day"
    assert format_dates(result["time"].to_numpy()[:2]) == ["1990-01-16", "1990-02-16"]


def test_every_observation_is_accounted_for(clean):
    odd = OCEAN.observations.iloc[[0] * 5].reset_index(drop=True)
    odd.loc[1, "lon"] = 20
    odd.loc[2, ["lat", "lon"]] = 1, -179
    odd.loc[3, "value"] = np.nan
    odd.loc[4, "value"] = 500
    rows = pd.concat([OCEAN.observations, odd])
    analysis = assimilate(rows, OCEAN.history, replace(GIVEN, reject=6))
    assert analysis.counts == {
        "read": 125,
        "missing": 1,
        "off the grid": 1,
        "on land or in a cell with no history": 1,
        "exact duplicates": 1,
        "rejected as outliers": 1,
        "used": 120,
    }
    xr.testing.assert_identical(analysis.dataset["sst"], clean)
    assert "see --reject" in assimilate(rows, OCEAN.history, GIVEN).summary["innovations"]


def test_a_site_between_cells_is_compared_with_the_climatology_there(clean):
    slope = 50.0  # per degree of longitude
    moved = OCEAN.observations.assign(lon=lambda rows: rows["lon"] + np.sign(185 - rows["lon"]))
    moved["value"] += slope * moved["lon"]
    result = field(moved, OCEAN.history + slope * OCEAN.history["lon"].to_numpy())
    assert abs(result - slope * result["lon"] - clean).max() < 0.2


def test_a_mistyped_year_is_refused_with_its_line_and_a_way_out(clean):
    rows = OCEAN.observations.astype({"time": "datetime64[s]"})
    rows = pd.concat([rows, rows[:1].assign(time=np.datetime64("9990-01-01", "s"), line=7)])
    with pytest.raises(ValueError, match=r"line 7: 9990-01-01 is 95,989 steps.*--end"):
        field(rows)
    xr.testing.assert_identical(field(rows, settings=replace(GIVEN, end="1999")), clean)
    with pytest.raises(ValueError, match=r"needs about .* of memory.*--forecast"):
        field(settings=replace(GIVEN, forecast=10**12))


def test_observations_in_other_units_are_noticed():
    with pytest.warns(UserWarning, match=r"\+273.*same units"):
        field(OCEAN.observations.assign(value=OCEAN.observations["value"] + 273.15))


@pytest.mark.parametrize(
    ("history", "observed", "stamp"),
    [
        ("2001-01-01 2001-02-01 2001-03-01", "2002-02-28T23:00", "2002-02-01"),
        ("2001-01-16T12 2001-02-15 2001-03-16T12", "2002-04-01", "2002-04-16"),
        ("2001-01-31 2001-02-28 2001-03-31", "2004-02-01", "2004-02-29"),
        ("2001-01-01 2001-04-01 2001-07-01", "2001-12-20", "2001-10-01"),
        ("2001-07-01 2002-07-01 2003-07-01", "2005-01-01", "2005-07-01"),
        ("2001-01-01T12 2001-01-02T12 2001-01-05T12", "2001-03-01", "2001-03-01T12:00:00"),
        ("2001-01-01 2001-01-01T06 2001-01-01T12", "2001-01-03T23:00", "2001-01-04"),
    ],
)
def test_a_date_finds_its_step(history, observed, stamp):
    clock = Clock.of(np.array(history.split(), "datetime64[s]"))
    assert format_dates(clock.stamps(clock.steps(np.array([observed], "M8[s]")))) == [stamp]


def test_an_uneven_history_needs_a_step(clean):
    extra = OCEAN.history[:1].assign_coords(time=[pd.Timestamp("1980-01-05")])
    uneven = xr.concat([OCEAN.history, extra], "time")
    with pytest.raises(ValueError, match=r"uneven.*--step"):
        field(history=uneven)
    np.testing.assert_allclose(field(history=uneven, settings=replace(GIVEN, step="1mo")), clean)


def test_cells_wrap_around_a_globe_and_end_at_a_regions_edge():
    def place(lon_axis, lon):
        layout = xr.DataArray(np.zeros((2, 4)), {"lat": [0, 10], "lon": lon_axis})
        return Places(layout).by_position(np.zeros(len(lon)), np.array(lon)).place.tolist()

    assert place([0, 90, 180, 270], [-10, 310, 320, -170]) == [0, 3, 0, 2]
    assert place([-15, -5, 5, 15], [341, 339, 359, 19, 21]) == [0, -1, 1, 3, -1]


def test_a_history_may_have_its_longitudes_first(clean):
    turned = field(history=OCEAN.history.transpose("time", "lon", "lat"))
    np.testing.assert_allclose(np.swapaxes(np.asarray(turned), 1, 2), clean, atol=1e-6)


def test_a_curvilinear_grid(clean):
    lat, lon = xr.broadcast(OCEAN.history["lat"], OCEAN.history["lon"])
    coords = {"time": OCEAN.history["time"], "nav_lat": (("j", "i"), lat.data)}
    coords["nav_lon"] = (("j", "i"), lon.data)
    bent = xr.DataArray(OCEAN.history.data, coords, ("time", "j", "i"), "sst")
    rows = pd.concat([OCEAN.observations, OCEAN.observations[:1].assign(lat=40.0)])
    analysis = assimilate(rows, bent, GIVEN)
    assert analysis.counts["off the grid"] == 1
    np.testing.assert_allclose(
        analysis.dataset["sst"], clean, atol=0.01
    )  # the areas differ a little
