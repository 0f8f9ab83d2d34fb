"""Published scores beside the measured ones, and the configs that carry them."""

import numpy as np
import pytest
import torch
from scipy.linalg import solve_discrete_lyapunov
from twin_configs import linear

import torchrrkf as rk
from torchrrkf.cli.main import main
from torchrrkf.config import load_config
from torchrrkf.config.reading import shipped_configs
from torchrrkf.config.syntax import dump
from torchrrkf.config.values import climatology
from torchrrkf.systems.covariances import as_covariance
from torchrrkf.twin import open_result, run_twin, summarize
from torchrrkf.twin.setup import Setup, resolve


@pytest.mark.usefixtures("no_twin_plots")
def test_a_listed_score_is_printed_and_stored(tmp_path, capsys):
    (tmp_path / "mine.yaml").write_text(dump(linear(filters__1__listed=0.6)))
    main(["twin", str(tmp_path / "mine.yaml"), "--out", str(tmp_path / "out")])
    rows = {line.split()[0]: line.split() for line in capsys.readouterr().out.split("\n") if line}
    assert rows["filter"][1:3] == ["RMSE", "listed"]
    assert rows["EnKF"][6] == "0.60" and rows["free"][4] == "-"
    with open_result(tmp_path / "out" / "result.nc") as result:
        np.testing.assert_equal(summarize(result)["listed"].values, [np.nan, np.nan, 0.6, np.nan])


@pytest.mark.parametrize("listed", [-1, True, "low", [0.2], {"sweep": [0.1, 0.2]}])
def test_a_listed_score_is_one_positive_number(listed):
    with pytest.raises(ValueError, match=r"filters\.1: listed must be"):
        run_twin(linear(filters__1__listed=listed))


def test_a_particle_filter_is_scored_with_its_weights():
    particles = {"class_path": "ParticleFilter", "init_args": {"members": 3000}}
    config = linear(filters=[{"class_path": "KF"}, particles], experiments=40)
    result = run_twin(config)
    exact, weighted, _ = summarize(result)["crps"]
    assert weighted == pytest.approx(exact, rel=0.02)
    thirds = result["rank_histogram"][1, :3000].values.reshape(3, -1).sum(1)
    np.testing.assert_allclose(thirds, 1 / 3, atol=0.1)


def test_the_climatology_of_a_linear_system_is_its_stationary_covariance():
    A = np.array([[0.5, 0.4], [0.0, -0.6]])
    system = rk.System(rk.Linear(A), rk.Select([0]), 1.0, 1.0, rk.Gaussian([9.0, 9.0], 1.0))
    factors = torch.tensor([0.1, 2.0]).double()
    found = climatology(system, factors, runs=400, spin_up=30)
    rows = as_covariance(found, "background").root(factors).rows(2)
    expected = factors[:, None, None].numpy() * solve_discrete_lyapunov(A, np.eye(2))
    np.testing.assert_allclose(rows.mT @ rows, expected, rtol=0.1)
    with pytest.raises(ValueError, match="factor must be positive"):
        climatology(system, 0)


@pytest.mark.parametrize("name", [name for name in shipped_configs() if name.startswith("scores_")])
def test_each_benchmark_builds_and_lists_every_score(name):
    config = load_config(name)
    assert all(entry["listed"] > 0 for entry in config["filters"])
    quick = {"define.spin_up": 1} if "define" in config else {}
    if name == "scores_qg":
        quick |= {"define.climate.init_args.every": 1, "steps": 60}
    config = load_config(name, quick)
    assert len(Setup(resolve(config), torch.device("cpu")).labels) == len(config["filters"]) + 1
