"""A user's analyses, named in configs, through `twin` and `fit`."""

import numpy as np
import pytest
from training_helpers import trainer, walk
from twin_configs import call, linear

import torchrrkf as rk
from torchrrkf.config import build
from torchrrkf.training import FilterLearner, TwinData, load_filter
from torchrrkf.twin import run_twin

pytestmark = pytest.mark.filterwarnings("ignore:.*(Total length|LeafSpec)")


def parts(propagation, name, *args):
    analysis = call(f"own_methods.{name}", *args)
    return {"class_path": "Filter", "init_args": {"propagation": propagation, "analysis": analysis}}


MEMBERS = call("Members", 5)
FILTERS = {
    "analysis": parts(MEMBERS, "Momentum", 0.9),
    "transform": parts(MEMBERS, "HalfGain", 0.05),
    "gain": parts(call("MeanOnly"), "RecurrentGain", 2, 1),
}


def built(name, system):
    keywords = {"define": {"parts": FILTERS[name]["init_args"]}}
    return rk.filters.Filter(system, **build(keywords, "define.parts"))


def test_twin_carries_their_memory_from_window_to_window():
    config = linear(filters=list(FILTERS.values()), save_states=True)
    result, system = run_twin(config), build(config, "system")
    inputs = build(config, "inputs").unsqueeze(-1)
    y = rk.simulate(system, 8, experiments=3, inputs=inputs).observations
    for name, label in zip(FILTERS, ["Momentum", "HalfGain", "RecurrentGain"], strict=True):
        whole = built(name, system)(y, inputs=inputs).mean.detach()
        np.testing.assert_allclose(result["mean"].sel(filter=label), whole, rtol=1e-9)


@pytest.mark.parametrize("name", FILTERS)
def test_training_lowers_the_error_on_other_truths(name, tmp_path):
    system = walk(noise=0.3)
    system.observation = rk.Select([0])
    filt, truth = built(name, system), rk.simulate(system, 12, experiments=200, seed=99)

    def error(filt):
        return (filt(truth.observations).mean - truth.states).square().mean()

    before, fitting = error(filt), trainer(max_epochs=3)
    filt.analysis.requires_grad_()
    data = TwinData(system, experiments=32, steps=12, window=4)
    fitting.fit(FilterLearner(filt, loss="mse", learning_rate=0.05), data)
    fitting.save_checkpoint(tmp_path / "last.ckpt")
    assert error(load_filter(tmp_path / "last.ckpt", built(name, system))) == error(filt) < before
