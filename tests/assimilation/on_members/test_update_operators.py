"""Observation operators on member files, against dense answers."""

import members
import numpy as np
import pytest
from members import AXES, COUNT, DEPTH, DIMS, LAT, LON

import torchrrkf as rk
from torchrrkf.assimilation.on_members import columns, ensemble
from torchrrkf.assimilation.on_members.catalogue import Catalogue
from torchrrkf.assimilation.on_members.options import Options
from torchrrkf.assimilation.on_members.progress import Progress
from torchrrkf.grids.axes import Axis
from torchrrkf.observations.operators import Interpolation, ObservationOperator
from torchrrkf.runtime.processes import Processes

FIELDS, ROWS = members.ocean(), 60
RANDOM = np.random.default_rng(3)
PLACES = {"lat": RANDOM.uniform(43, 48.3, ROWS), "lon": RANDOM.uniform(171.5, 180, ROWS)}
PLACES["lat"][:2], PLACES["lon"][:2] = [47.5, 45.5], [173.5, 175]  # on land, and on the shelf


class HeatFlux(ObservationOperator):
    """A row's own factor times the sum of u T² over the levels that have both."""

    def __init__(self, factors):
        self.factors = factors

    def needs(self):
        return {"u": None, "temp": None}

    def predict(self, columns, rows):
        return self.factors[rows] * np.nansum(columns["u"].values * columns["temp"].values ** 2, -1)


@pytest.fixture(params=["a file each", "interleaved, in small blocks and batches"])
def run(request, tmp_path, monkeypatch):
    if request.param == "a file each":
        paths = members.write_each(tmp_path, FIELDS)
    else:
        fields = {name: np.moveaxis(own, 0, -1) for name, own in FIELDS.items()}
        dims = {name: (*own, "member") for name, own in DIMS.items()}
        paths = [members.write(tmp_path / "all.nc", fields, AXES | {"member": COUNT}, dims)]
        monkeypatch.setattr(ensemble, "_BLOCK", 25 * COUNT)
        monkeypatch.setattr(columns, "_GATHERED", 1)
        monkeypatch.setattr(columns, "_AT_ONCE", 7)
    files = ensemble.MemberFiles(paths, None, Processes(alone=True), Progress(None))
    catalogue = Catalogue(files.held[paths[0]], [], files.axes, Options(half_width=1))

    def run(operator):
        fields, rows = catalogue.fields(["lat", "lon"]), 2 * np.arange(ROWS)
        batches, inside, usable = columns.plan(operator, rows, PLACES, fields, files, None)
        assert (len(batches) > 1) == (len(paths) == 1)
        predicted = columns.predict(files, batches, 2 * ROWS, "")
        assert np.isnan(predicted[:, 1::2]).all()
        assert (np.isfinite(predicted[:, rows]) == usable).all()
        return predicted[:, rows], inside

    return run


@pytest.mark.filterwarnings("ignore:invalid value")
def test_a_nonlinear_operator_of_two_staggered_variables_and_whole_columns(run):
    def column(name, place):
        axes = [AXES[dim] for dim in DIMS[name][1:]]
        return np.array([members.interpolated(FIELDS[name][:, k], axes, place) for k in range(3)])

    factors, expected = np.linspace(1, 2, ROWS), np.full((COUNT, ROWS), np.nan)
    predicted, inside = run(HeatFlux(factors))
    assert (inside == (PLACES["lat"] <= 48) & (PLACES["lon"] >= 173)).all()
    depths = set()
    for row in np.flatnonzero(inside):
        u, temp = (column(n, [PLACES["lat"][row], PLACES["lon"][row]]) for n in ("u", "temp"))
        wet = np.isfinite(u + temp)[:, 0]
        depths.add(wet.sum())
        if wet.any():
            expected[:, row] = factors[row] * (u * temp**2)[wet].sum(0)
    assert depths == {0, 2, 3}
    np.testing.assert_allclose(predicted, expected, rtol=1e-11)


@pytest.mark.filterwarnings("ignore:.*count as missing")
def test_interpolation_reads_what_a_grids_sensors_read(run):
    depths = np.resize([20, 60, 11, 47, 59, 70, 5], ROWS).astype(float)
    predicted, _ = run(Interpolation("temp", depths, Axis("depth", DEPTH)))
    grid = rk.Grid({"depth": DEPTH, "lat": LAT, "lon": LON}, mask=np.isfinite(FIELDS["temp"][0]))
    sensors = grid.sensors(np.c_[depths, PLACES["lat"], PLACES["lon"]])
    expected = np.where(sensors.exists, sensors(grid.flatten(FIELDS["temp"])), np.nan)
    assert 20 < sensors.exists.sum() < 50
    np.testing.assert_allclose(predicted, expected, rtol=1e-13)
