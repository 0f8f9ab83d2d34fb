"""What a config from a checkpoint can and cannot do."""

import json
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from training_helpers import tiny_config

from torchrrkf.config import load_config
from torchrrkf.config.names import short_names
from torchrrkf.config.reading import shipped_configs
from torchrrkf.training import listed
from torchrrkf.training.guard import GuardedBuilder

OWN = """
from __future__ import annotations
from os import mkdir
from pathlib import Path
import torch
import torchrrkf as rk

def step(x, rate=0.5, scheme="euler"):
    return rate * x * (1 if scheme == "euler" else 2 if scheme == "double" else 0)

def export(x, path=None):
    Path(path).touch()

def tidy():
    Path("marker").touch()

def make(rate) -> torch.nn.Module:
    return Net(rate)

class Net(torch.nn.Module):
    def __init__(self, rate, name="", hook=None):
        super().__init__()
        self.rate, self.folder = rate, Path()
        if hook:
            hook()

    @property
    def half(self):
        return self.rate / 2

    def forward(self, x):
        return self.rate * x

    def save(self, path):
        Path(path).touch()

class Program(rk.models.ExternalProgram):
    pass
"""


def call(name, *args, **keywords):
    return {"class_path": name, "args": list(args), "init_args": keywords}


def function(name, **keywords):
    return {"function": name, "init_args": keywords}


@pytest.fixture
def built(tmp_path, monkeypatch):
    (tmp_path / "own_parts.py").write_text(OWN)
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    define = {
        "net": call("own_parts.Net", 0.5),
        "array": call("numpy.array", [1, 2]),
        "holder": call("System", function("own_parts.export"), None, None, 1.0, "$system.prior"),
    }

    def build(node):
        config = tiny_config() | {"define": define | {"it": node}}
        return GuardedBuilder(config).reference("it", "it")

    yield build
    sys.modules.pop("own_parts", None)
    assert not Path("marker").exists()


@pytest.mark.parametrize(
    "node",
    [
        function("own_parts.step"),
        function("own_parts.step", rate=0.25, scheme="double"),
        call("own_parts.Net", 0.5, "any text", function("torch.nn.GELU")),
        call("own_parts.make", 0.5),
        call("own_parts.Net", call("operator.add", "$net.half", 0.25)),
        call("torch.nn.Sequential", "$net", call("torch.nn.modules.activation.ReLU")),
        "$net.forward",
    ],
)
def test_the_users_own_modules_and_models_are_built(built, node):
    assert built(node)(torch.ones(1)) == 0.5


@pytest.mark.parametrize(
    "node",
    [
        "$array.tofile",
        [{"deep": "$array.dump"}],
        call("numpy.array", [function("own_parts.step")]),
        call("$holder.dynamics.forward", 1.0),
        call("$holder.dynamics", 1.0),
        call("$holder.dynamics.function", 1.0, "marker"),
        call("own_parts.export", 1.0, "marker"),
        call("own_parts.tidy"),
        call("own_parts.make", "marker"),
        call("own_parts.mkdir", "marker"),
        call("own_parts.torch.save", 1.0, "marker"),
        call("own_parts.Net", 1.0, hook=function("own_parts.tidy")),
        call("own_parts.Net", 1.0, hook=function("own_parts.export", x=1.0)),
        call("own_parts.Program", ["true"]),
        function("own_parts.export", path="marker"),
        function("own_parts.export", path={"marker": 1}),
        function("$net.save", path="marker"),
        call("$net.save", "marker"),
        call("$net.apply", function("own_parts.step")),
        "$net.folder",
        call("ExternalProgram", ["true"]),
        call("NumPyModel", function("own_parts.step")),
        call("pure", function("torch.nn.Linear")),
        call("torchrrkf.training.load_filter", "other.ckpt", trusted=True),
        call("torch.nn.DataParallel", "$net"),
        call("$filter.save_state", "marker"),
    ],
    ids=str,
)
def test_all_else_is_refused(built, node):
    with pytest.raises(ValueError, match=r"trusted=True|cannot import"):
        built(node)


def test_each_export_is_listed_or_left_out_on_purpose():
    runs_or_changes = "ExternalProgram NumPyModel Observations pure distributable"
    bases = "EnsembleAnalysis EnsembleTransform MeanAnalysis Inflation Injection Taper"
    results = "AnalysisData EnsembleSpace Neighbourhood Update Estimate FilterState Snapshot"
    left_out = {*runs_or_changes.split(), *bases.split(), *results.split(), "LinearOperator"}
    assert short_names().keys() - listed.by_name().keys() == left_out


@pytest.mark.parametrize("name", shipped_configs())
def test_a_shipped_config_names_only_what_is_listed(name):
    def names(node):
        if isinstance(node, dict):
            yield from (node[key] for key in node.keys() & {"class_path", "function"})
        for child in node.values() if isinstance(node, dict) else node:
            yield from names(child) if isinstance(child, dict | list) else ()

    config = load_config(name)
    used = set(names([config[key] for key in config.keys() - {"optimizer", "trainer"}]))
    methods = {each.rpartition(".")[2] for each in used if each.startswith("$")}
    assert {each for each in used if each[0] != "$"} <= listed.by_name().keys()
    assert methods <= set(" ".join(listed._MEMBERS.values()).split())


def test_random_configs_write_nothing_start_nothing_and_import_nothing(tmp_path):
    """In a process of its own, since an audit hook cannot be removed."""
    (tmp_path / "own_parts.py").write_text(OWN)
    script = Path(__file__).with_name("random_configs.py")
    done = subprocess.run(
        [sys.executable, "-B", script], cwd=tmp_path, capture_output=True, text=True, check=False
    )
    assert done.returncode == 0, done.stderr
    guarded, trusted = json.loads(done.stdout.splitlines()[-1])
    assert guarded["events"] == [] and guarded["files"] == ["own_parts.py"]
    assert guarded["loaded"] > 100 and guarded["refused"] > 100
    # Without the guard the same kind of config does all three, so the hook would see them.
    assert {"write", "process", "import"} <= {event[0] for event in trusted["events"]}
