"""`fit` and `twin` under SLURM's variables. Those of `update` are with its tiles."""

import launches
import pytest
import torch
import xarray as xr
import yaml
from training_helpers import tiny_config
from twin_configs import linear, without_time

import torchrrkf.cli.trainer  # noqa: F401 (once, before the forks)
from torchrrkf.config.syntax import dump
from torchrrkf.twin import open_result, run_twin

pytestmark = launches.forks
TRAINER = {"accelerator": "cpu", "max_epochs": 1, "num_sanity_val_steps": 0}


@pytest.fixture(scope="module")
def wanted():
    return without_time(run_twin(linear()))


@pytest.mark.parametrize("job", ["torchrrkf", "interactive"])
@pytest.mark.usefixtures("no_twin_plots")
def test_srun_starts_one_twin(tmp_path, wanted, job):
    (tmp_path / "mine.yaml").write_text(dump(linear()))
    codes, said = launches.launch(launches.srun(2, job), "twin mine.yaml", tmp_path)
    assert codes == [0, 0], said
    assert "Starting with 2 processes" in said[0] and "Wrote" not in said[1]
    (out,) = (tmp_path / "runs").iterdir()
    with open_result(out / "result.nc") as result:
        xr.testing.assert_allclose(without_time(result), wanted, rtol=1e-10)


@pytest.mark.parametrize(
    ("job", "shares"), [("torchrrkf", [2, 1]), ("bash", [2, 1]), ("batch script", [3])]
)
def test_srun_starts_one_fit_and_a_batch_script_waits_for_nobody(tmp_path, job, shares):
    (tmp_path / "tiny.yaml").write_text(yaml.safe_dump(tiny_config() | {"trainer": TRAINER}))
    tasks = launches.srun(2, job) if len(shares) > 1 else [launches.batch_script(2)]
    codes, said = launches.launch(tasks, "fit --config tiny.yaml", tmp_path)
    assert codes == [0] * len(shares), said
    (checkpoint,) = tmp_path.glob("lightning_logs/*/checkpoints/*")
    carried = torch.load(checkpoint, weights_only=True)["torchrrkf"]["carried"]
    assert [len(state["mean"]) for state in carried] == shares
