"""What a twin run adds to a filter's cycle must not make the host wait for a GPU."""

import pytest
import torch
from twin_configs import linear
from waits import Waits

from torchrrkf.runtime import devices
from torchrrkf.twin import setup as setting_up
from torchrrkf.twin import window
from torchrrkf.twin.setup import Setup, resolve

CPU = torch.device("cpu")


def test_scoring_and_timing_wait_no_more_often_in_a_longer_window(monkeypatch):
    monkeypatch.setenv("TORCHRRKF_NATIVE", "0")
    synchronized = []
    monkeypatch.setattr(window, "wait_for", synchronized.append)
    setup = Setup(resolve(linear(steps=30, scores={"crps": True, "burn_in": 1})), CPU)
    candidate = setup.candidates[1]

    def added_waits(steps):
        synchronized.clear()
        with Waits() as simulating:
            truth = window.simulate_window(setup, range(3), range(steps), None)
        with Waits() as alone:
            candidate.filter(truth.observations, inputs=setup.inputs[:steps])
        with Waits() as scored:
            scores, _ = window.score_window(setup, candidate, truth, None)
        assert scores["series"]["crps"].shape == (1, 3, steps)
        return simulating.calls, scored.calls - alone.calls, len(synchronized)

    added_waits(2)  # The first call tries the model.
    assert added_waits(20) == added_waits(5)


def test_cuda_stamps_the_spans_and_is_waited_for_once(monkeypatch):
    clock, waited = iter([0, 250, 1000, 1500]), []

    class Event:
        def __init__(self, enable_timing):
            assert enable_timing

        def record(self, stream):
            self.milliseconds = next(clock)

        def synchronize(self):
            waited.append(self.milliseconds)

        def elapsed_time(self, end):
            return end.milliseconds - self.milliseconds

    monkeypatch.setattr(torch.cuda, "Event", Event)
    monkeypatch.setattr(torch.cuda, "current_stream", lambda device: None)
    stopwatch = devices.Stopwatch(torch.device("cuda"))
    for _ in range(2):
        with stopwatch.running():
            assert not waited
    assert stopwatch.seconds() == 0.75 and waited == [1500]


def test_a_device_without_float64_is_refused_with_the_way_out(monkeypatch):
    monkeypatch.setattr(setting_up, "has_float64", lambda _: False)
    with pytest.raises(ValueError, match="--dtype float32"):
        Setup(resolve(linear()), CPU)
    assert Setup(resolve(linear(dtype="float32")), CPU).truth.prior.mean.dtype == torch.float32
