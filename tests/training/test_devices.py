"""Training on a device that has no float64, as Apple's has not."""

import pytest
import torch
from lightning.pytorch import Callback
from training_helpers import tiny_config, trainer, walk

import torchrrkf as rk
from torchrrkf.runtime.devices import has_float64
from torchrrkf.training import FilterLearner, RecordedData, from_config, load_filter

pytestmark = pytest.mark.filterwarnings("ignore:.*(Total length|LeafSpec)")


class OnlyFloat32(Callback):
    def on_train_batch_start(self, trainer, learner, window, _):
        tensors = [*window[:3], *learner.parameters(), *learner.buffers()]
        assert all(each is None or each.dtype != torch.float64 for each in tensors)


@pytest.fixture(autouse=True)
def no_float64(monkeypatch):
    assert not has_float64(torch.device("mps")) and has_float64(torch.device("cuda"))
    for module in ("learner", "data"):
        monkeypatch.setattr(f"torchrrkf.training.{module}.has_float64", lambda _: False)


def test_a_config_is_trained_and_stored_in_float32(tmp_path):
    learner, data = from_config(tiny_config())
    fitting = trainer(max_epochs=1, callbacks=[OnlyFloat32()])
    with pytest.warns(UserWarning, match="no float64, so this runs in float32"):
        fitting.fit(learner, data)
    fitting.save_checkpoint(tmp_path / "last.ckpt")
    assert data.system.prior.mean.dtype == torch.float32
    assert load_filter(tmp_path / "last.ckpt").system.prior.mean.dtype == torch.float32
    assert learner.scores["rmse"].isfinite().all()


def test_recorded_data_follows():
    y = rk.simulate(walk(), 6).observations
    learner = FilterLearner(rk.filters.KF(walk(rk.Learned(0.5))), "likelihood")
    with pytest.warns(UserWarning, match="float32"):
        trainer(max_epochs=1, callbacks=[OnlyFloat32()]).fit(learner, RecordedData(y))
