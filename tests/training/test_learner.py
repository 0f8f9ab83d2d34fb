import math

import pytest
import torch
from board_reading import table_of
from lightning.pytorch import Callback
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.loggers import TensorBoardLogger
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch import nn
from training_helpers import ring, trainer, walk

import torchrrkf as rk
from torchrrkf.training import FilterLearner, RecordedData, TwinData, from_config
from torchrrkf.twin.scores import crps_ensemble, crps_gaussian

pytestmark = pytest.mark.filterwarnings("ignore:.*(Total length|LeafSpec|exists and is not empty)")


class Watch(Callback):
    """Keeps each step's gradient and logged numbers."""

    def __init__(self):
        self.gradients, self.logged = [], []

    def on_before_optimizer_step(self, trainer, learner, optimizer):
        self.gradients.append(torch.cat([p.grad.flatten() for p in learner.parameters()]))

    def on_train_batch_end(self, trainer, *_):
        self.logged.append({name: float(v) for name, v in trainer.callback_metrics.items()})


def fit(learner, data, callbacks=(), ckpt_path=None, **settings):
    watch = Watch()
    runner = trainer(callbacks=[watch, *callbacks], **{"max_epochs": 1} | settings)
    runner.fit(learner, data, ckpt_path=ckpt_path)
    return watch


def etkf(system=None, inflation=1.1):
    return rk.filters.ETKF(system or walk(), members=4, inflation=rk.Learned(inflation))


@pytest.mark.parametrize("loss", ["rmse", "mse", "crps", "likelihood", "variance"])
@pytest.mark.parametrize("ensemble", [False, True])
def test_windows_score_as_one_run_of_the_filter(loss, ensemble):
    filt = etkf() if ensemble else rk.filters.KF(walk())
    data = TwinData(walk(), experiments=3, steps=9, window=3, burn_in=2, seed=5)
    learner = FilterLearner(filt, loss)
    (logged,) = trainer().test(learner, data, verbose=False)

    truth = rk.simulate(walk(), 9, 3, seed=5)
    run = filt(truth.observations, record=["mean", "variance", "factor", "log_likelihood"])
    squares = (run.mean - truth.states).square().mean(-1)
    crps = crps_gaussian(run.mean, run.variance, truth.states)
    if ensemble:
        crps = crps_ensemble(run.mean.unsqueeze(-2) + 3**0.5 * run.factor, truth.states)
    expected = {
        "rmse": squares.sqrt(),
        "mse": squares,
        "crps": crps.mean(-1),
        "likelihood": -run.records["log_likelihood"],
        "variance": run.variance.mean(-1),
    }[loss][:, 2:].mean(-1)
    torch.testing.assert_close(learner.scores["loss"], expected)
    assert logged["test/loss"] == pytest.approx(expected.mean().item())
    error = expected.std().item() / 3**0.5
    assert logged["test/loss_standard_error"] == pytest.approx(error, abs=1e-7)


def test_gradient_stops_at_the_window_and_the_state_goes_on():
    truth = rk.simulate(walk(), 8, 2)
    data = RecordedData(truth.observations, states=truth.states, window=3, burn_in=2)
    watch = fit(FilterLearner(etkf(), "mse", learning_rate=1e-300), data)

    def loss(log_inflation):
        state = etkf()(truth.observations[:, :5]).state.detach()
        run = etkf(inflation=math.exp(log_inflation))(truth.observations[:, 5:], state=state)
        return (run.mean - truth.states[:, 5:]).square().mean().item()

    slope = (loss(math.log(1.1) + 1e-6) - loss(math.log(1.1) - 1e-6)) / 2e-6
    assert len(watch.gradients) == 2
    assert watch.gradients[1].item() == pytest.approx(slope, rel=1e-6)


def test_activation_checkpointing_keeps_less_and_gives_the_same_gradient():
    (window,) = TwinData(ring(), experiments=2, steps=12, window=12).train_dataloader()

    def gradient_and_kept(cycles):
        learner, kept = FilterLearner(etkf(ring()), checkpoint_cycles=cycles), []
        with torch.autograd.graph.saved_tensors_hooks(
            lambda tensor: kept.append(tensor.numel()) or tensor, lambda tensor: tensor
        ):
            scores, _ = learner(window)
        return torch.autograd.grad(scores["loss"].sum(), [*learner.parameters()]), sum(kept)

    (whole, all_kept), (pieces, few_kept) = gradient_and_kept(None), gradient_and_kept(4)
    torch.testing.assert_close(pieces, whole)
    assert few_kept < all_kept / 10


class Explosive(nn.Module):
    """Overflows for a state beyond about 50."""

    def __init__(self):
        super().__init__()
        self.decay = nn.Parameter(torch.tensor(0.8, dtype=torch.float64))

    def forward(self, x):
        return self.decay * (x + (20 * (x - 20)).exp())


@pytest.mark.parametrize("cycles", [None, 2])
def test_a_diverged_experiment_is_left_out_counted_and_restarted(cycles):
    truth = rk.simulate(walk(), 10, 3)
    spoiled = truth.observations.clone()
    spoiled[2, 2] = 1e4

    def run(count):
        data = RecordedData(spoiled[:count], states=truth.states[:count], window=5)
        filt = etkf(walk(dynamics=Explosive()))
        learner = FilterLearner(filt, learning_rate=1e-300, checkpoint_cycles=cycles)
        return fit(learner, data)

    three, two = run(3), run(2)
    torch.testing.assert_close(three.gradients[0], two.gradients[0])
    assert three.logged[0]["train/loss"] == pytest.approx(two.logged[0]["train/loss"])
    assert [step["train/failures"] for step in three.logged] == [1, 1]
    assert three.gradients[1].isfinite().all()
    assert three.logged[1]["train/loss"] != pytest.approx(two.logged[1]["train/loss"])


def test_a_lost_truth_counts_as_diverged_and_the_test_reports_failures():
    truth = rk.simulate(walk(), 4, 3)
    states, observations = truth.states.clone(), truth.observations.clone()
    states[1] += 100
    watch = fit(FilterLearner(etkf(), loss_limit=10), RecordedData(observations, states=states))
    assert watch.logged[0]["train/failures"] == 1
    assert watch.logged[0]["train/loss"] < 2

    observations[0, 0] = 1e4
    learner = FilterLearner(etkf(walk(dynamics=Explosive())))
    data = RecordedData(observations, states=truth.states, test_steps=2)
    (logged,) = trainer().test(learner, data, verbose=False)
    assert logged["test/failures"] == 1
    assert logged["test/rmse"] == pytest.approx(learner.scores["rmse"][1:].mean().item())


def test_no_nan_reaches_a_parameter():
    observations = torch.full((2, 6, 2), 1e4)
    learner = FilterLearner(etkf(walk(dynamics=Explosive())), "likelihood")
    fit(learner, RecordedData(observations, window=3), gradient_clip_val=1.0)
    assert learner.counts["failures"] == 4
    assert learner.filter.system.dynamics.decay.item() == 0.8

    def steep(estimate, truth):
        return (0 * estimate.variance.sum(-1)).sqrt()

    learner = FilterLearner(etkf(), steep)
    fit(learner, RecordedData(observations, window=3), gradient_clip_val=1.0)
    assert learner.counts["skipped_steps"] == 2
    assert next(learner.parameters()).exp().item() == pytest.approx(1.1)


def test_scale_region_and_gaps_in_the_truth():
    truth = rk.simulate(walk(), 6, 1)
    states = truth.states.clone()
    states[0, 1], states[0, 4, 1] = torch.nan, torch.nan
    learner = FilterLearner(etkf(), "mse", scale=[1.0, 2.0], region=[1], learning_rate=1e-300)
    watch = fit(learner, RecordedData(truth.observations, states=states))
    errors = (etkf()(truth.observations).mean - states)[0, :, 1] / 2
    assert watch.logged[0]["train/loss"] == pytest.approx(errors.square().nanmean().item())
    assert watch.gradients[0].isfinite().all()


@pytest.mark.parametrize("stop", [2, 3, 4])  # within, at the end of, and after the first epoch
def test_resumed_training_equals_unbroken_training(tmp_path, stop):
    def run(**settings):
        learner = FilterLearner(etkf())
        data = TwinData(walk(), experiments=2, steps=7, window=2, burn_in=1)
        watch = fit(learner, data, max_epochs=2, enable_checkpointing=True, **settings)
        return next(learner.parameters()), watch.gradients

    def saver():
        return [ModelCheckpoint(tmp_path, "{step}", every_n_train_steps=1, save_top_k=-1)]

    whole, gradients = run(callbacks=saver())
    resumed, rest = run(callbacks=saver(), ckpt_path=tmp_path / f"step={stop}.ckpt")
    torch.testing.assert_close(rest, gradients[stop:])
    torch.testing.assert_close(resumed, whole)


def test_likelihood_finds_the_noises_of_the_nile():
    learner, data = from_config("learn_nile")
    learner.configure_optimizers = lambda: torch.optim.LBFGS(
        learner.parameters(), max_iter=25, tolerance_change=1e-7, line_search_fn="strong_wolfe"
    )
    fit(learner, data)
    system = learner.filter.system
    assert system.observation_noise.variances.value.item() == pytest.approx(15099, rel=0.01)
    assert system.process_noise.variances.value.item() == pytest.approx(1469, rel=0.01)


def test_tensorboard_shows_scores_values_and_pictures(tmp_path):
    grid = rk.Coordinates(torch.arange(8), period=8)
    taper = rk.steps.FreeTaper(rk.Learned([1.0] * 20), 3.0)
    bumps = rk.GaussianBumps(grid, rk.Learned([2.0, 6.0]), rk.Learned(1.0))
    filters = {
        "taper": rk.filters.LETKF(ring(), members=4, localization=taper, coordinates=grid),
        "injection": rk.filters.EnSLKF(ring(), members=4, injection=bumps),
    }
    for name, filt in filters.items():
        logger = TensorBoardLogger(tmp_path, name)
        data = TwinData(ring(), experiments=2, steps=2, validation_experiments=0)
        fit(FilterLearner(filt), data, logger=logger, log_every_n_steps=1)
        tags = EventAccumulator(logger.log_dir).Reload().Tags()
        assert tags["images"] == [name]
    curves = ("loss", "rmse", "spread", "failures", "gradient_norm")
    expected = {f"train/{curve}" for curve in curves} | {"learned/width", "learned/centres/1"}
    assert expected <= set(tags["scalars"])
    row = table_of(tmp_path)["taper/version_0"]
    assert (row["filter.class"], row["filter.members"], row["data.steps"]) == ("LETKF", 4, 2)
    assert row["system.observation_noise"] == 1 and row["train/loss"] > 0


def test_mistakes_are_named():
    observations = torch.zeros(4, 2)
    with pytest.raises(ValueError, match="Did you mean 'likelihood'"):
        FilterLearner(etkf(), "likelyhood")
    with pytest.raises(ValueError, match="needs the true states"):
        fit(FilterLearner(etkf()), RecordedData(observations))
    with pytest.raises(ValueError, match="nothing to learn"):
        fit(FilterLearner(rk.filters.KF(walk()), "likelihood"), RecordedData(observations))
    with pytest.raises(ValueError, match="takes no sweep"):
        fit(FilterLearner(etkf(inflation=[[1.0], [1.1]]), "likelihood"), RecordedData(observations))
    with pytest.raises(ValueError, match="true states have shape"):
        fit(FilterLearner(etkf()), RecordedData(observations, states=torch.zeros(4, 3)))
    with pytest.raises(ValueError, match="scale must be"):
        FilterLearner(etkf(), scale=[1.0, 0.0])
