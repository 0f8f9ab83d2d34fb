"""Scores do not depend on how the series are batched, cut or padded."""

import pytest
import torch
from lightning.pytorch import Callback
from lightning.pytorch.loggers import TensorBoardLogger
from torch.utils.data import DataLoader
from training_helpers import trainer, walk

import torchrrkf as rk
from torchrrkf.training import FilterLearner, RecordedData, TwinData, Window, load_filter
from torchrrkf.training.totals import joined

pytestmark = pytest.mark.filterwarnings("ignore:.*many workers")
LENGTHS = [9, 4, 7, 9, 2]


def padded():
    run = rk.simulate(walk(), 9, len(LENGTHS))
    y, states = run.observations.clone(), run.states.clone()
    y[:, 1], y[0, 5], states[0, 4:6] = torch.nan, torch.nan, torch.nan
    for series, length in enumerate(LENGTHS):
        y[series, length:], states[series, length:] = torch.nan, torch.nan
    return y, states


def loader(size, length):
    y, states = padded()
    windows = [
        Window(y[ids, k : k + length], states[ids, k : k + length], None, ids, k)
        for ids in torch.arange(len(y)).split(size)
        for k in range(0, 9, length)
    ]
    return DataLoader(windows, batch_size=None, collate_fn=lambda window: window)


def each_alone():
    """By series, the scores of its own cycles."""
    found = []
    for y, states, length in zip(*padded(), LENGTHS, strict=True):
        estimate = rk.filters.KF(walk())(y[:length], record=["mean", "variance", "log_likelihood"])
        errors = (estimate.mean - states[:length]).square().mean(-1)
        likelihood = -estimate.records["log_likelihood"][y[:length, 0].isfinite()]
        variance = estimate.variance.mean(-1)
        found.append({"loss": likelihood, "mse": errors[errors.isfinite()], "variance": variance})
    return found


@pytest.mark.parametrize(("size", "length"), [(5, 9), (2, 9), (3, 2), (1, 1)])
def test_every_minibatch_is_scored_on_its_own_cycles(size, length):
    learner = FilterLearner(rk.filters.KF(walk()), "likelihood")
    (logged,) = trainer().test(learner, loader(size, length), verbose=False)
    for name in ("loss", "mse", "variance"):
        expected = torch.stack([scores[name].mean() for scores in each_alone()])
        torch.testing.assert_close(learner.scores[name], expected)
        assert logged[f"test/{name}"] == pytest.approx(expected.mean().item())


def test_training_leaves_out_gaps_and_padding():
    class Losses(Callback):
        def on_train_batch_end(self, trainer, module, outputs, *_):
            losses.append(outputs["loss"].item())

    losses, learner = [], FilterLearner(rk.filters.KF(walk(noise=rk.Learned(1.0))), "likelihood")
    runner = trainer(max_steps=1, callbacks=[Losses()])
    runner.fit(learner, loader(5, 9))
    for name in ("loss", "variance"):
        expected = torch.cat([scores[name] for scores in each_alone()]).mean().item()
        assert runner.callback_metrics[f"train/{name}"].item() == pytest.approx(expected)
    trainer(max_steps=2, callbacks=[Losses()]).fit(learner, loader(5, 1))
    assert losses[2] == 0  # a window without any observation


def test_a_minibatch_that_evens_out_the_processes_counts_once():
    def means(number, loss):
        values = {"loss": [loss], "failed": [False], "ids": [number]}
        return {name: torch.tensor(value) for name, value in values.items()}

    processes = [[means(0, 1.0), means(0, 3.0)], [means(1, 2.0), means(0, 1.0)], []]
    assert joined(processes)["loss"].tolist() == [1, 3, 2]


def test_predictions_are_the_filters_estimates():
    y, filt = padded()[0], rk.filters.KF(walk())
    parts = trainer().predict(FilterLearner(filt), RecordedData(y, window=4, test_steps=2))
    torch.testing.assert_close(torch.cat([part["mean"] for part in parts], 1), filt(y).mean)
    (part,) = trainer().predict(FilterLearner(filt), TwinData(walk(), steps=5, burn_in=2))
    expected = filt(rk.simulate(walk(), 5, 16).observations).variance[:, 2:]
    torch.testing.assert_close(part["variance"], expected)


def test_mixed_precision_trains_the_network_in_bfloat16():
    net, seen = torch.nn.Linear(2, 2), set()
    net.register_forward_hook(lambda module, given, image: seen.add(image.dtype))
    system = rk.System(net, rk.Select([0, 1]), 0.5, 1.0, rk.Gaussian(torch.zeros(2), 1.0))
    learner, before = (
        FilterLearner(rk.filters.ETKF(system, members=5), "energy"),
        net.weight.clone(),
    )
    data = TwinData(walk(), steps=4, burn_in=2, validation_experiments=0)
    seen.clear()
    trainer(max_steps=1, precision="bf16-mixed").fit(learner, data)
    assert seen == {torch.bfloat16} and (net.weight != before).all()
    with pytest.raises(ValueError, match="bf16-mixed"):
        trainer(max_steps=1, precision="bf16-true").fit(learner, data)
    with pytest.warns(UserWarning, match="changes nothing"):
        plain = FilterLearner(rk.filters.KF(walk(noise=rk.Learned(1.0))))
        trainer(max_steps=1, precision="bf16-mixed").fit(plain, data)


@pytest.mark.parametrize("dtype", [torch.complex128, torch.bfloat16])
def test_weights_of_another_kind_are_trained_logged_and_loaded(dtype, tmp_path):
    class Damping(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.rate = torch.nn.Parameter(torch.full((20, 2), 0.5, dtype=dtype))

        def forward(self, x):
            return (x * self.rate.mean(0)).real

    def make():
        return rk.filters.ETKF(walk(dynamics=Damping()), members=4)

    learner, runner = (
        FilterLearner(make()),
        trainer(max_steps=1, logger=TensorBoardLogger(tmp_path), log_every_n_steps=1),
    )
    runner.fit(
        learner.to(torch.float64) if dtype.is_complex else learner, TwinData(walk(), steps=3)
    )
    runner.save_checkpoint(tmp_path / "last.ckpt")
    rate = load_filter(tmp_path / "last.ckpt", make()).system.dynamics.rate
    assert rate.dtype == dtype and (rate != 0.5).all()
