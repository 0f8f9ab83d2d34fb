"""`torchrrkf doctor` passes a sound installation, and fails a wrong kernel."""

import shutil

import pytest
import torch

from torchrrkf.cli import doctor
from torchrrkf.cli.main import main
from torchrrkf.doctor import installation, trials
from torchrrkf.linalg import spectral


@pytest.fixture(scope="module", autouse=True)
def one_plain_run():
    observations = {name: case.observations() for name, case in trials.CASES.items()}
    plain = trials.plain_results(observations)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(trials, "plain_results", lambda asked: {name: plain[name] for name in asked})
        yield


def test_a_sound_installation_passes_and_lists_every_library(capsys):
    main(["doctor"])
    text = capsys.readouterr().out
    assert f"All {len(trials.CASES)} checks agree" in text and "FAILED" not in text
    assert "kernels.cpp" in [source.name for source in installation.sources()]
    assert all(f"{source.stem}: " in text for source in installation.sources())


def slightly(result):
    result.mul_(1 + 1e-6)


def in_float32(result):
    result.mul_(1.01 if result.dtype == torch.float32 else 1)


def with_nan(result):
    result.view(-1)[-1] = torch.nan


def raising(result):
    raise RuntimeError("no kernel image")


@pytest.mark.skipif(not shutil.which("g++"), reason="no compiler")
@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("spoil", [slightly, in_float32, with_nan, raising])
def test_a_wrong_kernel_is_caught(spoil, monkeypatch, capsys):
    monkeypatch.delenv("TORCHRRKF_NATIVE", raising=False)
    sound = spectral._EIGEN

    def wrong(matrix, values, vectors):
        sound(matrix, values, vectors)
        spoil(vectors)

    monkeypatch.setattr(spectral, "_EIGEN", wrong)
    monkeypatch.setattr(doctor, "describe", lambda _: [])
    monkeypatch.setattr(doctor, "CASES", ["UKF", "RRSQRT"])
    with pytest.raises(SystemExit, match="1"):
        main(["doctor"])
    assert "1 of 2 checks FAILED: RRSQRT" in capsys.readouterr().out


def test_it_says_why_a_library_is_not_used(tmp_path, monkeypatch):
    monkeypatch.delenv("TORCHRRKF_NATIVE", raising=False)
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    for name, value in {"PATH": "", "CXX": "missing", "XDG_CACHE_HOME": str(tmp_path)}.items():
        monkeypatch.setenv(name, value)
    lines = dict(installation.describe(torch.device("cpu")))
    assert "not used" in lines["kernels"] and "CXX='missing'" in lines["kernels"]
    assert lines["compiler"].startswith("none") and "not available" in lines["compile()"]


@pytest.mark.parametrize(("name", "cause"), [("cuda:99", "cuda"), ("gpu", "unknown device")])
def test_an_absent_device_is_an_error(name, cause, capsys):
    with pytest.raises(SystemExit, match="1"):
        main(["doctor", "--device", name])
    said = capsys.readouterr()
    assert cause in said.err and not said.out
