"""Without a private name of PyTorch, only a speed-up is lost."""

import importlib
import subprocess
import sys

import pytest
import torch

import torchrrkf as rk
from torchrrkf.runtime import internals, precision

NAMES = [
    "torch._C._TorchDispatchModeKey",
    "torch._C._are_functorch_transforms_active",
    "torch._C._get_dispatch_mode",
    "torch._C._is_tracing",
    "torch._C._get_fp32_precision_getter",
    "torch._C._set_fp32_precision_setter",
    "torch._C._is_any_autocast_enabled",
    "torch._disable_dynamo",
    "torch.autograd.forward_ad._current_level",
    "torch.nn.modules.module._global_forward_hooks",
    "torch.nn.modules.module._global_forward_pre_hooks",
]
ON_OBJECTS = ["_SEES_EDITS", "_SEES_MEMBERS"]  # which cannot be taken from a tensor or a module


def results():
    noise = torch.tensor(1.0, dtype=torch.float64)
    prior = rk.Gaussian(torch.linspace(0, 1, 4, dtype=torch.float64), 1.0)
    linear, ring = (
        rk.System(model, rk.Select([0, 2]), 0.1, noise, prior)
        for model in (rk.Linear(torch.eye(4).roll(1, 0)), rk.models.Lorenz96(4))
    )
    local = rk.filters.LETKF(ring, members=4, localization=rk.GaspariCohn(1.0))
    filters = [rk.filters.KF(linear), rk.filters.EKF(ring), rk.filters.UKF(ring), local]
    first = [filt(torch.ones(2, 2)).mean for filt in filters]
    noise *= 2
    with torch.autocast("cpu"):
        return first + [filt(torch.ones(2, 2)).mean for filt in filters]


@pytest.mark.parametrize("name", NAMES + ON_OBJECTS)
def test_the_filters_give_the_same_without(name, monkeypatch):
    """PyTorch itself still needs the name, so it is missing only while our modules are loaded."""
    expected = results()
    for module in (internals, precision) if name in NAMES else ():
        copy = importlib.util.module_from_spec(module.__spec__)
        with monkeypatch.context() as missing:
            missing.delattr(name)
            module.__spec__.loader.exec_module(copy)
        for key in vars(copy):
            if key.startswith(("_SEES", "_PROXY", "_read", "_write", "_may")):
                monkeypatch.setattr(module, key, getattr(copy, key))
    if name in ON_OBJECTS:
        monkeypatch.setattr(internals, name, False)
    torch.testing.assert_close(results(), expected)
    with (
        pytest.raises(NotImplementedError, match="forward mode"),
        internals.forward_ad.dual_level(),
    ):
        results()


def test_the_package_imports_and_filters_without_those_that_pytorch_can_spare():
    spared = [name for name in NAMES if "fp32" in name or "Key" in name or "autocast" in name]
    program = f"""
import torch
del {", ".join(spared)}
import torchrrkf as rk
torch.set_float32_matmul_precision("high")
system = rk.System(lambda x: x, rk.Select([0]), None, 1.0, rk.Gaussian([0.0], 1.0))
assert abs(rk.filters.UKF(system)([[2.0]]).mean.item() - 1) < 1e-9
assert torch.get_float32_matmul_precision() == "high"
"""
    subprocess.run([sys.executable, "-c", program], check=True)


@pytest.mark.parametrize(
    "name",
    [
        "torch._TorchCompileInductorWrapper",
        "torch._dynamo.backends.registry.get_default_backend",
        "torch._inductor.runtime.cache_dir_utils.default_cache_dir",
    ],
)
def test_compiling_falls_back_on_pytorchs_own_set_up(name, monkeypatch):
    importlib.import_module("torchrrkf.runtime.inductor")
    monkeypatch.delitem(sys.modules, "torchrrkf.runtime.inductor")
    monkeypatch.delattr(name)
    asked = []
    monkeypatch.setattr(torch, "compile", lambda function, **options: asked.append(options))
    internals.compile_apart(results, dynamic=False)
    assert asked == [{"dynamic": False}]
