"""A user's `EnsembleAnalysis` and `MeanAnalysis`, against loops written out by hand."""

import math

import pytest
import torch
from catalogue import build, chaotic_data, chaotic_system, random, system_s
from own_methods import Momentum, RecurrentGain, sample_gain
from scipy import stats
from torch.testing import assert_close

import torchrrkf as rk

steps = rk.steps
LINE = rk.Coordinates(range(6))


def own(analysis, system=None, members=5, **options):
    system = system or chaotic_system("")
    return rk.filters.Filter(
        system, propagation=steps.Members(members), analysis=analysis, **options
    )


def of(function):
    return type(
        "Mine", (steps.EnsembleAnalysis,), {"forward": lambda _, *given: function(*given)}
    )()


def spying(system=None, y=None, members=5, **options):
    """What `forward` got at each step."""
    calls = []
    filt = own(of(lambda *given: calls.append(given) or given[0]), system, members, **options)
    filt(chaotic_data() if y is None else y)
    return calls


def test_nudging_equals_its_loop():
    def nudge(members, data):
        return members + 0.5 * (data.y.unsqueeze(-2) - data.predicted) * data.present.unsqueeze(-2)

    model, members = rk.models.Lorenz96(6), random(5, 6)
    system = rk.System(model, rk.Select(range(6)), None, 0.5, rk.Ensemble(members))
    y = random(2, 4, 6)
    y[0, 1], y[1, 2, 3] = torch.nan, torch.nan
    found = own(of(nudge), system)(y, record=["members"]).members
    for step in range(4):
        members = model(members) if step else members
        members = members + 0.5 * (y[:, step, None] - members).nan_to_num()
        assert_close(found[:, step], members)


@pytest.mark.parametrize("members", [3, 9])
def test_the_mean_and_likelihood_of_a_sample_gain_are_those_of_the_etkf(members):
    def shift(members, data):
        return members + data.innovation.unsqueeze(-2) @ sample_gain(members, data)

    y = chaotic_data()[:, :1]
    found, known = own(of(shift), members=members)(y), own(steps.Symmetric(), members=members)(y)
    assert_close((found.mean, found.log_likelihood), (known.mean, known.log_likelihood))


def test_the_data_describes_its_step():
    def operator(x):
        return x[..., :4].exp().clamp(min=1) - 1

    noise, y = torch.tensor([0.5, 1, 2, 3]).double(), chaotic_data()
    system = chaotic_system("", r=rk.Diagonal(noise))
    system.observation = operator
    for step, (members, data) in enumerate(spying(system, y[:, :3])):
        assert data.step == step and data.has_gaps
        assert torch.equal(data.present, ~y[:, step].isnan())
        assert torch.equal(data.y, y[:, step].nan_to_num())
        assert_close(data.variance, noise.expand(3, 4))
        assert torch.equal(data.predicted, operator(members))  # a zero stays a zero
        assert torch.equal(data.observe(members[:, :2] + 1), operator(members[:, :2] + 1))
        known = stats.norm.logpdf(y[:, step, None], data.predicted, noise.sqrt())
        assert_close(data.log_prob(data.predicted), torch.from_numpy(known).nan_to_num())


def test_the_gate_and_angles_reach_the_data():
    prior = rk.Gaussian(torch.tensor([3.1, 0]).double(), 0.01)
    angles = rk.Angles([0], [0])
    system = rk.System(lambda x: x, rk.Select([0, 1]), None, 0.01, prior, angles=angles)
    _, data = spying(system, torch.tensor([[-3.1, 50]]), gate=5)[0]
    assert data.present.tolist() == [True, False]
    assert (data.y[0] - data.predicted[:, 0]).abs().max() < 0.5
    wrapping = own(of(lambda members, _: (members + math.pi) % math.tau - math.pi), system, 50)
    assert wrapping(torch.zeros(1, 2)).variance.max() < 0.02


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_draws_have_their_distributions_and_are_independent(dtype):
    def drawn(**options):
        calls = spying(system_s(dtype), torch.zeros(2, 2, 2), **options)
        pairs = [(data.normal(4000), data.uniform(4000)) for _, data in calls for _ in range(2)]
        return [torch.cat(kind) for kind in zip(*pairs, strict=True)]

    normal, uniform = drawn()
    assert normal.dtype == uniform.dtype == dtype and 0 < uniform.min() < uniform.max() < 1
    assert stats.kstest(normal.flatten(), "norm").pvalue > 1e-3
    assert stats.kstest(uniform.flatten(), "uniform").pvalue > 1e-3
    every = torch.cat([normal, uniform, *drawn(seed=1)])
    assert (every.corrcoef() - torch.eye(len(every))).abs().max() < 5 / 4000**0.5
    assert torch.equal(drawn()[0], normal)
    data = spying(system_s(dtype), torch.zeros(3, 1, 2))[0][1]
    assert data.normal().shape == data.uniform().shape == (3,)


class Counting(steps.EnsembleAnalysis):
    def initial_memory(self, members):
        return torch.zeros(members.shape[:-2], dtype=torch.long)

    def forward(self, members, data):
        data.memory += 1
        return members, data.memory


def test_the_memory_is_resumed_stored_and_reset(tmp_path):
    y, filt, other = chaotic_data(), own(Counting()), own(Counting())
    first = filt(y[:, :4]).state
    filt.save_state(tmp_path)
    other.load_state(tmp_path)
    other.reset(torch.tensor([False, True, False]))
    assert other.step(y[:, 4]).state.extras["AnalysisMemory.value"].tolist() == [5, 1, 5]
    assert filt(y[:, 4:], resume=True).state.extras["AnalysisMemory.value"].tolist() == [6] * 3
    assert first.extras["AnalysisMemory.value"].tolist() == [4] * 3


def test_analyse_carries_the_memory_and_takes_given_predictions():
    members, y = random(5, 6), random(4)
    plain, given = own(Momentum()), own(Momentum())
    first = plain.analyse(members, y, step=0)
    assert_close(given.analyse(members, y, members[:, [0, 2, 3, 5]], step=0), first)
    assert_close(
        plain.analyse(members, y, step=0) - first, 0.3 * (first - members).mean(0).expand(5, 6)
    )


class Holding(steps.EnsembleAnalysis):
    def __init__(self, *inner):
        super().__init__()
        self.inner = torch.nn.ModuleList(inner)

    def forward(self, members, data):
        for analysis in self.inner:
            members[...] = analysis(members, data)
        return members


@pytest.mark.parametrize(
    "make",
    [
        steps.Perturbed,
        lambda: steps.Serial(rotate=True),
        lambda: steps.Local(rk.GaspariCohn(1.5), LINE),
        lambda: steps.Hybrid(steps.Local(rk.GaspariCohn(1.5), LINE), 0.3),
    ],
)
def test_ours_can_be_called_as_a_users_is(make):
    held, alone = (own(each)(chaotic_data()) for each in (Holding(make()), make()))
    assert_close((held.mean, held.variance), (alone.mean, alone.variance))


def test_two_analyses_with_twice_the_error_variance_make_one():
    y = chaotic_data()
    twice = own(Holding(steps.Symmetric(), steps.Symmetric()), chaotic_system("", r=1.0))(y[:, :1])
    once = own(steps.Symmetric())(y[:, :1])
    assert_close((twice.mean, twice.variance), (once.mean, once.variance))


class Halving(steps.EnsembleAnalysis):
    def prepare(self, system, step):
        return system.observation.indices

    def forward(self, members, data):
        assert_close(data.innovation, (data.y - data.predicted.mean(-2)) * data.present)
        misfit = (data.y.unsqueeze(-2) - data.predicted) * data.present.unsqueeze(-2)
        return members.index_add(-1, data.prepared, misfit / 2)


def test_a_users_analysis_inside_another_sees_the_members_that_it_is_given():
    members, y = random(5, 6), random(4)
    found = own(Holding(Halving(), Holding(Halving()))).analyse(members, y)
    assert_close(y - found[:, [0, 2, 3, 5]], (y - members[:, [0, 2, 3, 5]]) / 4)


def test_analyses_inside_another_draw_different_numbers():
    drawn = []
    inner = (of(lambda x, data: drawn.append(data.normal(3)) or x) for _ in range(2))
    own(Holding(*inner)).analyse(random(5, 6), random(4))
    assert not torch.isclose(*drawn).any()


def test_a_subclass_of_ours_may_define_forward():
    class Shifted(steps.Local):
        def forward(self, members, data):
            return super().forward(members, data) + 1

    y = chaotic_data()[:, :1]
    filt = own(Shifted(rk.GaspariCohn(1.5), LINE))
    assert_close(filt(y).mean, build("LETKF", chaotic_system(""))(y).mean + 1)
    with pytest.raises(ValueError, match="Shifted gives new members"):
        filt.smooth(y)


def test_hooks_and_a_released_subclass_get_the_filters_own_arguments():
    class Released(steps.Symmetric):
        def forward(self, belief, seen, prepared, draws):
            calls.append("subclass")
            return super().forward(belief, seen, prepared, draws)

    calls, y, analysis = [], chaotic_data()[:, :1], Released()
    analysis.register_forward_hook(lambda *_: calls.append("hook"))
    assert_close(own(analysis).smooth(y).mean, own(steps.Symmetric())(y).mean)
    assert calls == ["subclass", "hook"]


def test_a_recurrent_gain_equals_its_loop():
    system, y, gain = chaotic_system(""), chaotic_data(), RecurrentGain(6, 4)
    found = rk.filters.Filter(system, propagation=steps.MeanOnly(), analysis=gain)(y)
    mean, hidden = system.prior.mean.expand(3, 6), torch.zeros(3, 4).double()
    for step in range(y.shape[1]):
        mean = system.dynamics(mean) if step else mean
        innovation = (y[:, step] - mean[:, [0, 2, 3, 5]]).nan_to_num()
        hidden = gain.cell(torch.cat([innovation, hidden], -1)).tanh()
        mean = mean + 0.3 * torch.einsum("bnp,bp->bn", gain.head(hidden).view(3, 6, 4), innovation)
        assert_close(found.mean[:, step], mean)
    assert not found.variance.any() and found.mean.requires_grad


class Forgetful(Momentum):
    def forward(self, members, data):
        return members


class Unbatched(Momentum):
    def initial_memory(self, members):
        return torch.zeros(6)


CORRELATED = {"cross_covariance": 0.05 * torch.eye(2).double()}


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda y: own(Momentum()).smooth(y), "say nothing of past states; an EnsembleTransform"),
        (lambda y: own(Momentum()).distribute(), "Momentum takes all members and states at once"),
        (lambda y: own(Momentum(), system_s(**CORRELATED)), "takes no cross_covariance"),
        (lambda y: own(Momentum), "must be an instance"),
        (lambda y: own(Forgetful())(y), "has a memory, so forward must return"),
        (lambda y: own(Holding(Momentum()))(y), "the analysis that holds it must carry that"),
        (lambda y: own(Unbatched())(y), r"starts with the batch axes \(3,\), not of shape \(6,\)"),
        (lambda y: own(of(lambda x, _: (x, x)))(y), "define initial_memory too"),
        (lambda y: own(of(lambda x, _: x.mean(-2)))(y), r"shape \(3, 5, 6\), but is of shape"),
        (lambda y: own(of(lambda x, _: None))(y), "but is NoneType"),
        (lambda y: own(of(lambda x, d: d.log_prob(x)), system_s())(y[..., :2]), "independent"),
        (lambda y: own(RecurrentGain(6, 4)), "goes with MeanOnly"),
        (lambda y: own(steps.EnsembleAnalysis())(y), "must define forward"),
    ],
)
def test_what_it_cannot_do_is_refused_with_the_reason(call, message):
    with pytest.raises((TypeError, ValueError, NotImplementedError), match=message):
        call(chaotic_data())
