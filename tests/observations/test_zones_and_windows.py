"""The step of an observation: zones in clocks and periods, and the edges of windows."""

import cftime
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from test_quality_control import past

import torchrrkf as rk
from torchrrkf.assimilation import Settings, assimilate, assimilate_model
from torchrrkf.cli.assimilate import main
from torchrrkf.io import TableFormat
from torchrrkf.observations.times import nearest_steps

pytestmark = pytest.mark.filterwarnings("ignore::torchrrkf.warnings.TorchrrkfWarning")


def used_at(times, settings=None, folder=None, form=None, **clock):
    """The dates of the steps that have observations."""
    source = pd.DataFrame({"time": times, "value": 1.0, "error": 1.0})
    if folder:
        source.to_csv(source := folder / "seen.csv", index=False)
    system = {"dynamics": {"class_path": "Linear", "args": [[[1.0]]]}}
    system["prior"] = {"mean": 0.0, "std": 1.0}
    config = {"states": ["level"], "clock": clock, "filter": "KF", "system": system}
    found = assimilate_model(source, config, settings, table_format=form).dataset
    return np.datetime_as_string(found.time[found.observation_count > 0], "h").tolist()


@pytest.mark.parametrize("in_file", [False, True])
@pytest.mark.parametrize(
    ("start", "step", "time", "expected"),
    [
        ("2020-01-01T00:00-06:00", "1h", "2020-01-01T02:00-06:00", "2020-01-01T08"),
        ("2020-01-01", "1h", "2020-01-01T00:00-06:00", "2020-01-01T06"),
        ("2020-01-01 00:00 NZDT", "1d", "2020-01-03T00:00+13:00", "2020-01-02T11"),
        ("2020-01-01", "1d", "2020-01-03T00:00+13:00", "2020-01-03T00"),
        ("2020-01-01T00:00+01:00", "1mo", "2020-02-01T00:00+01:00", "2020-02-01T00"),
    ],
)
def test_a_local_midnight(start, step, time, expected, in_file, tmp_path):
    assert used_at([time], None, in_file and tmp_path, start=start, step=step) == [expected]


def test_the_ends_of_a_period_have_zones():
    times, clock = pd.date_range("2020-01-01", periods=12, freq="h"), {"start": "2020-01-01"}
    settings = Settings(start="2020-01-01T00:00-06:00", end="2020-01-01 00:00 MST")
    assert used_at(times, settings, step="1h", **clock) == ["2020-01-01T06", "2020-01-01T07"]
    assert used_at(times, step="1h", end="2020-01-01T00:00-02", **clock)[-1] == "2020-01-01T02"


def test_the_order_of_dates_serves_the_period_and_not_the_clock():
    times, form = pd.date_range("2020-01-01", periods=3), TableFormat(date_order="dmy")
    found = used_at(times, Settings(end="02/01/2020"), form=form, start="2020-01-01", step="1d")
    assert found == ["2020-01-01T00", "2020-01-02T00"]
    with pytest.raises(ValueError, match=r"clock\.start.*ambiguous.*Write it as"):
        used_at(times, form=form, start="02/01/2020", step="1d")


def test_a_history_with_a_zone():
    rows = (
        past()[:, 0].rename(lon="station").to_dataframe("value").reset_index().drop(columns="lat")
    )
    local = rows.assign(time=rows["time"].dt.tz_localize("UTC").dt.tz_convert("-08:00"))
    seen, settings = rows[-5:].astype({"station": str}), Settings(rank=2, noise_std=1)
    found, wanted = (assimilate(seen, own, settings).dataset for own in (local, rows))
    xr.testing.assert_equal(found, wanted)


@pytest.mark.parametrize(("step", "expected"), [("1h", "2024-01-05T23"), ("1d", "2024-01-06")])
def test_a_local_midnight_beside_a_history(step, expected, tmp_path):
    times = pd.date_range("2024-01-01", periods=40, freq="h" if step == "1h" else "6h")
    past().assign_coords(time=times).to_netcdf(tmp_path / "past.nc")
    (tmp_path / "a.csv").write_text("time,lat,lon,value\n2024-01-06T00:00+01:00,11,80,0.2\n")
    options = f"--rank 1 --noise-std 1 --no-plot --step {step} --out {tmp_path}/a.nc --history"
    main([f"{tmp_path}/a.csv", *options.split(), f"{tmp_path}/past.nc"])
    assert xr.load_dataset(tmp_path / "a.nc").time[-1] == np.datetime64(expected)


@pytest.mark.parametrize(
    ("times", "tolerance"),
    [
        (pd.date_range("2020-01-01", periods=16, freq="3h"), None),
        (pd.date_range("2020-01-01", periods=16, freq="3h"), "3h"),
        (np.arange(16) * 0.05 + 0.7, None),
        (np.arange(16) * 0.05 + 0.7, 0.05),
    ],
)
def test_successive_windows_share_no_row(times, tolerance):
    table, grid = pd.DataFrame({"time": times, "x": 0.5, "value": 1.0}), rk.Grid({"x": [0, 1.0]})
    rows = [
        rk.Observations.from_table(table, grid, steps, tolerance=tolerance, warn=False).rows
        for steps in (times[:4:2], times[4:10:2], times[10::2])
    ]
    assert np.concatenate(rows).tolist() == np.arange(16).reshape(8, 2).tolist()


def test_a_tolerance_that_is_not_half_a_step_includes_both_ends():
    assert nearest_steps([-1, 1, 2, 7.0], [0, 6], 1).tolist() == [0, 0, -1, 1]
    assert nearest_steps([-5, -4, 10, 11.0], [0, 6], 4).tolist() == [-1, 0, 1, -1]
    assert nearest_steps([-3, 3, 4.0], [0], 3).tolist() == [0, 0, -1]


def test_a_zone_counts_in_a_models_calendar():
    steps = [cftime.datetime(2020, 1, 1, hour, calendar="noleap") for hour in (0, 6, 12)]
    text = pd.Series(["2020-01-01T00:00-06:00"])
    for moments in (text, pd.to_datetime(text)):
        assert nearest_steps(moments, steps, None).tolist() == [1]
