"""`update` with any ensemble transform: against the filter, dense answers, and when it resumes."""

import sys
from fractions import Fraction

import launches
import members as made
import numpy as np
import own_methods
import pytest
import torch
from members import AXES, COUNT, DIMS, read, write_each
from numpy.testing import assert_allclose, assert_array_equal

import torchrrkf as rk
from torchrrkf import assimilation, steps
from torchrrkf.assimilation.on_members.tiles import journal
from torchrrkf.cli.main import main
from torchrrkf.steps.analysis.local import streamed
from torchrrkf.steps.localization import search

pytestmark = [
    *launches.forks,
    pytest.mark.filterwarnings("ignore:.*(standard deviations|negative values)"),
]
LINE = "update old/*.nc --observations obs.csv --half-width 150 --out new --no-plot --quiet"
TRANSFORMS = {
    "default": lambda: None,
    "rotated": lambda: steps.Symmetric(rotate=True),
    **{name: getattr(steps, name) for name in ("HalfGain", "Perturbed", "FiniteSize", "Serial")},
    "own": lambda: own_methods.HalfGain(0.3, rotate=True),
    "own and stochastic": own_methods.Stochastic,
}


@pytest.fixture
def folder(tmp_path, monkeypatch):
    write_each(tmp_path / "old", made.ocean())
    made.readings().to_csv(tmp_path / "obs.csv", index=False)
    monkeypatch.setattr(search, "_WORTH_A_TREE", 0)
    monkeypatch.chdir(tmp_path)
    return tmp_path


def update(folder, table="obs.csv", out="new", **options):
    options = {"half_width": 150, "plot": False} | options
    return assimilation.update(sorted(folder.glob("old/*.nc")), table, folder / out, **options)


def written(folder, out="new"):
    return read(sorted(folder.glob(f"{out}/*.nc")), "temp")


@pytest.mark.parametrize("name", TRANSFORMS)
def test_it_is_the_analysis_of_the_filter_however_the_work_is_cut(folder, monkeypatch, name):
    members, table = made.ocean()["temp"], made.readings(24)[::3]
    write_each(folder / "old", {"temp": members})
    grid = rk.Grid({dim: AXES[dim] for dim in DIMS["temp"]}, mask=~np.isnan(members[0]))
    seen = rk.Observations.from_table(table.drop(columns="variable"), grid, None)
    states = grid.flatten(members)
    system = rk.System(None, seen.operator, observation_noise=seen.noise, prior=rk.Ensemble(states))
    options = {"inflation": 1.1, "seed": 5, "transform": TRANSFORMS[name]()}
    for vertical, tile_size, chunk in ((None, None, 2**20), (15, 100, 500)):
        monkeypatch.setattr(streamed, "_CHUNK", chunk)
        report = update(folder, table, vertical_half_width=vertical, tile_size=tile_size, **options)
        letkf = rk.filters.LETKF(system, localization=rk.GaspariCohn(150, vertical), **options)
        wanted = grid.unflatten(letkf.analyse(states, seen.values[0]))
        assert_allclose(read(report.files, "temp"), wanted, atol=1e-9)


@pytest.mark.parametrize("transform", [steps.HalfGain(), own_methods.HalfGain()])
def test_a_dense_half_gain(folder, transform):
    ssh, table = made.ocean()["ssh"], made.readings()
    report = update(folder, transform=transform, tile_size=150)
    predicted, wanted = made.predictions(made.ocean(), table), ssh.copy()
    observed, innovation = predicted - predicted.mean(0), table["value"] - predicted.mean(0)
    for j, i in np.argwhere(~np.isnan(ssh[0])):
        weights = made.taper(made.haversine(made.LAT[j], made.LON[i], table) / 150)
        near, own = weights > 0, ssh[:, j, i] - ssh[:, j, i].mean()
        rows, noise = observed[:, near], np.diag(table["error"][near] ** 2 / weights[near])
        gain = np.linalg.solve(rows.T @ rows + (COUNT - 1) * noise, rows.T @ own)
        wanted[:, j, i] += (innovation[near].to_numpy() - rows / 2) @ gain
    assert_allclose(read(report.files, "ssh"), wanted, atol=1e-10)
    assert_array_equal(read(report.files, "ssh")[..., -1], ssh[..., -1])
    assert report.method.endswith("inflation 1, transform HalfGain, seed 0")


@pytest.mark.parametrize("error", [1e-6, 1e-14])
@pytest.mark.parametrize("name", ["default", "HalfGain", "Perturbed"])
def test_ordinary_observations_count_beside_a_very_precise_one(folder, name, error):
    """The mean is that of one observation after another, in exact arithmetic."""
    ssh, table = made.ocean()["ssh"], made.readings(9)
    table.loc[2, "error"] = error
    new = read(update(folder, table, transform=TRANSFORMS[name]()).files, "ssh").mean(0)
    predicted, exact = made.predictions(made.ocean(), table), np.vectorize(Fraction, otypes="O")
    distances = made.haversine(made.LAT[:, None, None], made.LON[:, None], table)
    cells = np.argwhere((distances[..., 2] < 300) & ~np.isnan(new))
    assert len(cells) > 5
    for j, i in cells:
        weights = made.taper(distances[j, i] / 150)
        both = exact(np.c_[predicted, ssh[:, j, i]])
        mean = both.sum(0) / COUNT
        covariance = (both - mean).T @ (both - mean) / (COUNT - 1)
        for k in np.flatnonzero(weights):
            noise = Fraction(table["error"][k] ** 2 / weights[k])
            gain = covariance[k] / (covariance[k, k] + noise)
            mean = mean + gain * (Fraction(table["value"][k]) - mean[k])
            covariance = covariance - np.outer(gain, covariance[k])
        assert_allclose(new[j, i], float(mean[-1]), atol=1e-8)


def test_the_users_module_stays_as_it_is(folder):
    class Watching(own_methods.HalfGain):
        def weights(self, data):
            self.calls += 1
            states.add((self.training, self.share.dtype, torch.is_grad_enabled()))
            return super().weights(data)

    transform, states = Watching().float().requires_grad_(), set()
    transform.calls, transform.kept = 0, 2 * transform.share
    update(folder, transform=transform)
    assert states == {(False, torch.float64, False)}
    assert transform.training and transform.share.dtype == torch.float32 and not transform.calls


def test_a_rotation_of_only_some_fields_is_noticed(folder):
    with pytest.warns(rk.warnings.SetupWarning, match="those of 'u' will not match"):
        report = update(folder, transform=steps.Symmetric(rotate=True), skip="u", seed=2)
    assert report.method.endswith("transform Symmetric with a random rotation, seed 2")


class Mixed(own_methods.Stochastic):
    def __init__(self, parameter=1.0, buffer=1.0, setting=1.0):
        super().__init__()
        self.inner = torch.nn.ParameterList([torch.tensor(parameter)])
        self.register_buffer("buffer", torch.tensor(buffer), persistent=False)
        self.setting, self.function = {"value": setting}, lambda: None


@pytest.mark.parametrize(
    ("change", "flag"),
    [
        ({}, None),
        ({"seed": 0}, "--seed"),
        ({"transform": None}, "--transform"),
        ({"transform": type("Other", (Mixed,), {})()}, "--transform"),
        *(
            ({"transform": Mixed(**{n: 2.0})}, "--transform")
            for n in ("parameter", "buffer", "setting")
        ),
    ],
)
def test_it_resumes_only_with_the_same_transform_and_seed(folder, monkeypatch, change, flag):
    save = journal.Journal.save_tile

    def save_two(self, tile, *rest):
        if tile == 2:
            raise KeyboardInterrupt
        save(self, tile, *rest)

    options = {"tile_size": 250, "seed": 3}
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(journal.Journal, "save_tile", save_two)
        update(folder, transform=Mixed(), **options)
    options |= {"transform": Mixed()} | change
    if flag:
        with pytest.warns(rk.warnings.RestartWarning, match=f"differs in {flag}\\."):
            assert update(folder, **options).resumed == 0
    else:
        assert update(folder, **options).resumed == 2
        update(folder, out="whole", **options)
        assert_array_equal(written(folder), written(folder, "whole"))


def test_two_processes_draw_what_one_does(folder):
    line = f"{LINE} --tile-size 90 --transform Perturbed --seed 4"
    codes, said = launches.launch(launches.torchrun(2), line, folder)
    assert codes == [0, 0] and "transform Perturbed, seed 4" in said[0], said
    for seed in (4, 5):
        update(folder, out=f"seed{seed}", transform=steps.Perturbed(), seed=seed)
    assert_allclose(written(folder), written(folder, "seed4"), atol=1e-12)
    assert np.nanmax(abs(written(folder) - written(folder, "seed5"))) > 0.1


@pytest.mark.parametrize("name", ["HalfGain", "instance", "function"])
def test_the_command_takes_a_class_an_instance_or_a_function(folder, monkeypatch, name):
    monkeypatch.setattr(sys, "path", [*sys.path])
    (folder / f"with_{name}.py").write_text(
        "from own_methods import HalfGain\ninstance = HalfGain()\nfunction = lambda: instance\n"
    )
    main([*LINE.split(), "--transform", f"with_{name}.{name}"])
    update(folder, out="ours", transform=steps.HalfGain())
    assert_allclose(written(folder), written(folder, "ours"), atol=1e-12)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--transform Halfgian", "Did you mean 'HalfGain'"),
        ("--transform LETKF", "LETKF is no EnsembleTransform"),
        ("--transform math.pi", "math.pi is no EnsembleTransform"),
        ("--transform nowhere.Mine", "cannot import 'nowhere.Mine'"),
        ("--transform EnsembleTransform", "must define weights"),
        ("--seed=-1", "--seed must be"),
    ],
)
def test_the_command_refuses_what_is_no_transform(folder, monkeypatch, capsys, flags, message):
    monkeypatch.setattr(sys, "path", [*sys.path])
    with pytest.raises(SystemExit):
        main(f"{LINE} {flags}".split())
    assert message in capsys.readouterr().err
    assert sorted(path.name for path in folder.iterdir()) == ["obs.csv", "old"]
