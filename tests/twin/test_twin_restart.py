import contextlib
import errno
import itertools
import multiprocessing
import os
import shutil
import signal
import sys
from pathlib import Path

import netCDF4
import pytest
import torch
import xarray as xr
from twin_configs import linear, without_time

from torchrrkf.twin import open_result, run_twin

KEPT = Path(__file__).parent / "twin_version_1"


@pytest.fixture(scope="module")
def unbroken():
    return without_time(run_twin(linear()))


@pytest.fixture(autouse=True)
def no_plots(monkeypatch):
    monkeypatch.setattr("torchrrkf.twin.run.draw_plots", lambda *_: None)


def stop_half_way(out):
    def interrupt(fraction, _):
        if fraction > 0.6:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        run_twin(linear(), out, progress=interrupt)


def run_until_killed(out, writes):
    """Get SIGKILL just before a finished file would take its place, after `writes` that did."""
    torch.set_num_threads(1)
    replace, counter = os.replace, itertools.count()

    def replace_or_die(*paths):
        if next(counter) == writes:
            os.kill(os.getpid(), signal.SIGKILL)
        replace(*paths)

    os.replace = replace_or_die
    run_twin(linear(), out, resume=True)


@pytest.mark.skipif(sys.platform != "linux", reason="needs fork and SIGKILL")
def test_a_run_killed_again_and_again_ends_with_the_same_result(tmp_path, unbroken):
    # Before the config, the plan, a state, its scores, the truth's scores, ..., and the result.
    for writes in (0, 1, 1, 1, 7, 3, 8):
        child = multiprocessing.get_context("fork").Process(
            target=run_until_killed, args=(tmp_path, writes)
        )
        child.start()
        child.join()
        assert child.exitcode == -signal.SIGKILL
    assert list(tmp_path.glob(".result.partial*"))
    with run_twin(linear(), tmp_path, resume=True) as result:
        xr.testing.assert_equal(without_time(result), unbroken)
    assert {path.name for path in tmp_path.iterdir()} == {"config.yaml", "result.nc", "tensorboard"}


def test_windows_and_weights_go_on_after_a_resume(tmp_path):
    sweep = {"sweep": [1.0, 1.2]}
    filters = [
        {"class_path": "IEnKS", "init_args": {"members": 4, "lag": 3, "inflation": sweep}},
        {"class_path": "Var4D", "init_args": {"background": 0.5, "lag": 3, "inflation": sweep}},
        {"class_path": "ParticleFilter", "init_args": {"members": 100, "jitter": sweep}},
    ]
    config, stops = linear(filters=filters, system__process_noise=None, window=2), []

    def interrupt(fraction, _):
        if fraction < 1 and fraction not in stops:
            stops.append(fraction)
            raise KeyboardInterrupt

    for _ in range(20):
        with contextlib.suppress(KeyboardInterrupt):
            result = run_twin(config, tmp_path, resume=True, progress=interrupt)
            break
    assert len(stops) >= 9
    with result:
        xr.testing.assert_equal(without_time(result), without_time(run_twin(config)))


def test_a_full_disk_is_named_and_the_run_goes_on_afterwards(tmp_path, unbroken, monkeypatch):
    sync, counter = os.fsync, itertools.count()

    def sync_until_full(descriptor):
        if next(counter) >= 25:
            raise OSError(errno.ENOSPC, "No space left on device")
        sync(descriptor)

    with monkeypatch.context() as patch, pytest.raises(OSError, match="disk is full"):
        patch.setattr(os, "fsync", sync_until_full)
        run_twin(linear(), tmp_path)
    with run_twin(linear(), tmp_path, resume=True) as result:
        xr.testing.assert_equal(without_time(result), unbroken)


def test_an_unfinished_run_is_kept_from_a_new_or_a_changed_one(tmp_path):
    stop_half_way(tmp_path)
    before = {path: path.read_bytes() for path in tmp_path.rglob("*") if path.is_file()}
    with pytest.raises(FileExistsError, match="add --resume"):
        run_twin(linear(), tmp_path)
    with pytest.raises(ValueError, match="'seed' differs"):
        run_twin(linear(seed=1), tmp_path, resume=True)
    assert before == {path: path.read_bytes() for path in tmp_path.rglob("*") if path.is_file()}


def test_a_damaged_restart_is_refused_with_a_way_out_that_works(tmp_path, unbroken):
    stop_half_way(tmp_path)
    piece = tmp_path / "restart" / "step-4" / "carried-1-0"
    piece.write_bytes(piece.read_bytes()[:-10])
    with pytest.raises(ValueError, match=r"carried-1-0 is damaged.*remove .*restart and --resume"):
        run_twin(linear(), tmp_path, resume=True)
    shutil.rmtree(tmp_path / "restart")
    with run_twin(linear(), tmp_path, resume=True) as result:
        xr.testing.assert_equal(without_time(result), unbroken)


def test_config_restart_and_result_of_version_1_are_still_read(tmp_path):
    out = shutil.copytree(KEPT / "unfinished", tmp_path / "run")
    with (
        run_twin(out / "config.yaml", out, resume=True) as resumed,
        open_result(KEPT / "result.nc") as kept,
    ):
        for name in ("rmse", "spread", "crps", "mean_rmse", "failed_at"):
            xr.testing.assert_allclose(resumed[name], kept[name], rtol=1e-9)


def test_a_newer_result_is_refused(tmp_path):
    path = shutil.copy(KEPT / "result.nc", tmp_path)
    with netCDF4.Dataset(path, "a") as file:
        file.torchrrkf_format = 2
    with pytest.raises(ValueError, match=r"version 2.*Upgrade"):
        open_result(path)
