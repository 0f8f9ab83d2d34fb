from types import SimpleNamespace

import pytest
import torch
from training_helpers import walk

import torchrrkf as rk
from torchrrkf.training import RecordedData, TwinData


def test_windows_of_a_driven_twin_join_to_one_simulation():
    system = walk(dynamics=rk.Linear([[0.9, 0.2], [0.0, 0.8]], [[0.0], [1.0]]))
    inputs = torch.arange(11.0).unsqueeze(-1)
    settings = {"seed": 3, "inputs": inputs, "spin_up": 4}
    run = TwinData(system, experiments=2, steps=11, window=3, burn_in=4, **settings)
    windows = list(run.test_dataloader())
    truth = rk.simulate(system, 11, 2, **settings)
    assert [(w.start, w.burn_in) for w in windows] == [(0, 4), (7, 0), (10, 0)]
    assert len(run.test_dataloader()) == 3
    torch.testing.assert_close(torch.cat([w.observations for w in windows], 1), truth.observations)
    torch.testing.assert_close(torch.cat([w.states for w in windows], 1), truth.states[:, 4:])
    torch.testing.assert_close(torch.cat([w.inputs for w in windows]), inputs)


def test_no_experiment_is_in_two_sets_epochs_or_processes():
    data, seen = TwinData(walk(), experiments=3, steps=1), []
    for rank in range(2):
        data.trainer = SimpleNamespace(
            global_rank=rank,
            world_size=2,
            current_epoch=0,
            strategy=SimpleNamespace(root_device=torch.device("cpu")),
        )
        runs = [*data.val_dataloader(), *data.test_dataloader()]
        for data.trainer.current_epoch in range(2):
            runs += data.train_dataloader()
        seen += [first for window in runs for first in window.states[:, 0, 0].tolist()]
    assert len(set(seen)) == len(seen) == 12


def test_recorded_steps_that_are_held_out_are_scored_only_there():
    series = torch.arange(10.0)
    data = RecordedData(
        series, states=series, window=3, burn_in=1, validation_steps=2, test_steps=3
    )

    def steps(run, field):
        return torch.cat([getattr(window, field).flatten() for window in run]).tolist()

    assert steps(data.train_dataloader(), "observations") == [0, 1, 2, 3, 4]
    assert steps(data.train_dataloader(), "states") == [1, 2, 3, 4]
    assert steps(data.val_dataloader(), "states") == [5, 6]
    assert steps(data.test_dataloader(), "states") == [7, 8, 9]
    assert steps(data.test_dataloader(), "observations") == list(range(10))
    with pytest.warns(UserWarning, match="scores of the training data"):
        RecordedData(series).test_dataloader()


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: TwinData(walk(process=rk.Learned(1.0))), "truth's process_noise is Learned"),
        (lambda: TwinData(walk(), steps=5, burn_in=5), "with burn_in 5, must be at least 6"),
        (lambda: TwinData(walk(), window=0), "window must be at least 1"),
        (lambda: TwinData(walk(), inputs=[1.0, 2.0]), "a row for each of 500 steps"),
        (lambda: list(TwinData(walk(dynamics=torch.exp)).test_dataloader()), "truth overflowed"),
        (lambda: RecordedData([1.0, 2.0], test_steps=2), "none of 2 steps"),
        (lambda: RecordedData([1.0, float("inf")]), "infinite"),
        (lambda: RecordedData([1.0, 2.0], states=[1.0]), "states holds 1 series of 1 steps"),
    ],
)
def test_bad_data_is_refused(make, message):
    with pytest.raises(ValueError, match=message):
        make()
