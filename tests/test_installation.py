"""The built package works away from the checkout."""

import os
import subprocess
import sys
from pathlib import Path

from hatchling.builders.wheel import WheelBuilder

TOP = Path(__file__).parents[1]

RUN = """
import sys, torchrrkf
assert "site" in torchrrkf.__file__, torchrrkf.__file__
assert not {"lightning", "scipy", "xarray", "pandas", "matplotlib"} & set(sys.modules)
assert "torchrrkf.testing" not in sys.modules
sys.modules["pytest"] = None
import torchrrkf.testing
from torchrrkf.cli.main import main
main(["twin", "lorenz96", "--steps", "6", "--scores.burn_in", "1", "--experiments", "2"])
"""


def test_the_wheel_runs_a_shipped_config_without_a_compiler(tmp_path):
    (wheel,) = WheelBuilder(str(TOP)).build(directory=str(tmp_path), versions=["standard"])
    site, work = tmp_path / "site", tmp_path / "work"
    subprocess.run([sys.executable, "-m", "zipfile", "-e", wheel, site], check=True)
    assert (site / "torchrrkf/linalg/cpp/spectrum.h").exists()
    work.mkdir()
    environment = {**os.environ, "PYTHONPATH": str(site), "XDG_CACHE_HOME": str(tmp_path)}
    environment |= {"CXX": "no-such-compiler", "PATH": ""}
    subprocess.run([sys.executable, "-c", RUN], cwd=work, env=environment, check=True)
    assert (work / "runs/lorenz96/result.nc").exists()
