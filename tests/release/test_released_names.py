"""Each release's classes and functions are where they were, and take the calls that they took."""

import importlib
import json
import pickle
import pkgutil
import subprocess
import sys
from pathlib import Path

import pytest
from released_surface import breaks, fields, signature

from torchrrkf.experiments import build

SURFACES = sorted(Path(__file__).parent.glob("*/surface.json"))


@pytest.fixture(params=SURFACES, ids=lambda path: path.parent.name)
def surface(request):
    return json.loads(request.param.read_text(encoding="utf-8"))


def test_calls_methods_and_attributes_remain(surface):
    faults = []
    for path, entry in surface.items():
        value = pkgutil.resolve_name(path)
        if "call" in entry:
            faults += [f"{path}: {fault}" for fault in breaks(entry["call"], signature(value))]
        for base in entry.get("bases", ()):
            if not issubclass(value, pkgutil.resolve_name(base)):
                faults.append(f"{path} is no {base}")
        for name, call in entry.get("members", {}).items():
            if not hasattr(value, name) and name not in fields(value):
                faults.append(f"{path}.{name} is gone")
            elif call is not None:
                found = breaks(call, signature(getattr(value, name)))
                faults += [f"{path}.{name}: {fault}" for fault in found]
    assert faults == []


def test_imports_configs_and_pickles_find_each_name_where_it_was_defined(surface):
    def in_config(name):
        return build({"define": {"it": {"function": name}}}, "define.it")

    for path, entry in surface.items():
        value, home = pkgutil.resolve_name(path), entry["home"]
        module, _, name = path.rpartition(".")
        assert getattr(importlib.import_module(home), name) is value
        assert pickle.loads(f"c{home}\n{name}\n.".encode()) is value
        spellings = [path, f"{home}.{name}", f"{home}.{name}".replace("torchrrkf.", "rk.")]
        if module.removeprefix("torchrrkf") in ("", ".filters", ".steps", ".models", ".reduction"):
            spellings.append(name)
        for spelling in spellings:
            found = in_config(spelling)
            assert getattr(found, "func", found) is value, spelling


def test_a_pickle_finds_a_moved_class_before_the_package_is_imported():
    code = r"import pickle; pickle.loads(b'ctorchrrkf.filters.state\nFilterState\n.')"
    subprocess.run([sys.executable, "-c", code], check=True)


@pytest.mark.parametrize(
    ("new", "is_break"),
    [
        ("a b=1 * c=2", False),
        ("a=0 b=1 d=3 c=2 * e=4", False),
        ("b=1 a * c=2", True),
        ("a * b=1 c=2", True),
        ("a b=0 * c=2", True),
        ("a b * c=2", True),
        ("a b=1", True),
        ("a b=1 * c=2 d", True),
    ],
)
def test_the_comparison_of_signatures_sees_a_break(new, is_break):
    assert bool(breaks(["a", "b=1", "*", "c=2"], new.split())) == is_break
