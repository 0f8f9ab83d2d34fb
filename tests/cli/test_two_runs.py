"""What the commands do when they meet another run, a full disk or a signal."""

import os
import signal
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
import xarray as xr
from disks import room_for

import torchrrkf as rk
from torchrrkf.assimilation import Analysis, assimilate, assimilate_model
from torchrrkf.cli.main import main
from torchrrkf.runtime.posix.locks import locked
from torchrrkf.twin import run_twin

MODEL = """
grid: {axes: {x: {start: 0, stop: 999, step: 1}}, variable: v}
clock: {start: 2024-01-01, step: 1d}
system: {dynamics: {function: torch.sin}, prior: {mean: 0.0, std: 1.0, length: 0}}
filter: {class_path: ETKF, init_args: {members: 3}}
"""
ASSIMILATE = ["assimilate", "o.csv", "--config", "c.yaml", "--out", "a.nc", "--no-plot", "--resume"]
FIT = ["fit", "--config", "learn_inflation", "--data.steps", "4", "--data.window", "2"]
FIT += ["--data.burn_in", "0", "--data.experiments", "2", "--trainer.max_epochs", "1"]
FIT += ["--trainer.logger", "false", "--trainer.limit_val_batches", "0"]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("c.yaml").write_text(MODEL)
    observe(3)


def observe(days):
    times = pd.date_range("2024-01-01", periods=days)
    pd.DataFrame({"time": times, "x": 5, "v": 0.3, "error": 1.0}).to_csv("o.csv", index=False)


def refused(command, capsys):
    with pytest.raises(SystemExit, match=r"^1$"):
        main(command)
    return capsys.readouterr().err


def with_full_disk(size, command, capsys):
    with room_for(size):
        return refused(command, capsys)


def test_assimilate_holds_its_lock_until_the_analysis_is_written(monkeypatch, capsys):
    save, said = Analysis.save, []

    def beside_another(analysis, path):
        said.append(refused(ASSIMILATE, capsys))
        with pytest.raises(ValueError, match="another run"):
            assimilate_model("o.csv", "c.yaml", restart="a.nc.restart", resume=True)
        save(analysis, path)

    monkeypatch.setattr(Analysis, "save", beside_another)
    main(ASSIMILATE)
    assert "another run is writing to a.nc.restart" in said[0] and not list(Path().glob(".*"))


def test_the_functions_take_the_lock_before_they_read(monkeypatch):
    with locked("restart"), pytest.raises(ValueError, match="another run"):
        assimilate("o.csv", pd.DataFrame(), restart="restart", resume=True)
    with locked("out", folder=True), pytest.raises(FileExistsError, match="another run"):
        run_twin("lorenz96", "out", resume=True)
    system = rk.System(rk.Linear([[0.9]]), rk.Select([0]), 0.1, 1.0, rk.Gaussian([0.0], 1.0))
    (filt := rk.filters.KF(system))(np.ones((2, 1)))
    monkeypatch.setattr("time.monotonic", iter(range(0, 10**6, 40)).__next__)
    with locked("state", folder=True), pytest.raises(ValueError, match="another run"):
        filt.save_state("state")


def test_a_full_disk_is_named_and_the_analysis_can_be_resumed(capsys):
    main(ASSIMILATE)
    observe(20)
    said = with_full_disk(100_000, ASSIMILATE, capsys)
    assert "cannot write a.nc.restart.records: the disk is full" in said
    assert xr.load_dataset("a.nc").observation_count.sum() == 3
    main(ASSIMILATE)
    assert "resumed after step" in capsys.readouterr().out
    whole = assimilate_model("o.csv", "c.yaml").dataset
    assert np.allclose(xr.load_dataset("a.nc").v, whole.v)


def test_a_full_disk_is_named_by_update_and_save_state(capsys):
    axes = {"lat": np.arange(40.0), "lon": np.arange(40.0)}
    for number in range(3):
        field = xr.DataArray(np.random.default_rng(number).random((40, 40)), axes, name="v")
        field.to_netcdf(f"m{number}.nc")
    Path("u.csv").write_text("lat,lon,value,error\n20,20,0.5,1\n")
    update = "update m0.nc m1.nc m2.nc --observations u.csv --half-width 3000 --out new --no-plot"
    assert "update-partial: the disk is full" in with_full_disk(5000, update.split(), capsys)
    assert not Path("new").exists()

    prior = rk.Gaussian(np.zeros(900), 1.0)
    filt = rk.filters.ETKF(rk.System(torch.sin, rk.Select([0]), 0.1, 1.0, prior), members=4)
    saved = filt(np.ones((2, 1))).state.mean
    filt.save_state("state")
    filt(np.ones((2, 1)), resume=True)
    with pytest.raises(OSError, match=r"cannot save the state in state.*too large"), room_for(5000):
        filt.save_state("state")
    filt.load_state("state")
    assert filt.state.mean.equal(saved) and len(os.listdir("state")) == 1


def test_fit_keeps_its_checkpoint_from_another_run_a_full_disk_and_ctrl_c(monkeypatch, capsys):
    main(FIT)
    before = (last := Path("checkpoints/last.ckpt")).read_bytes()
    further = [*FIT, "--ckpt_path", str(last), "--trainer.max_epochs", "2"]
    with locked(last):
        assert "another run is writing" in refused(further, capsys)
    assert "last.ckpt: the disk is full" in with_full_disk(len(before) // 2, further, capsys)

    def interrupt(*_):
        raise KeyboardInterrupt

    handler = signal.getsignal(signal.SIGINT)
    monkeypatch.setattr("torchrrkf.training.learner.FilterLearner.training_step", interrupt)
    with pytest.raises(SystemExit, match="130"):
        main(further)
    assert signal.getsignal(signal.SIGINT) is handler
    assert last.read_bytes() == before and os.listdir("checkpoints") == ["last.ckpt"]
