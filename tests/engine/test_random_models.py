"""What users' code draws from the global generators follows the seed and the step."""

import numpy as np
import pytest
import torch
from catalogue import RANDOM, build, random
from teams import in_processes
from torch.testing import assert_close

import torchrrkf as rk
from torchrrkf.systems.draws import GeneratorStates

Y = random(6, 1)


def shaken(x):
    return 0.9 * x + torch.randn_like(x)


def late(x, *, step):
    return shaken(x) if step == 4 else 0.9 * x


def by_numpy(x):
    return 0.9 * x + np.random.normal(size=x.shape)


MODELS = {
    "dynamics": {"dynamics": shaken},
    "late": {"dynamics": late},
    "observation": {"observation": lambda x: shaken(x)[..., :1]},
    "outside": {"dynamics": rk.models.NumPyModel(by_numpy)},
    "numpy inside": {"dynamics": lambda x: x + torch.tensor(np.random.normal(size=x.shape))},
}


def system_of(**changes):
    parts = {"dynamics": lambda x: 0.9 * x, "observation": rk.Select([0]), "observation_noise": 1.0}
    return rk.System(**parts | changes, prior=rk.Gaussian(np.zeros(2), 1.0))


def from_any_state(work):
    """The result, which the generators' states neither change nor are changed by."""
    results = []
    for seed in (1, 2):
        torch.manual_seed(seed)
        np.random.seed(seed)
        results.append(work())
        assert torch.rand(()) == torch.rand((), generator=torch.Generator().manual_seed(seed))
        assert np.random.rand() == np.random.RandomState(seed).rand()
    assert torch.equal(*results)
    return results[0]


@pytest.mark.parametrize("kind", MODELS)
def test_a_run_is_repeatable_and_resumed_equals_whole(kind):
    system = system_of(**MODELS[kind])
    truth = from_any_state(lambda: rk.simulate(system, 6, spin_up=1).observations)
    start = rk.simulate(system, 3, spin_up=1).next_state
    assert torch.equal(rk.simulate(system, 3, initial=start, start=3).observations, truth[:, 3:])
    whole = from_any_state(lambda: build("ETKF", system)(Y).mean)
    state = build("ETKF", system)(Y[:3]).state
    assert torch.equal(build("ETKF", system)(Y[3:], state=state).mean, whole[3:])


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", RANDOM)
def test_every_ensemble_filter_follows_its_seed(name):
    system = system_of(dynamics=shaken, process_noise=0.1)
    from_any_state(lambda: build(name, system)(Y).mean)


def test_seeds_steps_experiments_and_the_truth_draw_apart():
    drawn = []

    def noting(x):
        drawn.append(torch.rand((), dtype=torch.float64).item())
        return x

    def last_two(work):
        work()
        return drawn[-2:]

    system = system_of(dynamics=noting)
    found = last_two(lambda: rk.simulate(system, 2))
    found += last_two(lambda: rk.simulate(system, 2, experiment_ids=[1]))
    found += last_two(lambda: build("ETKF", system)(Y[:3]))
    found += last_two(lambda: build("ETKF", system, seed=1)(Y[:3]))
    assert len(set(found)) == 8
    # A precise observation has the second step run twice.
    precise = system_of(dynamics=noting, observation_noise=1e-14)
    assert last_two(lambda: build("ETKF", precise)([[np.nan], [1.0]])) == [found[4]] * 2


class Shaking(rk.steps.EnsembleAnalysis):
    def forward(self, members, data):
        return shaken(members)


class Shifting(rk.steps.EnsembleTransform):
    def weights(self, data):
        return torch.randn(1, 6, dtype=torch.float64), torch.eye(6, dtype=torch.float64)


def assembled(analysis, **changes):
    system = system_of(**{"dynamics": rk.Linear(np.eye(2))} | changes)
    return rk.filters.Filter(system, propagation=rk.steps.Members(6), analysis=analysis)


@pytest.mark.parametrize("analysis", [Shaking, Shifting])
def test_an_analysis_of_ones_own_follows_the_seed(analysis):
    from_any_state(lambda: assembled(analysis())(Y).mean)
    from_any_state(lambda: assembled(analysis()).analyse(random(6, 2), Y[0]))


def test_a_model_that_draws_nothing_is_never_seeded(monkeypatch):
    monkeypatch.setattr(GeneratorStates, "seed", lambda *_: pytest.fail("seeded"))
    assert build("ETKF", system_of())(rk.simulate(system_of(), 20).observations).mean.any()


def test_processes_draw_apart_for_their_members_and_alike_for_the_analysis(tmp_path):
    def work(rank):
        noise = assembled(rk.steps.Symmetric(), dynamics=torch.randn_like).distribute()
        members = from_any_state(lambda: noise(torch.nan * Y, record="members").members)
        return members[1:], assembled(Shifting()).distribute()(Y).mean

    for members, mean in in_processes(2, work, tmp_path):
        assert members.round(decimals=9).unique().numel() == members.numel()
        assert_close(mean, assembled(Shifting())(Y).mean)
