"""The options for files mean the same for every format, in every command."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from test_quality_control import AXES, COMMANDS, DAYS, FIELDS, NOISE, ROUTES, on_members, past

from torchrrkf.assimilation import Settings, assimilate, assimilate_model
from torchrrkf.cli.assimilate import main
from torchrrkf.io import TableFormat, read_grid, read_points, read_table
from torchrrkf.io.variances import Quantity, as_deviations
from torchrrkf.warnings import DataWarning

pytestmark = pytest.mark.filterwarnings("ignore::torchrrkf.warnings.TorchrrkfWarning")

SINCE = {"units": "days since 2024-03-01"}
# No name is a usual one, and `value` and `error` hold something else.
ODD = pd.DataFrame(
    {
        "wann": ["01/03/2024"] * 2 + ["02/03/2024"] * 2,
        "wer": list("ABAB"),
        "nord": [10.5, 11.0] * 2,
        "ost": [79.5, 81.0] * 2,
        "grad": [0.3, 77, 0.8, 0.1],
        "fehler_variance": [0.04, 1, 77, 0.16],
        "gut": [1, 1, 1, 1],
        "value": 9.0,
        "error": 9.0,
    }
)
ROLES = {"time": "wann", "station": "wer", "lat": "nord", "lon": "ost", "value": "grad"}
FORM = TableFormat(
    columns=ROLES | {"error": "fehler_variance"}, where={"gut": 1}, missing=[77], date_order="dmy"
)


def saved(kind, folder):
    table, path = pd.concat([ODD, ODD[:2].assign(wann="03/03/2024", gut=0)]), folder / "seen"
    if kind == "pandas":
        return table
    if kind in ("csv", "parquet"):
        getattr(table, f"to_{kind}")(path, index=False)
        return path
    data = xr.Dataset({name: ("row", table[name].to_numpy()) for name in table})
    if kind == "stations":
        data = xr.Dataset({n: (("a", "b"), data[n].values.reshape(3, 2)) for n in data})
        data = data.assign(data[["wer", "nord", "ost"]].isel(a=0)).assign(wann=data["wann"][:, 0])
    data.to_zarr(path, zarr_format=2) if kind == "zarr" else data.to_netcdf(path)
    return path


@pytest.mark.parametrize("kind", ["pandas", "csv", "parquet", "list", "stations", "zarr"])
@pytest.mark.parametrize("route", COMMANDS)
def test_every_option_is_honoured(route, kind, tmp_path):
    with pytest.warns(DataWarning, match="'fehler_variance' is a variance"):
        table = ROUTES[route](saved(kind, tmp_path), tmp_path, table_format=FORM).table
    used = table[table["status"] == "used"]
    expected = [[10.5, 79.5, 0.3, 0.2], [10.5, 79.5, 0.8, 0.5], [11, 81, 0.1, 0.4]]
    np.testing.assert_allclose(used[["lat", "lon", "value", "error"]].to_numpy(float), expected)
    assert used["station"].tolist() == list("AAB")
    assert route == "update" or used["time"].tolist() == list(DAYS[[0, 1, 1]])


@pytest.mark.parametrize("kind", ["pandas", "csv", "list", "stations"])
@pytest.mark.parametrize("route", COMMANDS)
def test_a_name_that_is_not_there_is_pointed_out(route, kind, tmp_path):
    form = TableFormat(**vars(FORM) | {"columns": ROLES | {"error": "typo"}})
    refused = route == "update" and kind != "stations"
    with (pytest.raises if refused else pytest.warns)(
        ValueError if refused else DataWarning, match="typo"
    ):
        ROUTES[route](saved(kind, tmp_path), tmp_path, table_format=form)


@pytest.mark.parametrize("route", COMMANDS)
def test_the_encoding_serves_the_names_in_netcdf(route, tmp_path):
    names = np.array(["Обь".encode("cp1251"), "Лена".encode()])
    columns = {"station": names, "lat": [11, 12.0], "lon": [80, 81.0], "value": [0.1, 0.2]}
    data = xr.Dataset({name: ("row", own) for name, own in columns.items()})
    data.assign(time=("row", [0, 0], SINCE)).to_netcdf(tmp_path / "a.nc")
    found = ROUTES[route](tmp_path / "a.nc", tmp_path, table_format=TableFormat(encoding="cp1251"))
    assert found.table["station"].tolist() == ["Обь", "Лена"]


def test_a_table_may_come_with_the_options_that_made_it(tmp_path):
    table = read_table(saved("csv", tmp_path), FORM)
    with pytest.warns(DataWarning, match="'gut'.*all the rows are kept"):
        assert ROUTES["model"](table, tmp_path, table_format=FORM).counts["used"] == 3
    by_day = TableFormat(where={"time": "2024-03-02"})
    assert ROUTES["history"](table, tmp_path, table_format=by_day).counts["used"] == 2


def swath(shift=0.0, **own_time):
    """Two lines of two pixels, of noon on the first day."""
    dims, (lat, lon) = ("time", "nj", "ni"), np.meshgrid([10.5, 11.5], [80.0, 81 + shift])
    fields = {
        "sst": (dims, FIELDS[:1, :2, :2]),
        "sses": (dims, np.int8([[[1, 2], [3, 4]]]), {"scale_factor": 0.1}),
    }
    fields["quality_level"] = (dims, np.int8([[[5, 5], [4, 5]]]))
    axes = {"time": ("time", [0.4], SINCE), "lat": (dims[1:], lat), "lon": (dims[1:], lon)}
    return xr.Dataset(fields | own_time, axes)


@pytest.mark.parametrize("route", COMMANDS)
@pytest.mark.parametrize(
    "own",
    [
        {},
        {"sst_dtime": (("time", "nj", "ni"), [[[np.nan, 0], [21600, 21600]]], {"units": "s"})},
        {"scan_time": ("nj", [0.4, 0.65], SINCE)},
    ],
    ids=["none", "offset", "scan"],
)
def test_each_pixel_has_its_own_time_and_error(route, own, tmp_path):
    swath(**own).to_netcdf(path := tmp_path / "swath.nc")
    table = ROUTES[route](path, tmp_path, table_format=TableFormat(columns={"error": "sses"})).table
    np.testing.assert_allclose(table["error"], [0.1, 0.2, 0.3, 0.4])
    assert table["quality_level"].tolist() == [5, 5, 4, 5]
    times = ["09:36"] * 2 + ["15:36" if own else "09:36"] * 2
    for found in (table, read_points(path, "sst")):
        assert found["time"].dt.strftime("%H:%M").tolist() == times


@pytest.mark.parametrize("route", COMMANDS)
@pytest.mark.parametrize("error", [np.zeros((2, 2)), [[0.3, -1.0], [-0.2, 0.4]]])
def test_an_error_that_is_no_standard_deviation_counts_only_if_it_is_named(route, error, tmp_path):
    swath(error=(("nj", "ni"), error)).to_netcdf(path := tmp_path / "swath.nc")
    with pytest.warns(DataWarning, match="'error' is never positive or often negative"):
        table = ROUTES[route](path, tmp_path).table
    assert table[["status", "error"]].values.tolist() == [["used", NOISE]] * 4
    if np.any(error):
        named = ROUTES[route](path, tmp_path, table_format=TableFormat(columns={"error": "error"}))
        assert named.table["error"].tolist() == np.ravel(error).tolist()


def test_swaths_beside_a_history_need_not_share_their_places(tmp_path):
    paths = [tmp_path / "a.nc", tmp_path / "b.nc"]
    swath().to_netcdf(paths[0])
    swath(0.5).assign_coords(time=("time", [1.0], SINCE)).to_netcdf(paths[1])
    assert ROUTES["history"](paths, tmp_path).counts["used"] == 8


def test_errors_stay_with_their_cells_when_files_are_joined(tmp_path):
    seen = past()[:3].assign_coords(time=pd.date_range("2024-03-01", periods=3)).to_dataset()
    seen["error"] = abs(seen["sst"])
    paths = [tmp_path / f"{day}.nc" for day in range(3)]
    seen[["sst"]].isel(time=[2]).to_netcdf(paths[0])
    seen.isel(time=[0], lat=slice(None, None, -1)).to_netcdf(paths[1])
    seen.isel(time=[1]).to_netcdf(paths[2])
    table = assimilate(paths, past(), Settings(rank=3, noise_std=7)).observations
    expected = table["value"].abs().where(table["time"] < "2024-03-03", 7)
    np.testing.assert_allclose(table["error"], expected)


def profiles(path):
    axes = {"JULD": ("N", [0.0, 0], SINCE), "lat": ("N", [11.0, 12]), "lon": ("N", [80.0, 81])}
    axes["DEPH"] = (("N", "Z"), [[1000, 4000.0], [2000, np.nan]], {"units": "cm", "axis": "Z"})
    fields = {"sst": (("N", "Z"), [[1.0, 2], [3, np.nan]]), "salt": (("N", "Z"), np.ones((2, 2)))}
    xr.Dataset(fields, axes).to_netcdf(path)
    return path


def test_update_takes_each_field_of_a_profile_at_its_depth(tmp_path):
    axes = {"depth": ("depth", [5.0, 50.0], {"units": "m"}), **AXES}
    layered = (["member", *axes], FIELDS[:10].reshape(5, 2, 4, 5))
    xr.Dataset({"sst": layered, "salt": layered}, axes).to_netcdf(tmp_path / "members.nc")
    table = on_members(profiles(tmp_path / "a.nc"), tmp_path, variable="sst").table
    assert table[["depth", "value"]].values.tolist() == [[10, 1], [40, 2], [20, 3]]
    table = on_members(tmp_path / "a.nc", tmp_path).table
    assert table["status"][table["variable"] == "salt"].tolist() == ["used"] * 3 + [
        "without a depth"
    ]
    both = pd.DataFrame({"lat": [11], "lon": 80, "depth": 9, "sst": 1, "salt": 2})
    assert on_members(both, tmp_path, variable="salt").table["value"].tolist() == [2]


def test_a_model_takes_a_profile_at_its_depth(tmp_path):
    system = {"dynamics": {"function": "torch.sin"}, "prior": {"mean": 0, "std": 1, "length": 0}}
    grid = {"axes": {"depth": [0, 5000], "lat": [10, 13], "lon": [79, 82]}, "variable": "sst"}
    config = {"grid": grid, "clock": {"start": "2024-03-01", "step": "1d"}, "system": system}
    found = assimilate_model(
        profiles(tmp_path / "a.nc"), config | {"filter": "EKF"}, Settings(noise_std=1)
    )
    assert found.observations["depth"].tolist() == [1000, 4000, 2000] and found.counts["used"] == 3


def test_a_track_whose_places_have_axes_of_their_own(tmp_path):
    axes = {"TIME": ("TIME", [0.0, 1], SINCE), "LATITUDE": [11.0, 12], "LONGITUDE": [80.0, 81]}
    fields = {"sst": (("TIME", "DEPTH"), [[1.0], [2]]), "POSITION_QC": ("POSITION", [4, 1])}
    xr.Dataset(fields, axes).to_netcdf(path := tmp_path / "a.nc")
    found = read_points(path, where={"POSITION_QC": 1})
    assert found[["lat", "lon", "value"]].values.tolist() == [[12, 81, 2]]
    assert ROUTES["history"](path, tmp_path).counts["used"] == 2


def test_the_command_reads_a_history_in_zarr_and_a_workbook(tmp_path):
    past().to_dataset().to_zarr(tmp_path / "past.zarr", zarr_format=2)
    ODD.to_excel(tmp_path / "seen.xlsx", index=False)
    options = (
        "--rank 3 --noise-std 0.5 --reject 6 --no-plot --missing 77 --date-order dmy --columns"
    )
    columns = [f"{role}={name}" for role, name in FORM.columns.items()]
    files = [f"{tmp_path}/seen.xlsx", f"--history={tmp_path}/past.zarr", f"--out={tmp_path}/a.nc"]
    main([*files, *options.split(), *columns])
    wanted = ROUTES["history"](ODD, tmp_path, table_format=FORM).analysis
    np.testing.assert_allclose(xr.load_dataset(tmp_path / "a.nc")["sst"], wanted, atol=1e-12)


@pytest.mark.parametrize(
    ("error", "value", "is_variance"),
    [
        ("error (K2)", "value", True),
        ("error [K²]", "value [degC]", True),
        ("error (m^2/s^2)", "u (m s-1)", True),
        ("error ((mg/l)**2)", "value", True),
        ("error (m2 s-2)", "value", True),
        ("error (variance)", "value", True),
        ("obs_err_var", "value", True),
        ("sigma^2", "value", True),
        ("error (m2 s-2)", "geopotential (m**2 s**-2)", False),
        ("error (W m-2)", "value", False),
        ("error (m-2)", "value", False),
        ("sd (NO2)", "value", False),
        ("sqrt_variance", "value", False),
        ("wind_variance_error", "wind_variance", False),
        ("varuna_error", "value", False),
    ],
)
def test_a_variance_is_told_by_its_heading(error, value, is_variance, tmp_path):
    (path := tmp_path / "a.csv").write_text(
        f"date,site,{value},{error}\n2020-01-01,A,1,4\n2020-01-02,A,1,-9999\n"
    )
    found = read_table(path, TableFormat(columns={"value": value, "error": error}))
    np.testing.assert_equal(found["error"].values, [2 if is_variance else 4, np.nan])


def test_a_variance_is_told_by_its_attributes_or_a_row_of_units(tmp_path):
    error = Quantity.described("obs_error", {"long_name": "observation error covariance"})
    assert as_deviations(np.array([4.0, -9]), error, Quantity("obs"), "").tolist() == [2, -3]
    (path := tmp_path / "a.csv").write_text("date,site,value,error\nUTC,,K,K2\n2020-01-01,A,1,4\n")
    assert read_table(path)["error"].tolist() == [2]


@pytest.mark.parametrize(
    ("limits", "count", "said"), [((9.0, -9.0), 19, "reversed"), ((270.0, 310.0), 0, "every value")]
)
def test_a_valid_range_that_leaves_nothing_is_pointed_out(limits, count, said, tmp_path):
    past()[:1].assign_attrs(valid_range=limits).to_netcdf(tmp_path / "a.nc")
    with pytest.warns(DataWarning, match=said):
        assert read_grid(tmp_path / "a.nc").count() == count
