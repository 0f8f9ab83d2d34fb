from fractions import Fraction
from pathlib import Path

import pytest
import torch
from lightning.pytorch.callbacks import ModelCheckpoint
from training_helpers import tiny_config, trainer, walk

import torchrrkf as rk
from torchrrkf.cli.main import main
from torchrrkf.config import load_config
from torchrrkf.config.reading import shipped_configs
from torchrrkf.config.syntax import dump
from torchrrkf.training import FilterLearner, TwinData, from_config, load_filter
from torchrrkf.training.guard import GuardedBuilder

KEPT = Path(__file__).with_name("version_1.ckpt")


def changed(tmp_path, change):
    stored = torch.load(KEPT, weights_only=True)
    change(stored["torchrrkf"])
    torch.save(stored, tmp_path / "changed.ckpt")
    return tmp_path / "changed.ckpt"


def test_a_checkpoint_of_version_1_loads_and_resumes():
    stored = torch.load(KEPT, weights_only=True)["state_dict"]
    filt = load_filter(KEPT)
    assert isinstance(filt, rk.filters.LETKF)
    assert filt.mean is None
    half_width = stored["filter.analysis.taper.half_width.raw"].exp().item()
    assert filt.analysis.taper.reach == 2 * half_width != 3.0

    runner = trainer(max_epochs=2)
    runner.fit(*from_config(tiny_config()), ckpt_path=KEPT)
    assert runner.global_step == 6


def test_a_run_resumed_with_other_experiments_starts_them_from_the_prior():
    learner, data = from_config(tiny_config(), {"data.experiments": 5})
    runner = trainer(max_epochs=1)
    runner.fit(learner, data, ckpt_path=KEPT)
    assert runner.global_step == 3
    assert runner.callback_metrics["train/rmse"] < 5


def test_a_filter_from_a_script_is_built_by_the_script(tmp_path):
    def make(**settings):
        return rk.filters.KF(walk(noise=rk.Learned(3.0)), **settings)

    learner, runner, path = FilterLearner(make()), trainer(max_steps=2), tmp_path / "own.ckpt"
    runner.fit(learner, TwinData(walk(), window=2, steps=6))
    runner.save_checkpoint(path)
    y = rk.simulate(walk(), 3).observations
    torch.testing.assert_close(load_filter(path, make())(y).mean, learner.filter(y).mean)
    assert not torch.allclose(make()(y).mean, learner.filter(y).mean)
    with pytest.raises(ValueError, match="holds no config"):
        load_filter(path)
    with pytest.raises(ValueError, match=r"another filter: inflation.*absent there"):
        load_filter(path, make(inflation=rk.Learned(1.1)))


def test_other_files_are_refused(tmp_path):
    with pytest.raises(ValueError, match=r"version 2.*Upgrade"):
        load_filter(changed(tmp_path, lambda section: section.update(version=2)))
    with pytest.raises(ValueError, match="more than tensors"):
        load_filter(changed(tmp_path, lambda section: section.update(counts=Fraction(1))))
    (tmp_path / "cut.ckpt").write_bytes(KEPT.read_bytes()[:900])
    with pytest.raises(ValueError, match="damaged"):
        load_filter(tmp_path / "cut.ckpt")
    torch.save({"state_dict": {}}, tmp_path / "other.ckpt")
    with pytest.raises(ValueError, match="does not come from training"):
        load_filter(tmp_path / "other.ckpt")
    with pytest.raises(FileNotFoundError):
        load_filter(tmp_path / "none.ckpt")


@pytest.mark.parametrize(
    "value",
    [
        {"class_path": "math.sqrt", "args": [4.0]},
        {"class_path": "numpy.sqrt", "args": [4.0]},
        {"class_path": "torch.get_num_threads"},
        {"class_path": "torchrrkf.models.mhd.wind.math.sqrt", "args": [4.0]},
        {"class_path": "$system.dynamics.coordinates.points.numel"},
        "$system.dynamics.__class__.__module__.__len__.__name__",
    ],
)
def test_a_stored_config_calls_nothing_foreign_unless_trusted(tmp_path, value):
    def change(section):
        section["config"]["define"] = {"odd": value}
        section["config"]["system"]["process_noise"] = {
            "class_path": "operator.getitem",
            "args": [[0.1, "$odd"], 0],
        }

    path = changed(tmp_path, change)
    with pytest.raises(ValueError, match="trusted=True"):
        load_filter(path)
    assert load_filter(path, trusted=True).system.has_process_noise


@pytest.mark.parametrize("name", [name for name in shipped_configs() if name.startswith("learn_")])
def test_every_shipped_config_builds_a_filter_that_learns_and_loads(name):
    short = {"define.climate.init_args.spin_up": 0, "define.climate.init_args.every": 1}
    config = load_config(name, short if name == "learn_ocean" else None)
    learner, _ = from_config(config)
    rebuilt = GuardedBuilder(learner.config).reference("filter", "filter")
    assert list(rebuilt.parameters())
    torch.testing.assert_close(rebuilt.state_dict(), learner.filter.state_dict())


@pytest.mark.parametrize("spelling", ["{}/saved/../kept.ckpt", "local://{}/kept.ckpt"])
def test_resuming_deletes_no_file_that_the_checkpoint_names(tmp_path, spelling):
    (tmp_path / "kept.ckpt").write_text("results")
    saver, stored = ModelCheckpoint(tmp_path / "saved"), torch.load(KEPT, weights_only=True)
    state = saver.state_dict() | {"best_model_path": spelling.format(tmp_path)}
    torch.save(stored | {"callbacks": {saver.state_key: state}}, tmp_path / "given.ckpt")
    runner = trainer(max_epochs=2, callbacks=[saver], enable_checkpointing=True)
    runner.fit(*from_config(tiny_config()), ckpt_path=tmp_path / "given.ckpt")
    assert (tmp_path / "kept.ckpt").exists() and len(list((tmp_path / "saved").iterdir())) == 1


def test_lightnings_ways_to_load_build_nothing_from_the_file(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    stored = torch.load(KEPT, weights_only=True)
    stored["torchrrkf"]["config"]["filter"] = {"class_path": "os.mkdir", "args": ["marker"]}
    stored["hyper_parameters"] = {"_instantiator": "lightning.pytorch.cli.instantiate_module"}
    torch.save(stored, "given.ckpt")
    monkeypatch.setattr("lightning.pytorch.cli.instantiate_module", None)
    learner = FilterLearner.load_from_checkpoint("given.ckpt", filter=load_filter(KEPT))
    assert learner.counts == stored["torchrrkf"]["counts"]

    asked, load = [], torch.load

    def noted(*args, **keywords):
        asked.append(keywords["weights_only"])
        return load(*args, **keywords)

    monkeypatch.setattr(torch, "load", noted)
    Path("own.yaml").write_text(dump(tiny_config() | {"trainer": {"logger": False}}))
    main(["test", "-c", "own.yaml", "--ckpt_path", f"file://{tmp_path}/given.ckpt"])
    assert asked == [True] and not Path("marker").exists()
