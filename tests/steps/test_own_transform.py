"""A user's `EnsembleTransform`, against the filters of ours that it rewrites."""

import pytest
import torch
from catalogue import chaotic_data, chaotic_system, random, system_s
from own_methods import HalfGain, Stochastic
from torch.testing import assert_close

import torchrrkf as rk

steps, F = rk.steps, rk.filters
LOCAL = {"localization": rk.GaspariCohn(1.5), "coordinates": rk.Coordinates(range(6))}
RECORD = ["members", "log_likelihood"]


def own(transform, local=False, system=None, **options):
    system = system or chaotic_system("")
    if local:
        return F.LETKF(system, members=5, transform=transform, **LOCAL | options)
    return F.Filter(system, propagation=steps.Members(5), analysis=transform, **options)


@pytest.mark.parametrize("local", [False, True])
@pytest.mark.parametrize(
    ("kind", "name", "options"),
    [(HalfGain, "DEnKF", {}), (HalfGain, "DEnKF", {"rotate": True}), (Stochastic, "EnKF", {})],
)
def test_it_filters_and_smooths_as_ours_does(kind, name, options, local):
    y, filt = chaotic_data(), own(kind(**options), local, inflation=1.1)
    options = options | LOCAL if local else options
    ours = getattr(F, name)(chaotic_system(""), members=5, inflation=1.1, **options)
    assert_close(filt(y, record=RECORD).records, ours(y, record=RECORD).records)
    assert_close(filt.smooth(y, lag=2).mean, ours.smooth(y, lag=2).mean)


def test_it_takes_correlated_errors():
    system, y = system_s(cross_covariance=0.05 * torch.eye(2).double()), random(4, 2)
    assert_close(own(HalfGain(), system=system)(y).mean, F.DEnKF(system, members=5)(y).mean)


@pytest.mark.parametrize("local", [False, True])
@pytest.mark.parametrize("kind", ["Symmetric", "HalfGain", "FiniteSize", "Serial", "Perturbed"])
def test_ours_give_their_weights_to_a_subclass(kind, local):
    calls = []

    class Same(getattr(steps, kind)):
        def weights(self, data):
            calls.append(data)
            return super().weights(data)

    y = chaotic_data()
    found, known = (own(each(), local)(y, record=RECORD) for each in (Same, getattr(steps, kind)))
    assert_close(found.records, known.records)
    assert len(calls) == y.shape[1]


@pytest.mark.parametrize("local", [False, True])
def test_the_members_are_what_the_weights_say_and_stay_where_no_observation_is(local):
    shift, mixing, members = random(1, 5), random(5, 5), random(2, 5, 6)

    class Fixed(steps.EnsembleTransform):
        def weights(self, data):
            data.anomalies.zero_()
            batch = data.present.shape[:-1]
            return shift.expand(*batch, 1, 5), mixing.expand(*batch, 5, 5)

    y = torch.full((2, 4), torch.nan)
    y[0, 0] = 1
    mean = members.mean(-2, keepdim=True)
    known = mean + (shift / 2 + mixing) @ (members - mean)
    known[1] = members[1]
    if local:
        known[0, :, 3:] = members[0, :, 3:]
    assert_close(own(Fixed(), local).analyse(members, y), known)


def test_wrong_weights_and_transforms_are_refused():
    class Flat(HalfGain):
        def weights(self, data):
            shift, mixing = super().weights(data)
            return shift.squeeze(-2), mixing

    with pytest.raises(ValueError, match=r"shapes \(3, 1, 5\) and \(3, 5, 5\), not \(3, 5\) and"):
        own(Flat())(chaotic_data())
    with pytest.raises(TypeError, match="must be an EnsembleTransform"):
        own(steps.Kalman(), local=True)
    with pytest.raises(ValueError, match="cannot be localized"):
        own(steps.Perturbed(torch.eye(6)), local=True)
