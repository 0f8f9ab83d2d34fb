"""Weights at every few points of a grid, interpolated (Yang, Kalnay, Hunt and Bowler 2009).

The transform is linear, so to interpolate it is to analyse a state at each node around it and blend
the results. A node is therefore a place, shared by all the states up to the next nodes.
"""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchrrkf.steps.localization.neighbours import Reach, Sharing
from torchrrkf.systems.coordinates import Coordinates
from torchrrkf.systems.settings import as_count
from torchrrkf.warnings import SetupWarning, warn

_LEAST_FILLED = 0.02  # The share of a lattice that points must fill, if only they tell of it.


def as_stride(stride: int | Sequence[int]) -> int | tuple[int, ...]:
    if isinstance(stride, list | tuple):
        return tuple(as_count(each, "stride") for each in stride)
    return as_count(stride, "stride")


class _Nodes(NamedTuple):
    """Along one axis. Nodes of one colour are never neighbours."""

    values: np.ndarray
    colours: np.ndarray
    around: np.ndarray  # (2, states): the node before each state, and the one after
    shares: np.ndarray  # (2, states)


def _nodes(line: np.ndarray, period: float, stride: int, values: np.ndarray) -> _Nodes:
    gaps = np.diff(line)
    if (gaps > 0).any() and (gaps < 0).any():  # across the date line
        gaps = np.diff(np.unwrap(line, period=period))
    along = np.append(0, np.abs(gaps).cumsum())
    closed = 0 < period - along[-1] <= 1.5 * np.abs(gaps).max(initial=0)
    chosen = np.arange(0, len(line), stride)
    if not closed and chosen[-1] != len(line) - 1:
        chosen = np.append(chosen, len(line) - 1)
    knots = np.append(along[chosen], period if closed and len(chosen) > 1 else np.inf)
    order = np.argsort(line)
    place = along[order[np.searchsorted(line[order], values)]]
    before = np.searchsorted(knots, place, "right") - 1
    share = (place - knots[before]) / np.diff(knots)[before]
    colours = np.arange(len(chosen)) % 2
    if closed and len(chosen) % 2:
        colours[-1] = 2
    around = np.stack([before, (before + 1) % len(chosen)])
    return _Nodes(line[chosen], colours, around, np.stack([1 - share, share]))


def _axes_of(points: np.ndarray) -> list[np.ndarray]:
    """The lattice that the points lie on, each axis in the direction in which they list it."""
    found = [np.unique(column, return_inverse=True) for column in points.T]
    lengths = [len(line) for line, _ in found]
    cells = math.prod(lengths)
    places = len(points)
    if places >= _LEAST_FILLED * cells:
        places = len(np.unique(np.ravel_multi_index([numbers for _, numbers in found], lengths)))
    if places < cells and places < max(1.5 * max(lengths), _LEAST_FILLED * cells):
        raise ValueError(
            "stride needs states on a lattice with axes, but these are scattered or curvilinear: "
            f"their coordinates take {' × '.join(map(str, lengths))} values at {places} places. "
            "Leave stride at 1"
        )
    pairs = zip(found, points.T, strict=True)
    return [line[::-1] if column[0] > column[-1] else line for (line, _), column in pairs]


def strided_places(
    coordinates: Coordinates, stride: int | tuple[int, ...], split: bool, whole: Coordinates
) -> tuple[Tensor, Sharing]:
    """The nodes (places, axes) that states need, on land too, and how the states share them.

    The states may be a part of the `whole`, which sets the lattice.
    """
    points = coordinates.points.numpy()
    (size, count), periods = points.shape, coordinates.periods.tolist()
    strides = (stride,) * count if isinstance(stride, int) else stride
    if len(strides) != count:
        raise ValueError(f"stride has {len(strides)} numbers, but the coordinates {count} axes")
    used = 2 if coordinates.curved and not split else count  # or the taper is blind to height
    lines = coordinates.axes or _axes_of(whole.points.numpy()[:, :used])
    axes = [_nodes(lines[k], periods[k], strides[k], points[:, k]) for k in range(used)]
    lengths = [len(axis.values) for axis in axes]
    sides = [(0, 1) if axis.shares[1].any() else (0,) for axis in axes]
    corners = [list(zip(axes, corner, strict=True)) for corner in itertools.product(*sides)]
    shares = np.stack([math.prod(a.shares[side] for a, side in each) for each in corners], -1)
    keys = np.stack([_key(each, lengths) for each in corners], -1)
    pairs = np.flatnonzero(shares)
    pairs = pairs[np.argsort(keys.ravel()[pairs], kind="stable")]
    keys = keys.ravel()[pairs]
    starts = np.flatnonzero(np.diff(keys, prepend=-1))
    counts = np.diff(starts, append=len(keys))
    slots = np.arange(counts.max())
    listed, real = (
        pairs[starts[:, None] + np.minimum(slots, counts[:, None] - 1)],
        slots < counts[:, None],
    )
    positions = np.full(shares.size, real.size)
    positions[pairs] = np.flatnonzero(real)
    colours, *numbers = np.unravel_index(keys[starts], [3**used, *lengths])
    nodes = np.repeat(points[:1], len(starts), 0)
    nodes[:, :used] = np.stack([a.values[own] for a, own in zip(axes, numbers, strict=True)], -1)
    tables = (listed // len(corners), positions.reshape(size, -1), shares.ravel()[listed] * real)
    breaks = tuple(np.flatnonzero(np.diff(colours, prepend=0)).tolist())
    states, places, blend = map(torch.from_numpy, tables)
    return torch.from_numpy(nodes), Sharing(states, places, blend, breaks)


def _key(corner: list[tuple[_Nodes, int]], lengths: list[int]) -> np.ndarray:
    """A number for each state's node at this corner, which sorts the nodes by colour."""
    numbers = [axis.around[side] for axis, side in corner]
    colour = sum(3**k * axis.colours[numbers[k]] for k, (axis, _) in enumerate(corner))
    return np.ravel_multi_index([colour, *numbers], [3 ** len(corner), *lengths])


def warn_of_wide_stride(
    coordinates: Coordinates, nodes: Tensor, sharing: Sharing, reach: Reach
) -> None:
    """Warns if the nodes are so far apart that an observation hardly changes its own state."""
    assert sharing.shares is not None
    shares = torch.nn.functional.pad(sharing.shares.flatten(), (0, 1))[sharing.positions]
    nearest = sharing.positions.gather(-1, shares.argmax(-1, keepdim=True))[:, 0]
    ends = coordinates.points, nodes[nearest // sharing.states.shape[1]]
    first, second = map(coordinates.embedded, ends)
    apart = coordinates.separation(first, second, reach.height is not None)
    for distances, limit, way in zip(apart, reach, ("", "vertical "), strict=True):
        if distances is not None and limit and distances.max() > 0.75 * limit:
            warn(
                f"the stride leaves a state at a {way}distance of {distances.max():.3g} from its "
                f"nearest weights, and the taper ends at {limit:.3g}, so observations there are "
                "all but lost. Take a smaller stride, or one for each axis",
                SetupWarning,
            )
