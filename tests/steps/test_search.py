"""The search for the observations near each place, against all the distances."""

import numpy as np
import pytest
import torch
from torch.testing import assert_close

import torchrrkf as rk
from torchrrkf.steps.localization import fixed, search
from torchrrkf.steps.localization.neighbours import Reach
from torchrrkf.steps.localization.tracks import moving_neighbours

SPACES = {
    "torus": (lambda x: rk.Coordinates(x, [1, None, 0.7], vertical=2), 0.2),
    "sphere": (
        lambda x: rk.Coordinates.spherical(90 * x[:, 0], 720 * x[:, 1], level=x[:, 2]),
        2500,
    ),
    "many axes": (lambda x: rk.Coordinates(np.tile(x, 10), vertical=0), 0.5),
}


def as_matrix(found, count):
    """Each pair's distance plus one, or zero if it is not listed."""
    matrix = found.distances.new_zeros(len(found.indices), count)
    return matrix.scatter_add(1, found.indices, (1 + found.distances) * found.valid)


@pytest.mark.parametrize("height", [None, 0.15])
@pytest.mark.parametrize("name", SPACES)
def test_each_pair_within_reach_is_listed_once(monkeypatch, name, height):
    monkeypatch.setattr(fixed, "_FEWEST", 40)
    monkeypatch.setattr(fixed, "_CHUNK", 1000)
    (make, distance), random = SPACES[name], np.random.default_rng(0)
    clustered = random.random((120, 3)) ** 3
    whole, sites = make(random.random((400, 3))), make(clustered).points
    sites[::7], reach = torch.nan, Reach(distance, height)
    for places in (whole.points, None):
        ends = (whole.embedded(own) for own in (sites if places is None else places, sites))
        apart, heights = whole.separation(next(ends)[:, None], next(ends), height is not None)
        level = 1 if height is None else heights <= height
        wanted = (1 + apart).nan_to_num() * (apart <= distance) * level
        wanted = wanted.tril(-1) if places is None else wanted
        found = fixed.fixed_neighbours(whole, places, sites, reach, False)
        assert_close(as_matrix(found, 120), wanted)
        assert found.shape[1] == wanted.count_nonzero(1).max() > 5
        moving = moving_neighbours(whole, places, torch.stack([sites + 0.01, sites]), reach, False)
        assert_close(as_matrix(moving.of(slice(None), torch.tensor(1)), 120) * level, wanted)


@pytest.mark.parametrize("worth_a_tree", [0, 2**12])
def test_a_taper_that_reads_the_neighbourhood_gets_the_nearest_first(monkeypatch, worth_a_tree):
    monkeypatch.setattr(search, "_WORTH_A_TREE", worth_a_tree)
    ring = rk.Coordinates(range(12), 12)
    found = fixed.fixed_neighbours(ring, ring.points, ring.points, Reach(3, None), True)
    assert found.distances.tolist() == [[0, 1, 1, 2, 2]] * 12
    far = fixed.fixed_neighbours(ring, ring.points, ring.points + 0.5, Reach(0.1, None), True)
    assert far.shape == (12, 1) and not far.valid.any()


def test_a_subclass_of_coordinates_measures_in_its_own_way():
    class Stretched(rk.Coordinates):
        def distance(self, first, second):
            return 2 * super().distance(first, second)

    line = Stretched(range(9))
    found = fixed.fixed_neighbours(line, line.points, line.points, Reach(3, None), False)
    assert as_matrix(found, 9)[4].tolist() == [0, 0, 0, 3, 1, 3, 0, 0, 0]
