import os
import socket
import subprocess
import sys
from types import SimpleNamespace

import numpy as np
import pytest
import torch
import xarray as xr
from board_reading import table_of
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from twin_configs import linear, without_time

import torchrrkf as rk
from torchrrkf.cli.main import main
from torchrrkf.config import build, load_config
from torchrrkf.config.syntax import dump, parse
from torchrrkf.twin import open_result, run_twin

SCORES = {"burn_in": 2, "scale": [2.0, 0.5], "regions": {"second": [False, True]}}


def test_the_command_writes_its_files_and_keeps_labels_as_text(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    label = "../../[bold]$\\x$\x1b[2J"
    config = linear(filters__1__label=label, scores=SCORES | {"grid": [1, 2]})
    (tmp_path / "mine.yaml").write_text(dump(config))
    main(["twin", "mine.yaml", "--experiments=4", "--filters.KF.inflation", "1.1"])

    out, printed = tmp_path / "runs" / "mine", capsys.readouterr().out
    shown = "EnKF ../../[bold]$\\x$ [2J"
    files = {path.name for path in tmp_path.rglob("*") if path.is_file() and path.suffix != ".twin"}
    plots = {"summary", "rmse", "spread", "ranks", "maps", "error_maps", "residual_maps"}
    assert files == {"mine.yaml", "config.yaml", "result.nc"} | {f"{name}.png" for name in plots}
    assert load_config(out / "config.yaml")["experiments"] == 4
    log = EventAccumulator(str(out / "tensorboard")).Reload()
    with open_result(out / "result.nc") as result:
        assert list(result["filter"].values) == ["KF inflation=1.1", shown, "free"]
        assert shown in printed and f"{result['mean_rmse'][0].mean().item():#.4g} ±" in printed
        logged = [event.value for event in log.Scalars(f"rmse/{shown}")]
        np.testing.assert_allclose(logged, result["rmse"][1].mean("experiment"), rtol=1e-6)
    assert table_of(out)["tensorboard/filter-1"]["label"] == shown

    before = (out / "result.nc").read_bytes()
    with pytest.raises(SystemExit):
        main(["twin", "mine.yaml", "--out", str(out)])
    assert "exists. Give another --out" in capsys.readouterr().err
    main(["twin", "--out", "runs/mine", "--resume"])
    assert capsys.readouterr().out == printed
    assert (out / "result.nc").read_bytes() == before


@pytest.mark.usefixtures("no_twin_plots")
def test_a_checkpoint_runs_as_the_filter_that_it_holds(tmp_path, monkeypatch):
    def load_filter(checkpoint):
        return rk.filters.KF(build(linear(), "system"), inflation=torch.load(checkpoint))

    training = SimpleNamespace(load_filter=load_filter)
    monkeypatch.setitem(sys.modules, "torchrrkf.training", training)
    monkeypatch.chdir(tmp_path)
    torch.save(1.2, "last.ckpt")
    (tmp_path / "mine.yaml").write_text(dump(linear(scores=SCORES)))
    main(["twin", "mine.yaml", "--checkpoint", "last.ckpt", "--filters", "[]", "--out", "out"])
    with open_result("out/result.nc") as found:
        expected = run_twin(linear(scores=SCORES))["rmse"].sel(filter="KF inflation=1.2")
        np.testing.assert_allclose(found["rmse"].sel(filter="KF trained"), expected)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["twinn"], "Did you mean 'twin'"),
        (["twin", "--experiment", "3"], "Did you mean '--experiments'"),
        (["twin", "--steps"], "--steps needs a value"),
        (["twin", "--device", "gpu"], "unknown device 'gpu'"),
        (["twin", "--checkpoint", "none.ckpt"], "no file none.ckpt"),
        (["twin", "--system.observation_noise", "[1, 2]"], "a list stands where a number"),
        (["twin", "--system.dynamics.time_step", "1e30"], "truth of experiment 0 is not finite"),
        (["twin", "--steps", "2000000000", "--experiments", "1000000"], "GB of disk"),
        (
            ["twin", "--system.dynamics.size=1000000", "--filters", "[{class_path: UKF}]"],
            "1,000,000 states needs about",
        ),
    ],
)
def test_bad_input_gets_one_line_and_writes_nothing(
    arguments, message, tmp_path, monkeypatch, capsys
):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(SystemExit) as stop:
        main(arguments)
    error = capsys.readouterr().err
    assert stop.value.code == 1 and message in error and error.count("\n") == 1
    assert not list(tmp_path.iterdir())


def test_overrides_stand_anywhere_and_may_be_negative_or_quoted(capsys):
    before, after = ["--steps", '"300"', "--save-states=true"], ["--version", "1.0"]
    main(
        [
            "twin",
            *before,
            "lorenz96",
            *after,
            "--system.dynamics.forcing",
            "-1e-3",
            "--print-config",
        ]
    )
    config = parse(capsys.readouterr().out, "text")
    assert repr([config[key] for key in ("steps", "save_states", "version")]) == "[300, True, 1]"
    assert config["system"]["dynamics"]["init_args"]["forcing"] == -0.001


def test_two_processes_with_uneven_shards_equal_one(tmp_path):
    (tmp_path / "mine.yaml").write_text(dump(linear()))
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        port = unused.getsockname()[1]
    launch = ["torch.distributed.run", "--nproc-per-node=2", "--master-addr=127.0.0.1"]
    loopback = "lo" if sys.platform == "linux" else "lo0"
    run = subprocess.run(
        [
            sys.executable,
            "-m",
            *launch,
            f"--master-port={port}",
            "-m",
            "torchrrkf",
            "twin",
            "mine.yaml",
        ],
        cwd=tmp_path,
        env=os.environ | {"OMP_NUM_THREADS": "1", "GLOO_SOCKET_IFNAME": loopback},
        capture_output=True,
        text=True,
        timeout=280,
    )
    assert run.returncode == 0, run.stderr
    assert "Starting with 2 processes" in run.stderr and run.stdout.count("Wrote") == 1
    (out,) = (tmp_path / "runs").iterdir()
    assert len(list((out / "tensorboard").glob("events.*"))) == 1
    with open_result(out / "result.nc") as result:
        xr.testing.assert_allclose(
            without_time(result), without_time(run_twin(linear())), rtol=1e-10
        )
