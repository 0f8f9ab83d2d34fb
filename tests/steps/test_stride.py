"""`LETKF` with a stride, against transforms that are written out and interpolated by SciPy."""

import numpy as np
import pytest
import torch
from catalogue import random
from places import (
    GRIDS,
    curvilinear,
    dense_transform,
    distances,
    gaspari_cohn,
    scattered,
    state_places,
    tracks_on,
)
from scipy.interpolate import RegularGridInterpolator
from torch.testing import assert_close

import torchrrkf as rk

pytestmark = pytest.mark.filterwarnings("ignore:.*count as missing")
MEMBERS = 5


def island():
    """Its first rows and one column are all land, which the states' places do not tell."""
    mask = np.ones((9, 8), bool)
    mask[:2], mask[:, 4] = False, False
    return rk.Grid({"y": np.arange(9) / 9, "x": np.arange(8) / 8}, mask=mask)


def interpolated(grid, stride, transforms_at):
    """The transform of each state."""
    knots, places = [], state_places(grid)
    for column, (name, values) in enumerate(grid.axes.items()):
        line = np.unwrap(values, period=360)
        wraps = (name == "x" and grid.geometry.periods) or len(line) == 18
        end = line[0] + grid.geometry.periods[name] if wraps else line[-1]
        knots.append(np.unique([*line[::stride], end]))
        places[:, column] = line[(places[:, column, None] == values).argmax(-1)]
    nodes = np.stack(np.meshgrid(*knots, indexing="ij"), -1)
    transforms = transforms_at(nodes.reshape(-1, len(knots)))
    return RegularGridInterpolator(knots, transforms.reshape(*nodes.shape[:-1], MEMBERS, -1))(
        places
    )


@pytest.mark.parametrize("moving", [False, True])
@pytest.mark.parametrize(
    ("name", "width", "height", "stride"),
    [
        ("coast", 0.3, None, 4),
        ("coast", 0.3, None, 5),
        ("coast", 0.9, None, 20),
        ("island", 0.25, None, 3),
        ("date line", 1500, None, 2),
        ("pole", 1500, None, 4),
        ("depth", 400, 25, 2),
        ("depth", 400, None, 3),
        ("box", 0.4, 0.4, 2),
    ],
)
def test_the_transforms_at_the_nodes_are_interpolated(name, width, height, stride, moving):
    grid = (GRIDS | {"island": island})[name]()
    places = tracks_on(grid) if moving else tracks_on(grid)[1]
    sensors = grid.sensors(places, grid.names[-1])
    members, y = random(MEMBERS, grid.size), random(20)
    exists = sensors.exists.expand(3, -1)[1]
    predicted, sites = (
        sensors(members, step=1)[:, exists],
        (places[1] if moving else places)[exists],
    )

    def transforms_at(nodes):
        across, upward = distances(grid, nodes, sites)
        weights = gaspari_cohn(across / width) * gaspari_cohn(upward / (height or np.inf))
        return np.stack(
            [dense_transform(predicted.numpy(), y[exists].numpy(), 2 * w) for w in weights]
        )

    mean, transforms = members.mean(0), torch.from_numpy(interpolated(grid, stride, transforms_at))
    expected = mean + torch.einsum("sij,js->is", transforms, members - mean)
    system = rk.System(None, sensors, None, 0.5, rk.Ensemble(members))
    filt = rk.filters.LETKF(system, localization=rk.GaspariCohn(width, height), stride=stride)
    for tracked in (False, True):  # by the kernels, and by PyTorch
        given = members.clone().requires_grad_(tracked)
        assert_close(filt.analyse(given, y, step=1), expected, rtol=1e-9, atol=1e-9)


def on_points(coordinates, width, sensors=range(0, 12, 2), **keywords):
    prior = rk.Gaussian(random(len(coordinates)), 1.0)
    system = rk.System(lambda x: x + x.roll(1, -1).sin(), rk.Select(sensors), None, 0.5, prior)
    taper = width if isinstance(width, rk.steps.Taper) else rk.GaspariCohn(width)
    keywords |= {"members": MEMBERS, "localization": taper, "coordinates": coordinates}
    return rk.filters.LETKF(system, **keywords)


@pytest.mark.parametrize("name", ["coast", "pole", "box"])
def test_bare_coordinates_tell_their_lattice(name):
    known, y = GRIDS[name]().coordinates, random(2, 6)
    if known.curved:
        bare, width = rk.Coordinates.spherical(*known.points.T), 1500
    else:
        bare, width = rk.Coordinates(known.points, [p or None for p in known.periods.tolist()]), 0.5
    assert_close(*(on_points(each, width, stride=2)(y).mean for each in (bare, known)))


def test_each_axis_may_have_its_own_stride():
    grid, y = GRIDS["box"](), random(1, 6)
    strided, whole = (
        grid.unflatten(on_points(grid.coordinates, 0.5, stride=stride)(y).mean[0])
        for stride in ((1, 2, 5), 1)
    )
    assert_close(strided[:, ::2, ::5], whole[:, ::2, ::5])
    assert not strided[:, 1].allclose(whole[:, 1])


def test_without_a_taper_the_stride_changes_nothing_for_smoothers_and_parameters():
    ring, y = rk.Coordinates(range(13), 13).with_placeless(2), random(2, 3, 6)
    found, expected = (on_points(ring, 1e9, stride=stride).smooth(y, lag=2) for stride in (4, 1))
    assert_close(found.records, expected.records)


@pytest.mark.parametrize("tracked", [False, True])
def test_states_whose_nodes_hear_nothing_are_neither_changed_nor_inflated(tracked):
    filt = on_points(rk.Coordinates(range(30)), 2, [0], stride=3, inflation=2.0)
    members = random(MEMBERS, 30).requires_grad_(tracked)
    changed = (filt.analyse(members, random(1)) - members).abs().amax(0) > 1e-14
    assert changed.tolist() == [True] * 6 + [False] * 24


@pytest.mark.parametrize("part", ["background", "inflation"])
def test_parts_that_ask_for_each_states_sensors_get_them(part):
    def estimate(stride):
        value = 0.3 if part == "background" else rk.steps.AdaptiveStateInflation()
        filt = on_points(rk.Coordinates(range(12), 12), 3, stride=stride, **{part: value})
        return filt(random(1, 6), record=["mean", "inflation"])

    name = "mean" if part == "background" else "inflation"
    assert_close(*(estimate(stride).records[name] for stride in (3, 1)))


def test_gradients_pass_through_the_interpolation():
    def run(width, y):
        return on_points(rk.Coordinates(range(14), 14), width, stride=3)(y).mean.sin().sum()

    given = (torch.tensor(2.3).double().requires_grad_(), random(2, 6).requires_grad_())
    assert torch.autograd.gradcheck(run, given, fast_mode=True)


def test_one_graph_holds_a_strided_cycle():
    filt, y = on_points(rk.Coordinates(range(14), 14).with_placeless(1), 3, stride=3), random(3, 6)
    eager = filt(y).mean
    assert_close(filt.compile(backend="aot_eager", fullgraph=True)(y).mean, eager)


@pytest.mark.parametrize(
    "coordinates",
    [
        lambda: rk.Grid.from_xarray(curvilinear()).coordinates,
        lambda: rk.Grid.from_xarray(scattered()).coordinates,
        lambda: rk.Coordinates(random(12, 2)),
    ],
)
def test_places_without_axes_are_refused(coordinates):
    with pytest.raises(ValueError, match="stride needs states on a lattice"):
        on_points(coordinates(), 100, stride=2)


@pytest.mark.parametrize(
    ("width", "stride", "message"),
    [
        (3, 0, "stride must be at least 1"),
        (3, 2.0, "stride must be a whole number"),
        (3, (2, 2), "stride has 2 numbers"),
        (rk.steps.FlowTaper(rk.GaspariCohn(3)), 2, "takes no stride"),
    ],
)
def test_strides_that_make_no_sense_are_refused(width, stride, message):
    with pytest.raises((ValueError, TypeError), match=message):
        on_points(rk.Coordinates(range(12)), width, stride=stride)


def test_nodes_too_far_apart_to_hear_what_lies_between_are_named():
    with pytest.warns(UserWarning, match="distance of 4 from its nearest weights"):
        on_points(rk.Coordinates(range(17)), 2, stride=8)
