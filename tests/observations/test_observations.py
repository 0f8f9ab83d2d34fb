"""From a table to a filter's data."""

import cftime
import numpy as np
import pandas as pd
import pytest
import torch

import torchrrkf as rk
from torchrrkf.io import read_table

NAN = np.nan
GRID = rk.Grid({"lat": [0, 1, 2], "lon": [358, 359, 0]}, mask=[[1, 1, 1], [1, 1, 1], [0, 1, 1]])
DAYS = pd.date_range("2024-01-01", periods=3)
TEXT = """time,lat,lon,value,error
2024-01-03 11:00,1,-1,5,0.5
2024-01-01 02:00,0.5,-2,1,0.1
2023-12-31 13:00,1.5,-0.5,2,0.2
2024-01-03 13:00,1,-1,9,1
2024-01-02 00:00,1,20,9,1
2024-01-02 00:00,2,-2,9,1
2024-01-02 00:00,1,-1,,1
2024-01-02 00:00,1,-1,9,0
"""


def test_rows_go_to_their_nearest_step_or_are_counted(tmp_path):
    (tmp_path / "obs.csv").write_text(TEXT)
    with pytest.warns(UserWarning, match="1 on land") as caught:
        found = rk.Observations.from_table(read_table(tmp_path / "obs.csv"), GRID, DAYS)
    reasons = ["no value", "outside the times", "outside the grid", "on land", "no positive error"]
    assert found.left_out == dict.fromkeys(reasons, 1) and len(caught) == 1
    np.testing.assert_equal(found.values.numpy(), [[1, 2], [NAN, NAN], [5, NAN]])
    assert found.rows.tolist() == [[1, 2], [-1, -1], [0, -1]]

    prior = rk.Gaussian(torch.zeros(GRID.size).double(), 1.0)
    system = rk.System(GRID.model(torch.zeros_like), found.operator, 1.0, found.noise, prior)
    last = GRID.unflatten(rk.filters.EKF(system)(found.values).mean[-1])
    assert last[1, 1] == pytest.approx(5 / (1 + 0.5**2))


def table(**columns):
    return pd.DataFrame(
        {"time": [0, 0, 1], "lat": [0, 1, 1], "lon": 0, "value": [1, 2, 3]} | columns
    )


def test_stations_keep_their_columns_and_need_no_moving_operator():
    found = rk.Observations.from_table(table(), GRID, [0, 1], noise_std=2)
    np.testing.assert_equal(found.values.numpy(), [[1, 2], [NAN, 3]])
    assert found.operator.places.shape == (2, 2)
    assert found.noise.__class__ is rk.Diagonal


def test_each_row_has_its_variable():
    grid = rk.Grid(GRID.axes, ["a", "b"])
    rows = table(variable=["b", "c", "a"])
    found = rk.Observations.from_table(rows, grid, None, warn=False)
    assert found.left_out == {"unknown variable": 1}
    assert found.operator(torch.arange(18.0)).tolist() == [11, 5]


@pytest.mark.parametrize(
    ("moments", "times"),
    [
        (pd.to_datetime(["2024-01-01 23:00-08:00"] * 3), ["2024-01-01", "2024-01-02 08:00"]),
        (
            pd.to_datetime(["2024-03-01"] * 3),
            [cftime.Datetime360Day(2024, 2, 30), cftime.Datetime360Day(2024, 3, 1)],
        ),
    ],
)
def test_zones_and_calendars(moments, times):
    found = rk.Observations.from_table(table(time=moments), GRID, times, tolerance="2h")
    assert found.rows.tolist() == [[-1] * 3, [0, 1, 2]]


@pytest.mark.parametrize(
    ("rows", "times", "message"),
    [
        (table().drop(columns="lon"), [0, 1], "no column 'lon'"),
        (table(value=["1", "x", "2"]), [0, 1], "'value' must hold numbers"),
        (table(), DAYS, "both be dates"),
        (table(), [1, 0], "must rise"),
        (table(lat=50), [0, 1], "no observation.*3 outside the grid"),
        (table(), [0, 1], "noise_std"),
    ],
)
def test_bad_input_names_its_cause(rows, times, message):
    with pytest.raises((ValueError, TypeError), match=message):
        _ = rk.Observations.from_table(rows, GRID, times).noise
