import contextlib
import random
import re
import sys
from pathlib import Path

import pytest
import torch
from twin_configs import call, linear

import torchrrkf as rk
from torchrrkf.config import build, load_config
from torchrrkf.config.syntax import parse
from torchrrkf.twin.setup import Setup, resolve

CPU = torch.device("cpu")


def test_references_reach_keys_attributes_methods_and_items():
    config = {
        "steps": 3,
        "define": {
            "grid": call("torch.linspace", 0, 0.2, "$steps"),
            "parts": {"last": "$grid.-1", "size": "$grid.shape.0", "total": call("$grid.sum")},
            "text": "$$5",
        },
    }
    parts = build(config, "parts")
    assert (parts["last"].item(), parts["size"]) == (0.2, 3)  # exact: it never was float32
    assert parts["total"].item() == pytest.approx(0.3)
    assert build(config, "text") == "$5"
    assert torch.get_default_dtype() == torch.float32


def test_truth_and_filters_change_only_the_keys_that_they_name():
    config = linear(
        truth__system={"observation_noise": 4.0},
        filter={"class_path": "KF", "system": {"observation_noise": 9.0}},
    )
    truth, filt = build(config, "truth.system"), build(config, "filter")
    clean = rk.simulate(build(config, "system"), 1, inputs=[[0.0]])
    noisy = rk.simulate(truth, 1, inputs=[[0.0]])
    errors = [run.observations - run.states[..., :1] for run in (clean, noisy)]
    torch.testing.assert_close(errors[1], errors[0] * (4.0 / 0.5) ** 0.5)
    assert filt([[1.0]], inputs=[[0.0]]).variance[0, 0].item() == pytest.approx(9 / 10)


def test_float32_and_a_function_with_bound_keywords():
    dynamics = {"function": "twin_configs.damped", "init_args": {"rate": 0.5}}
    system = build(linear(dtype="float32", system__dynamics=dynamics), "system")
    assert system.prior.mean.dtype == torch.float32
    assert system.dynamics(torch.ones(2)).tolist() == [0.5, 0.5]


def test_a_class_beside_the_config_is_found(tmp_path, monkeypatch):
    monkeypatch.setattr("sys.path", list(sys.path))
    (tmp_path / "my_ocean.py").write_text("class Ocean:\n    depth = 4000\n")
    (tmp_path / "c.yaml").write_text("define: {model: {class_path: my_ocean.Ocean}}")
    assert build(load_config(tmp_path / "c.yaml"), "model.depth") == 4000


def test_snapshots_are_states_of_one_run_however_it_is_cut(monkeypatch):
    monkeypatch.setattr("torchrrkf.config.values._VALUES_AT_ONCE", 250)
    config = load_config("lorenz96", {"define.run": call("snapshots", "$system", 5, 3, 4)})
    whole = rk.simulate(build(config, "system"), 15, seed=1000, spin_up=4).states[0]
    torch.testing.assert_close(build(config, "run"), whole[::3])


def test_real_numbers_share_a_call_and_whole_numbers_do_not():
    entry = {
        "class_path": "RRSQRT",
        "init_args": {"rank": {"sweep": [1, 2]}, "inflation": {"sweep": [1, 1.5]}},
    }
    twice = {"class_path": "KF"}
    setup = Setup(resolve(linear(filters=[entry, twice, twice])), CPU)
    assert [candidate.labels for candidate in setup.candidates] == [
        ["RRSQRT rank=1 inflation=1", "RRSQRT rank=1 inflation=1.5"],
        ["RRSQRT rank=2 inflation=1", "RRSQRT rank=2 inflation=1.5"],
        ["KF"],
        ["KF (2)"],
        ["free"],
    ]


DOUBLING = {"a0": [1, 1]} | {f"a{k + 1}": [f"$a{k}", f"$a{k}"] for k in range(40)}
HUNDRED = {"sweep": [float(k) for k in range(1, 102)]}


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"filters__1__class_path": "ENKF"}, "filters.1: unknown class.*Did you mean 'EnKF'"),
        ({"filters__1__member": 3}, "unknown argument 'member'. Did you mean 'members'"),
        ({"filters__1__members": 0}, "filters.1: members must be"),
        ({"filters__0": {"class_path": "torch.nn.Identity"}}, "is not a filter"),
        ({"system__proces_noise": 1}, "Did you mean 'process_noise'"),
        ({"system__observation_noise": -1}, "observation_noise"),
        ({"system__dynamics": call("nowhere.Model")}, "cannot import 'nowhere.Model'"),
        ({"system__process_noise": "$system.dynamics.sise"}, "Did you mean 'size'"),
        ({"system__process_noise": "$system.size"}, "circular reference: .* → system →"),
        ({"system__process_noise": {"sweep": [1.0]}}, "only in a filter entry"),
        ({"inputs": [1, 2]}, "a row for each of the 8 steps"),
        ({"scores__regions": {"far": [2]}}, "scores.regions.far must hold.* 0 to 1"),
        ({"scores__scale": [1, 0]}, "2 positive values"),
        ({"scores__grid": [2, 2]}, "with the product 2"),
        ({"dtype": "float16"}, "unknown dtype"),
        ({"define": DOUBLING, "inputs": "$a40"}, "expands to more than"),
        ({"inputs": call("torch.empty", 10**15)}, "no room for .* GB in memory"),
        ({"inputs": call("range", 10**14)}, "needs about .* PB"),
        ({"inputs": call("vector", 10**14)}, "needs about .* TB"),
        (
            {"filters__0__inflation": HUNDRED, "filters__0__system__process_noise": HUNDRED},
            "10,201 combinations",
        ),
    ],
)
def test_a_bad_part_is_named(changes, message):
    with pytest.raises(ValueError, match=message):
        Setup(resolve(linear(**changes)), CPU)


@pytest.mark.filterwarnings("ignore:a burn-in")
def test_any_value_in_any_place_is_built_or_refused_and_never_crashes():
    def places(node, prefix=""):
        if isinstance(node, dict | list):
            for key, child in node.items() if isinstance(node, dict) else enumerate(node):
                yield f"{prefix}{key}"
                yield from places(child, f"{prefix}{key}.")

    base = resolve(linear())
    values = [None, True, -1, 0.5, 10**30, float("nan"), "", "x", "$", "$system", "$filters.0"]
    values += [[], [[]], [1, "x"], {}, {"x": 1}, {"sweep": 1}, {"sweep": [{}]}, {"function": 1}]
    generator, paths, built = random.Random(0), list(places(base)), 0
    for _ in range(200):
        change = {generator.choice(paths): generator.choice(values)}
        with contextlib.suppress(ValueError):
            Setup(resolve(load_config(base, change)), CPU)
            built += 1
    assert 0 < built < 200


def test_the_configs_in_the_manual_build():
    page = (Path(__file__).parents[2] / "docs" / "configs.md").read_text(encoding="utf-8")
    shorter = page.replace("count: 500, every: 4, spin_up: 200", "count: 20")
    blocks = re.findall(r"```yaml\n(.*?)```", shorter, re.DOTALL)
    setups = [Setup(resolve(parse(block, "configs.md")), CPU) for block in blocks]
    assert [len(setup.labels) for setup in setups] == [5, 3]


@pytest.mark.parametrize(
    "name", ["lorenz96", "lorenz96_ensembles", "lorenz96_two_sensors", "advection"]
)
def test_shipped_configs_build(name):
    setup = Setup(resolve(load_config(name)), CPU)
    assert setup.size == (100 if name == "advection" else 40)
    assert setup.labels[-1] == "free"
