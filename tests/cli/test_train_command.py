import os
import runpy
import subprocess
import sys
import warnings

import launches
import psutil
import pytest
import torch
import yaml
from board_reading import table_of
from training_helpers import tiny_config, trainer

from torchrrkf.cli.main import main
from torchrrkf.training import from_config, load_filter
from torchrrkf.twin import open_result

CHECKPOINT = "lightning_logs/version_0/checkpoints/last.ckpt"
TRAINER = {"accelerator": "cpu", "max_epochs": 2, "num_sanity_val_steps": 0}


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(os, "environ", os.environ.copy())  # Lightning leaves its seed there.
    (tmp_path / "tiny.yaml").write_text(yaml.safe_dump(tiny_config() | {"trainer": TRAINER}))
    return tmp_path


@pytest.mark.usefixtures("no_twin_plots")
def test_fit_then_test_then_twin_agree(folder, capsys):
    main(["fit", "--config", "tiny.yaml", "--filter.members", "5", "--trainer.max_epochs=1"])
    assert "last.ckpt" in capsys.readouterr().out
    assert load_filter(CHECKPOINT).propagation.members == 5

    saved = "lightning_logs/version_0/config.yaml"
    logger = "--trainer.logger=lightning.pytorch.loggers.CSVLogger"
    main(["test", "-c", saved, "--ckpt_path", CHECKPOINT, logger, "--trainer.logger.save_dir=csv"])
    names, values = (folder / "csv/lightning_logs/version_0/metrics.csv").read_text().split()
    tested = dict(zip(names.split(","), values.split(","), strict=True))

    twin = {"system": tiny_config()["system"], "experiments": 3, "steps": 8, "compile": False}
    (folder / "twin.yaml").write_text(yaml.safe_dump(twin))
    main(["twin", "twin.yaml", "--checkpoint", CHECKPOINT, "--out", "out"])
    with open_result("out/result.nc") as result:
        rmse = result.rmse.isel(filter=0, time=slice(2, None)).mean().item()
    assert rmse == pytest.approx(float(tested["test/rmse"]), rel=1e-5)


def test_each_command_is_a_row_in_tensorboard_and_uses_nothing_deprecated(monkeypatch):
    monkeypatch.setenv("JSONARGPARSE_DEPRECATION_WARNINGS", "all")
    text = "<b>1.0</b> ../Γ"
    other = ["--filter.members=6", "--optimizer=SGD", "--optimizer.lr=0.5", "--description", text]
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        main(["fit", "-c", "tiny.yaml", "--trainer.max_epochs=1"])
        main(["validate", "-c", "tiny.yaml", "--ckpt_path", CHECKPOINT])
        main(["fit", "-c", "tiny.yaml", "--trainer.max_epochs=1", *other])
    kinds = (DeprecationWarning, PendingDeprecationWarning, FutureWarning)
    assert not [str(each) for each in caught if issubclass(each.category, kinds)]

    fitted, validated, changed = table_of("lightning_logs").values()
    expected = {"command": "fit", "filter.class": "LETKF", "filter.members": 4, "data.window": 2}
    expected |= {"filter.localization": 1.5, "filter.localization.class": "GaspariCohn(Learned)"}
    expected |= {"model.learning_rate": 0.02, "model.loss": "rmse", "trainer.max_epochs": 1}
    assert expected.items() <= fitted.items()
    assert (validated["command"], validated["ckpt_path"]) == ("validate", CHECKPOINT)
    assert fitted["Score/rmse"] == fitted["val/rmse"] == pytest.approx(validated["Score/rmse"])
    assert (changed["filter.members"], changed["optimizer.lr"]) == (6, 0.5)
    assert changed["description"] == text and "model.learning_rate" not in changed
    assert changed["Score/rmse"] == changed["val/rmse"] != fitted["val/rmse"]


def test_a_printed_config_of_a_shipped_name_reads_back(folder, capsys):
    def printed(*options):
        return printed_by(capsys, "fit", *options, "--print_config")

    text = printed("--config", "learn_nile", "--data.test_steps", "10")
    (folder / "printed.yaml").write_text(text)
    assert yaml.safe_load(text)["data"]["test_steps"] == 10
    assert printed("--config", "printed.yaml") == text


def printed_by(capsys, *arguments):
    with pytest.raises(SystemExit, match="0"):
        main(list(arguments))
    return capsys.readouterr().out


@pytest.mark.parametrize("command", ["fit", "validate", "test"])
def test_help_is_one_screen_and_names_the_full_list(command, capsys):
    text = printed_by(capsys, command, "--help")
    assert len(text.splitlines()) <= 30 and max(map(len, text.splitlines())) <= 80
    assert "--help-all" in text and f"torchrrkf {command} --config learn_inflation" in text


def test_the_full_list_and_nested_help_are_lightnings(capsys):
    assert "--trainer.gradient_clip_val" in printed_by(capsys, "fit", "--help-all")
    nested = printed_by(capsys, "fit", "--trainer.logger.help", "CSVLogger")
    assert "--trainer.logger.flush_logs_every_n_steps" in nested.replace("init_args.", "")


def test_help_and_the_exports_import_no_heavy_library():
    script = """
import contextlib, sys, torchrrkf.experiments.scores
assert not {"xarray", "pandas", "matplotlib", "yaml"} & set(sys.modules)
from torchrrkf.cli.main import main
with contextlib.suppress(SystemExit):
    main(["fit", "--help"])
assert not {"lightning", "jsonargparse", "matplotlib"} & set(sys.modules)
"""
    run = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert run.returncode == 0 and "usage" in run.stdout, run.stderr


def test_configs_merge_in_order_and_quoted_numbers_are_numbers(folder, capsys):
    later = (
        'version: "1"\nfilter: {class_path: ETKF}\ndata: {steps: "6"}\ntrainer: {max_epochs: "3.0"}'
    )
    (folder / "later.yaml").write_text(later)
    options = ["--filter.members", "7.0", "-c", "tiny.yaml", "--config=later.yaml"]
    config = yaml.safe_load(printed_by(capsys, "fit", *options, "--print_config"))
    assert repr(config["filter"]) == repr({"class_path": "ETKF", "init_args": {"members": 7}})
    assert config["data"] == tiny_config()["data"] | {"steps": 6}
    assert (config["version"], config["trainer"]["max_epochs"]) == (1, 3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--config", "learn_inflaton"], "Did you mean 'learn_inflation'"),
        (["--config", "tiny.yaml", "--data.windw", "3"], "Did you mean 'window'"),
        (["--config", "tiny.yaml", "--ckpt_path", "tiny.yaml"], "is no checkpoint"),
        (["--config"], "--config: expected one argument"),
        (["--config", "tiny.yaml", "--data.steps"], "--data.steps needs a value"),
        (["--config", "lorenz96"], "Training takes one"),
    ],
)
def test_mistakes_end_in_one_message(folder, capsys, options, message):
    with pytest.raises(SystemExit, match="1"):
        main(["fit", *options])
    assert message in capsys.readouterr().err
    assert not (folder / "lightning_logs").exists()


@pytest.mark.skipif(sys.platform != "linux", reason="the loopback interface is named for Linux")
@pytest.mark.filterwarnings("ignore:.*fork")
def test_two_processes_with_uneven_shares_learn_what_one_does(folder, capfd):
    """The first process is a fork. Lightning starts the second afresh, as `python -m torchrrkf`."""
    options = ["--config", "tiny.yaml", "--trainer.strategy=ddp", "--trainer.devices=2"]

    def first():
        os.putenv("GLOO_SOCKET_IFNAME", "lo")  # `os.environ` is a mere copy here.
        sys.argv[1:] = ["fit", *options]
        with warnings.catch_warnings(record=True) as caught:
            runpy.run_module("torchrrkf", run_name="__main__", alter_sys=True)
        print(*caught, sep="\n")
        _, alive = psutil.wait_procs(psutil.Process().children(), timeout=120)
        assert not alive

    codes, (said,) = launches.launch([{"MASTER_ADDR": "127.0.0.1"}], first, folder)
    said += capfd.readouterr().err
    assert codes == [0] and "deprecat" not in said.lower(), said
    assert list(table_of("lightning_logs")) == ["version_0"]

    learner, data = from_config("tiny.yaml")
    trainer(**TRAINER).fit(learner, data)
    torch.testing.assert_close(load_filter(CHECKPOINT).state_dict(), learner.filter.state_dict())
    carried = torch.load(CHECKPOINT, weights_only=True)["torchrrkf"]["carried"]
    assert [len(state["mean"]) for state in carried] == [2, 1]
