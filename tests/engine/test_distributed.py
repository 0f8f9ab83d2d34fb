"""One ensemble over several processes gives what one process gives."""

import os
import signal
import warnings

import numpy as np
import pytest
import torch
import torch.distributed as dist
import torch.distributed.checkpoint as dcp
from catalogue import ALL, build, chaotic_data, chaotic_system, random
from own_methods import HalfGain, Stochastic
from teams import in_processes
from torch.distributed.tensor import DeviceMesh, Shard, distribute_tensor
from torch.testing import assert_close

import torchrrkf as rk

DISTRIBUTED = ["EnKF", "ETKF", "LETKF", "DEnKF", "EnKFN", "EAKF"]
RECORD = ["mean", "variance", "members", "innovation", "innovation_variance", "log_likelihood"]
TAPER = rk.GaspariCohn


def ring(**changes):
    parts = {
        "dynamics": rk.models.Lorenz96(7),
        "observation": rk.Select([0, 2, 3, 5]),
        "process_noise": 0.05,
        "observation_noise": 0.5,
        "prior": rk.Gaussian(2 + 3 * random(7), 0.3),
    }
    return rk.System(**parts | changes)


def sea(moving=True):
    mask = np.ones((7, 9), bool)
    mask[2:4, 3:6] = False
    grid = rk.Grid({"y": np.arange(7.0), "x": np.arange(9.0)}, ["h", "u"], {"x": 9}, mask)
    places = random(6, 4, 2).sigmoid() * torch.tensor([1.0, 8.0])
    return rk.System(
        grid.model(lambda f: 0.8 * f + 0.2 * f.roll(1, -1).flip(-3).tanh()),
        grid.sensors(places if moving else places[0], "h"),
        grid.covariance([0.1, 0.2], 1.5),
        0.3,
        rk.Gaussian(random(grid.size), grid.covariance(1.0, 2.0)),
    )


def with_forcing():
    return rk.augment(ring(), {"forcing": rk.Parameter(7.0, 1.0, drift=0.05, low=5.0)})


def with_networks():
    inflation = [
        rk.steps.InnovationInflation(),
        rk.steps.FlowInflation(rk.Coordinates(range(7), period=7), 3.0, neighbours=3),
    ]
    taper = rk.steps.FlowTaper(TAPER(1.5))
    filt = F.LETKF(ring(), members=6, localization=taper, inflation=inflation)
    for weights in filt.requires_grad_(False).parameters():
        weights.copy_(0.3 * random(weights.numel()).view_as(weights))
    return filt


@rk.steps.distributable
class Widening(rk.steps.Inflation):
    def forward(self, update):
        before, after = update.variances()
        return (before / after) ** 0.1


F = rk.filters
CASES = {
    **{name: lambda name=name: build(name, chaotic_system(name)) for name in DISTRIBUTED},
    **{
        f"{name} at sea": lambda name=name: getattr(F, name)(
            sea(), members=7, localization=TAPER(2)
        )
        for name in ("LETKF", "EnKF", "DEnKF", "EAKF")
    },
    "stride": lambda: F.LETKF(sea(False), members=5, localization=TAPER(3), stride=2, rotate=True),
    "parameters": lambda: F.LETKF(with_forcing(), members=9, localization=TAPER(1.5)),
    "serial parameters": lambda: F.EAKF(with_forcing(), members=9, localization=TAPER(1.5)),
    "given members": lambda: F.ETKF(ring(prior=rk.Ensemble(random(5, 7))), gate=1.5),
    "nonlinear": lambda: F.ETKF(
        ring(
            observation=lambda x: x[..., :4].square() / 9,
            process_noise=rk.StateDependent(lambda x: 0.1 * x.sin().unsqueeze(-2)),
        ),
        members=5,
        constraint=rk.Bounds(low=0.0),
    ),
    "inflations": lambda: F.LETKF(
        ring(),
        members=6,
        localization=TAPER(1),
        inflation=[
            rk.steps.RelaxToPriorSpread(0.5),
            rk.steps.RelaxToPriorPerturbations(0.2),
            rk.steps.AdaptiveInflation(),
            rk.PerState(1 + random(7).abs() / 9),
        ],
    ),
    "networks": with_networks,
    "own transform": lambda: F.Filter(
        ring(), propagation=rk.steps.Members(5), analysis=Stochastic(), inflation=Widening()
    ),
    "own local transform": lambda: F.LETKF(
        sea(), members=5, localization=TAPER(2), transform=HalfGain(0.4, rotate=True)
    ),
    "a sweep": lambda: F.LETKF(ring(), members=5, localization=TAPER([[1.0], [2.0]])),
    "precise": lambda: F.ETKF(ring(observation_noise=rk.Diagonal([1e-13, 1, 1, 1])), members=6),
}


def run(filt):
    y = chaotic_data()
    y[1, 4, 1] = 1e200  # This experiment fails.
    first = filt(y[:, :3], record=RECORD)
    rest = filt(y[:, 3:], record=RECORD, resume=True)
    return [first.records, rest.records, rest.log_likelihood, rest.failed_at]


@pytest.mark.parametrize("count", [2, 4])  # With five members, one of four processes has none.
def test_results_are_those_of_one_process(count, tmp_path, monkeypatch):
    monkeypatch.setattr("torchrrkf.runtime.team._SLAB", 400 if count == 2 else 2**24)

    chosen = CASES if count == 2 else ["LETKF", "EnKF", "stride", "given members", "nonlinear"]

    def work(rank):
        return {name: run(CASES[name]().distribute()) for name in chosen}

    expected = {name: run(CASES[name]()) for name in chosen}
    for found in in_processes(count, work, tmp_path):
        assert_close(found, expected, rtol=1e-8, atol=1e-8, equal_nan=True)


def test_a_run_saved_by_two_processes_goes_on_with_three_or_one(tmp_path):
    y, make = chaotic_data()[2], CASES["LETKF at sea"]

    def begin(rank):
        filt = make().distribute()
        for step in range(3):
            filt.step(y[step])
            filt.save_state(tmp_path / "own")
        dcp.save(filt.state_dict(), checkpoint_id=tmp_path / "plain")
        return filt.factor.to_local().shape[-2]

    def go_on(rank):
        one, other = make().distribute(), make().distribute()
        one.load_state(tmp_path / "own")
        stored = other.state_dict()
        dcp.load(stored, checkpoint_id=tmp_path / "plain")
        other.load_state_dict(stored)
        return [each(y[3:], resume=True).mean for each in (one, other)]

    assert in_processes(2, begin, tmp_path) == [4, 3]
    assert len(list((tmp_path / "own").iterdir())) == 1
    expected, alone = make()(y).mean[3:], make()
    for found in in_processes(3, go_on, tmp_path):
        assert_close(found, [expected] * 2, rtol=0, atol=1e-8)
    alone.load_state(tmp_path / "own")
    assert_close(alone(y[3:], resume=True).mean, expected, rtol=0, atol=1e-8)


@pytest.mark.parametrize("moment", ["cycle", "save"])
def test_when_one_process_dies_the_others_say_so_and_the_saved_state_is_whole(moment, tmp_path):
    y, make = chaotic_data()[2], CASES["LETKF"]

    def die(*_):
        os.kill(os.getpid(), signal.SIGKILL)

    def work(rank):
        filt = make().distribute()
        filt(y[:2])
        filt.save_state(tmp_path / "state")
        if rank == 1 and moment == "cycle":
            filt.system.dynamics.register_forward_hook(die)
        elif rank == 1:
            os.fsync = die
        filt(y[2:], resume=True)
        filt.save_state(tmp_path / "state")

    first, dead, last = in_processes(3, work, tmp_path, failing=True)
    assert dead is None and all("lost touch with the others" in str(e) for e in (first, last))
    filt = make()
    filt.load_state(tmp_path / "state")
    assert_close(filt(y[2:], resume=True).mean, make()(y).mean[2:], rtol=0, atol=1e-8)


def test_own_members_groups_and_mistakes(tmp_path):
    y, members = chaotic_data()[2], random(5, 7)

    def work(rank):
        own = distribute_tensor(members, DeviceMesh("cpu", [0, 1, 2, 3]), [Shard(0)])
        system = ring(prior=rk.Ensemble(own))
        filt, pair = F.ETKF(system).distribute(), dist.new_subgroups(2)[0]
        found = [filt(y).mean, F.ETKF(ring(prior=rk.Ensemble(members))).distribute(pair)(y).mean]
        with pytest.raises(ValueError, match="the same call, but their y differ"):
            filt(y + rank)
        with pytest.raises(ValueError, match="only a distributed filter takes"):
            F.ETKF(system)(y)
        with pytest.raises(ValueError, match="needs distribute"):
            F.ETKF(ring(), members=5)(y, state=filt.state)
        with pytest.raises(ValueError, match="cannot smooth"):
            filt.smooth(y)
        with pytest.raises(NotImplementedError, match="no gradients"):
            F.ETKF(system, inflation=rk.Learned(1.1)).distribute()(y)
        analysed = filt.analyse(members, y[2])
        filt.inflation = rk.steps.AdaptiveStateInflation()
        with pytest.raises(ValueError, match=r"cannot be distributed.*AdaptiveStateInflation"):
            filt(y)
        return [*found, analysed]

    whole = F.ETKF(ring(prior=rk.Ensemble(members)))
    expected = [whole(y).mean, whole(y).mean, whole.analyse(members, y[2])]
    for found in in_processes(4, work, tmp_path):
        assert_close(found, expected, rtol=0, atol=1e-8)


@pytest.mark.parametrize("name", ALL)
def test_a_filter_that_cannot_be_spread_says_so(name):
    still = rk.Linear(0.9 * torch.eye(7).double())
    filt = build(name, ring(dynamics=still, process_noise=None if name == "SSQRTKF" else 0.1))
    if name in DISTRIBUTED:
        assert filt.distribute() is filt  # A process that is alone stays as it is.
    else:
        with pytest.raises(ValueError, match=f"{name} cannot be distributed: it"):
            filt.distribute()


def test_a_prior_too_wide_for_the_dtype_draws_the_warning_of_one_process(tmp_path):
    def work(rank):
        said = []
        for width in (1e6, 1e16):
            system = ring(
                dynamics=rk.Linear(torch.eye(7)), prior=rk.Gaussian(torch.zeros(7), width)
            )
            filt = F.ETKF(system, members=5)
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always")
                (filt if rank is None else filt.distribute())(chaotic_data()[1])
            said.append([str(each.message) for each in caught])
        return said

    expected = work(None)
    assert not expected[0] and "too wide" in expected[1][0]
    assert in_processes(4, work, tmp_path) == [expected] * 4
