"""How a problem is written down changes no filter's answer: units, orders, gaps, precision.

Each filter meets a seeded problem of its own.
"""

from functools import cache, partial
from zlib import crc32

import pytest
import torch
from catalogue import ALL, BASELINES, PERTURBED, SIGMA_POINTS, STATIC, build, random, stable_matrix
from subjects import Listed

import torchrrkf as rk
from torchrrkf.testing import invariance

pytestmark = pytest.mark.parametrize("name", ALL)
SIZE, COUNT = 5, 3


@cache
class Problem(Listed):
    """A filter whose own settings are rewritten along with the system."""

    def __init__(self, name, rank, curved):
        self.rank, self.draw = rank, partial(random, seed=crc32(name.encode()))
        self.places, matrix = self.draw(SIZE).argsort()[:COUNT], 0.4 * self.draw(SIZE, SIZE)
        # Correlated errors, but for the filter that takes each observation at its own place.
        root = torch.eye(COUNT) + 0.3 * self.draw(COUNT, COUNT)
        noise = root.mT @ root
        selects = name == "DirectSubstitution"
        system = rk.System(
            lambda x: x @ matrix + curved * x.sin(),
            rk.Select(self.places) if selects else lambda x: x[..., self.places],
            None if name == "SSQRTKF" else rk.LowRank(0.2 * self.draw(6, SIZE)),
            rk.Diagonal(noise.diagonal()) if name == "LETKF" else rk.Dense(noise),
            rk.Ensemble(self.draw(8, SIZE)),
        )
        super().__init__(name, system=system, data=self.data)

    def data(self, *shape):
        return self.draw(*shape, COUNT).where(self.draw(*shape, COUNT, 1)[..., 0] < 0.8, torch.nan)

    def rewritten(self, rewriting):
        def written(states):
            return rewriting.write(states).to(rewriting.dtype)

        name, rank, options, unit = self.name, self.rank, {"inflation": 1.1}, torch.eye(SIZE)
        if name == "LETKF":
            options["coordinates"] = rk.Coordinates(rewriting.states)
            options["observation_coordinates"] = rk.Coordinates(self.places[rewriting.observations])
        if name in STATIC:
            options["background"] = rk.LowRank(written(0.4 * self.draw(7, SIZE)))
        if name == "BalancedKF":
            options["mean_operator"] = written(rewriting.read(unit) @ stable_matrix(SIZE)).mT
        if "Subspace" in name and not rank:
            options["basis"] = written(unit)
        if name == "CDRRUKF" and rank:  # By default it follows the observations.
            options["order"] = list(range(rank))
        system = rewriting.system().to(rewriting.dtype)
        return build(name, system, None if name == "BalancedKF" else rank, members=8, **options)


def at_full_rank(name):
    """Sigma points follow the factor, and so the states' order and units, unless all is linear."""
    return Problem(name, None, 0 if name in SIGMA_POINTS else 0.3)


def at_low_rank(name):
    return Problem(name, 3, 0.3)


def kept(name, reordered=False):
    """Picks the results that must not change."""

    def pick(results):
        if reordered and name in PERTURBED:  # Other perturbations leave only the first mean alone.
            return {"mean": results["mean"][:, 0]}
        if reordered and name == "EAKF":  # Other members, with the same first mean and spread.
            return {key: results[key][:, 0] for key in ("mean", "spread")}
        # The LETKF's approximate likelihood takes the observations in turn.
        if name in BASELINES or (reordered and name == "LETKF"):
            return {key: own for key, own in results.items() if key != "log_likelihood"}
        return results

    return pick


def test_units_of_each_state(name):
    decades = 2 if name == "BalancedKF" else 5  # Its bases mix the states, and so their round-off.
    invariance.units_of_each_state(at_full_rank(name), kept(name), decades=decades)


def test_units_of_each_observation(name):
    if name == "DirectSubstitution":  # It takes states, in their own units.
        with pytest.raises(ValueError, match="Select"):
            invariance.units_of_each_observation(at_low_rank(name))
    else:
        invariance.units_of_each_observation(at_low_rank(name), kept(name))


def test_order_of_states(name):
    invariance.order_of_states(at_full_rank(name), kept(name))


def test_order_of_observations(name):
    invariance.order_of_observations(at_low_rank(name), kept(name, reordered=True))


def test_a_missing_observation_is_one_that_is_not_there(name):
    invariance.missing_equals_absent(at_low_rank(name), kept(name, reordered=name in PERTURBED))


def test_single_precision_in_mixed_units(name):
    invariance.single_precision_in_mixed_units(at_full_rank(name), kept(name))
