"""Each value is drawn at its place, and a region stays in one piece."""

import numpy as np
import pytest
from matplotlib.collections import QuadMesh
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

from torchrrkf.io.maps import Marks, colour_scale, draw_map


@pytest.mark.parametrize("transposed", [False, True])
@pytest.mark.parametrize(
    ("stored", "drawn"),
    [
        ([0, 10, 340, 350], [-20, -10, 0, 10]),
        ([-170, -160, 170, 180], [170, 180, 190, 200]),
        ([-120, -110, -100], [-120, -110, -100]),
        (np.arange(20, 380, 10), np.arange(20, 380, 10)),
    ],
)
def test_cells_and_marks_lie_at_their_longitudes(stored, drawn, transposed):
    lat, lon = np.meshgrid([5.0, 0, -5], np.array(stored, float), indexing="ij")
    lat, lon = (lat.T, lon.T) if transposed else (lat, lon)
    marks = [Marks(np.array([drawn[1] - 360.0]), np.zeros(1), "observed")]
    axes = Figure().subplots()
    mesh = draw_map(axes, lon, lat, lon % 360 + lat / 100, {}, longitude=True, marks=marks)
    corners = mesh.get_coordinates()
    x, y = np.moveaxis(corners[1:, 1:] + corners[:-1, :-1], -1, 0) / 2
    assert_allclose(x[0], drawn)
    assert_allclose(mesh.get_array(), x % 360 + y / 100)
    assert_allclose(axes.lines[0].get_xdata(), drawn[1])


def test_a_mesh_that_the_edge_of_the_map_would_tear_is_drawn_as_dots():
    y, x = np.mgrid[-9.5:10, -9.5:10]
    for offset, cells in ((0, False), (30, True)):  # around the pole, and beside it
        lon, lat = np.degrees(np.arctan2(y, x + offset)), 90 - np.hypot(x + offset, y)
        image = draw_map(Figure().subplots(), lon, lat, lat, {}, longitude=True)
        assert isinstance(image, QuadMesh) == cells


@pytest.mark.parametrize(
    ("values", "kind", "expected"),
    [
        ([1, 3, np.nan], "value", ("viridis", 1, 3)),
        ([-1, 3], "value", ("RdBu_r", -3, 3)),
        ([0, 0], "value", ("viridis", 0, 1)),
        ([1, 3], "size", ("viridis", 0, 3)),
        ([np.nan], "difference", ("RdBu_r", -1, 1)),
    ],
)
def test_colour_scales(values, kind, expected):
    assert tuple(colour_scale(np.array(values, float), kind).values()) == expected
