import pytest
import torch
from catalogue import chaotic_data, chaotic_system

import torchrrkf as rk
from torchrrkf.systems.modules import is_pure


def test_a_pure_model_is_spared_the_trial_calls_and_its_subclass_is_not():
    class Model(torch.nn.Module):
        calls = 0

        def forward(self, state):
            self.calls += 1
            return 0.9 * state

    declared = rk.pure(type("Declared", (Model,), {}))
    results, calls = [], []
    for kind in (Model, declared, type("Subclass", (declared,), {})):
        system = chaotic_system("")
        system.dynamics = kind()
        results.append(rk.filters.ETKF(system, members=4)(chaotic_data()).mean)
        calls.append(system.dynamics.calls)
    assert calls[1] < calls[0] == calls[2]
    assert torch.equal(results[0], results[1])


def test_a_pure_model_keeps_its_own_attributes():
    model = rk.pure(type("Trunk", (torch.nn.Sequential,), {}))()
    model.shared = layer = torch.nn.Tanh()
    system = chaotic_system("")
    system.dynamics = model
    rk.filters.ETKF(system, members=4)(chaotic_data())
    assert model.shared is layer


def test_a_subclass_of_a_distributable_inflation_is_not_taken_for_one():
    class Mine(rk.steps.RelaxToPriorSpread):
        pass

    filt = rk.filters.ETKF(chaotic_system(""), members=4, inflation=Mine(0.5))
    with pytest.raises(ValueError, match=r"its inflation \(Mine\)"):
        filt.distribute()


def test_every_model_that_ships_is_declared_pure():
    kinds = [getattr(rk.models, name) for name in rk.models.__all__]
    models = [k for k in kinds if isinstance(k, type) and issubclass(k, torch.nn.Module)]
    others = {kind for kind in models if not is_pure(object.__new__(kind))}
    assert others == {rk.models.NumPyModel, rk.models.ExternalProgram}
