"""`assimilate --config` goes on after new readings or a kill, and notices what has changed."""

import signal
import subprocess
import sys
from pathlib import Path

import launches
import numpy as np
import pytest
import teams  # noqa: F401 (slow imports, once before the forks)
import xarray as xr
from own_model import (
    CONFIG,
    FIRST,
    MODEL,
    READINGS,
    enter,
    kalman,
    run,
    states,
)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    enter(tmp_path, monkeypatch)


@pytest.mark.parametrize("again", [0, 40], ids=["with the old readings", "without"])
def test_new_readings_extend_an_analysis(again, capsys):
    ensemble = "--filter ETKF --filter.members 6 --reject 3"
    run(READINGS[:40], f"{ensemble} --forecast 3")
    found = run(READINGS[again:], f"{ensemble} --resume")
    printed = capsys.readouterr()
    assert "resumed after step" in printed.out
    assert not printed.err
    xr.testing.assert_allclose(found, run(READINGS, ensemble, "whole.nc"), atol=1e-9)


@pytest.mark.parametrize(
    "chosen",
    [
        "IEnKS --filter.members 6 --filter.lag 3 --filter.iterations 2",
        "Var4D --filter.background 0.3 --filter.lag 2 --filter.iterations 1 --process_noise null",
        "ParticleFilter --filter.members 300 --filter.jitter 1",
    ],
    ids=["IEnKS", "Var4D", "ParticleFilter"],
)
def test_a_window_or_weights_go_on_after_a_resume(chosen):
    early = READINGS[:14]
    run(early[:7], f"--filter {chosen}")
    found = run(early, f"--filter {chosen} --resume")
    xr.testing.assert_allclose(found, run(early, f"--filter {chosen}", "whole.nc"), atol=1e-9)


def test_no_change_resumes_silently(capsys):
    run()
    changed = READINGS.assign(value=READINGS["value"].mask(READINGS.index == 2, 1.0))
    np.testing.assert_allclose(states(run(changed, "--resume")), kalman(changed)[0], atol=1e-9)
    assert "have changed" in capsys.readouterr().err
    run(changed.drop(5), "--resume")
    assert "are kept" in capsys.readouterr().err
    Path("out.nc.restart.records").write_bytes(Path("out.nc.restart.records").read_bytes()[:999])
    np.testing.assert_allclose(states(run(changed, "--resume")), kalman(changed)[0], atol=1e-9)
    assert "damaged" in capsys.readouterr().err
    for options, named in (("--process_noise.std 1", "process_noise"), ("--reject 4", "--reject")):
        with pytest.raises(ValueError, match=f"another .*{named}"):
            run(options=f"--resume {options}")
    Path("model/basin.py").write_text(MODEL.replace("0.9", "0.7"))
    with pytest.raises(ValueError, match=r"another file basin\.py"):
        run(options="--resume")
    (FIRST + 1).to_netcdf("model/start.nc")
    with pytest.raises(ValueError, match=r"another file start\.nc"):
        run(options="--resume")
    Path("out.nc.restart").unlink()
    with pytest.raises(ValueError, match="cannot be extended"):
        run(options="--resume")


@pytest.mark.skipif(sys.platform == "win32", reason="needs SIGKILL")
def test_a_killed_run_goes_on(capsys):
    Path("model/basin.py").write_text(
        f"""{MODEL}
import os

def mortal(fields, *, step):
    if step == 8 and os.path.exists("doomed"):
        os.kill(os.getpid(), 9)
    return advance(fields)
"""
    )
    options = "--dynamics basin.mortal --filter EnKF --filter.members 6"
    whole = run(options=options, out="whole.nc")
    Path("doomed").touch()
    command = (
        f"-m torchrrkf assimilate readings.csv --config model/basin.yaml --out out.nc {options}"
    )
    assert subprocess.run([sys.executable, *command.split()]).returncode == -signal.SIGKILL
    assert not Path("out.nc").exists()
    Path("doomed").unlink()
    xr.testing.assert_allclose(run(options=f"{options} --resume"), whole, atol=1e-12)
    assert "resumed after step" in capsys.readouterr().out


@pytest.mark.skipif(sys.platform != "linux", reason="needs fork")
@pytest.mark.filterwarnings("ignore:.*fork")
def test_two_processes_share_the_members_and_three_go_on(tmp_path):
    for number, offset in enumerate(np.random.default_rng(1).normal(size=(7, 3, 4))):
        (FIRST + xr.DataArray(offset, dims=("y", "x"))).to_netcdf(f"model/member{number}.nc")
    Path("model/basin.yaml").write_text(
        CONFIG.replace("file: start.nc, std: [1.0, 0.5], length: 0", "members: member*.nc").replace(
            "EKF", "LETKF, init_args: {localization: {class_path: GaspariCohn, args: [2.0]}}"
        )
    )
    options = "--reject 2.5 --withhold 0.3"
    whole = run(options=options)
    READINGS[:30].to_csv("early.csv", index=False)
    command = f"--config model/basin.yaml --no-plot --out shared.nc {options}"
    for count, given in ((2, "early.csv"), (3, "readings.csv --resume")):
        codes, said = launches.launch(
            launches.torchrun(count), f"assimilate {given} {command}", tmp_path
        )
        assert codes == [0] * count and not any(said[1:]), said
    assert "resumed after step" in said[0]
    (saved,) = Path("shared.nc.restart.members").iterdir()
    assert len(list(saved.glob("*/*.distcp"))) == 3
    for shared in (
        xr.load_dataset("shared.nc"),
        run(options=f"{options} --resume", out="shared.nc"),
    ):
        xr.testing.assert_allclose(shared, whole, atol=1e-8)
        assert shared.h_withheld_coverage == whole.h_withheld_coverage
        assert shared.h_withheld_rmse == pytest.approx(whole.h_withheld_rmse)

    other = f"assimilate readings.csv {command} --filter UKF"
    codes, said = launches.launch(launches.torchrun(2), other, tmp_path)
    assert codes == [1, 1] and "UKF cannot be distributed" in said[0], said
