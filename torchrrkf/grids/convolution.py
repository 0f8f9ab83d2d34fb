"""A Gaussian correlation as the convolution of a narrower kernel with itself (Higdon 2002).

White noise sits on evenly spread nodes, and each cell sums the nodes near it. The sum over nodes is
a quadrature of a smooth function, so it converges fast however the cells themselves are spread.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchrrkf import linalg
from torchrrkf.grids.axes import shortest
from torchrrkf.grids.meshes import EARTH_RADIUS

# The nodes' spacing and the kernel's radius in lengths, by the number of axes.
_RULES = {1: (0.5, 4.5), 2: (0.65, 3.4)}
_FLAT = 0.02  # For a length of fewer radii, the sphere's curvature changes less than 1e-4.


class Pairs(NamedTuple):
    """Each point with each node near it."""

    points: np.ndarray
    nodes: np.ndarray  # any numbers that tell them apart
    values: Tensor  # the kernel, times the root of the node's area


def pairs_per_point(axes: int) -> float:
    spacing, radius = _RULES[axes]
    return 2 * radius / spacing if axes == 1 else math.pi * (radius / spacing) ** 2


def _ranges(first: np.ndarray, counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The members of each run of `counts` whole numbers from `first`, after their run's number."""
    runs = np.repeat(np.arange(len(counts)), counts)
    return runs, (first + counts - np.cumsum(counts))[runs] + np.arange(len(runs))


def in_plane(points: np.ndarray, period: float | None, length: Tensor) -> Pairs:
    """On a square lattice, for `points` (count, 1 or 2). Only a single axis has a `period`."""
    spacing, radius = (rule * float(length.detach()) for rule in _RULES[points.shape[1]])
    around = max(16, math.ceil(period / spacing)) if period else None
    if period and around:
        spacing = period / around
    owners, nodes = np.arange(len(points)), np.zeros(len(points), np.int64)
    squares = np.zeros(len(points))
    for line in (points - points.min(0)).T:
        half, centres = np.sqrt((radius**2 - squares).clip(0)), line[owners]
        half = np.minimum(half, period) if period else half
        first = np.ceil((centres - half) / spacing).astype(np.int64)
        counts = np.floor((centres + half) / spacing).astype(np.int64) - first + 1
        runs, slots = _ranges(first, counts.clip(0, around))
        squares = squares[runs] + shortest(slots * spacing - centres[runs], period) ** 2
        slots = slots % around if around else slots - slots.min()
        owners, nodes = owners[runs], nodes[runs] * (slots.max() + 1) + slots
    return Pairs(owners, nodes, (-torch.from_numpy(squares) / length**2).exp())


def on_sphere(points: np.ndarray, length: Tensor) -> Pairs:
    """On a reduced Gaussian grid, for `points` (count, 2) of latitude and longitude."""
    angle = length / EARTH_RADIUS
    spacing, radius = (rule * float(angle.detach()) for rule in _RULES[2])
    rings, radius = max(24, math.ceil(math.pi / spacing)), min(radius, math.pi)
    spacing = math.pi / (rings + 0.5)
    down, east = np.radians(90 - points[:, 0]), np.radians(points[:, 1])
    first = np.floor((down - radius) / spacing - 0.75).clip(0).astype(np.int64)
    last = np.ceil((down + radius) / spacing - 0.75).clip(0, rings - 1).astype(np.int64)
    owners, ring = _ranges(first, last - first + 1)
    distinct, which = np.unique(ring, return_inverse=True)
    colatitude, weight = (values[which] for values in _gauss_legendre(distinct, rings))
    # A small ring needs a few more nodes than its length says.
    around = np.ceil(2 * np.pi * np.sin(colatitude) / spacing).astype(np.int64) + 4
    meridional = np.sin((colatitude - down[owners]) / 2) ** 2
    zonal = (np.sin(colatitude) * np.sin(down[owners])).clip(1e-300)
    left = math.sin(radius / 2) ** 2 - meridional
    half = 2 * np.arcsin(np.sqrt(left.clip(0, zonal) / zonal))
    step = 2 * np.pi / around
    first = np.ceil((east[owners] - half) / step).astype(np.int64)
    counts = np.floor((east[owners] + half) / step).astype(np.int64) - first + 1
    runs, slots = _ranges(first, np.where(left > 0, counts.clip(0, around), 0))
    owners = owners[runs]
    haversine = (
        meridional[runs] + zonal[runs] * np.sin((slots * step[runs] - east[owners]) / 2) ** 2
    )
    apart = torch.from_numpy(2 * np.arcsin(np.sqrt(haversine.clip(0, 1))))
    values = _spherical_kernel(apart, angle) * torch.from_numpy(np.sqrt(weight / around)[runs])
    return Pairs(owners, which[runs] * (around.max() + 1) + slots % around[runs], values)


def _gauss_legendre(numbers: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Some colatitudes of the rule with `count` nodes, and their weights up to a factor.

    Olver's (1974) expansion about the zeros of J₀ spares computing all the others.
    """
    from scipy.special import j0, j1

    mirrored = np.minimum(numbers, count - 1 - numbers)
    zeros, order = (mirrored + 0.75) * np.pi, count + 0.5
    for _ in range(3):
        zeros = zeros + j0(zeros) / j1(zeros)
    angles = zeros / order
    angles = angles + (1 / np.tan(angles) - 1 / angles) / (8 * order**2)
    weights = np.sin(angles) / (zeros * j1(zeros) ** 2)
    return np.where(numbers == mirrored, angles, np.pi - angles), weights


def _spherical_kernel(apart: Tensor, length: Tensor) -> Tensor:
    """The function whose Legendre spectrum is the root of the Gaussian's. All is in radians."""
    from scipy.special import roots_legendre

    width = float(length.detach())
    if width < _FLAT:
        return (-((apart / length) ** 2)).exp()
    degree = math.ceil(7.5 / width) + 2
    cosines, weights = roots_legendre(2 * degree + 64)
    gaussian = (-((torch.from_numpy(np.arccos(cosines)) / length) ** 2) / 2).exp()
    basis = np.polynomial.legendre.legvander(cosines, degree) * weights[:, None]
    spectrum = gaussian @ torch.from_numpy(basis)
    step = (float(apart.max()) + 1e-9) / 2000
    basis = np.polynomial.legendre.legvander(np.cos(np.arange(2001) * step), degree)
    roots = linalg.sqrt_or_zero(spectrum) * (2 * torch.arange(degree + 1) + 1)
    table, below = torch.from_numpy(basis) @ roots, (apart / step).long()
    return torch.lerp(table[below], table[below + 1], apart / step - below)
