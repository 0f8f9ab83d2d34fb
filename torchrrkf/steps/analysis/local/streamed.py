"""One local analysis of a grid of any size, in bounded memory.

A filter keeps every place's neighbours for its next cycle, and scores the likelihood. A single
analysis needs neither, so it finds the neighbours of one chunk of columns at a time.
"""

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchrrkf import linalg
from torchrrkf.linalg import local
from torchrrkf.steps.analysis.local.core import LocalAnalysis
from torchrrkf.steps.analysis.local.plain import LocalProblem, Moved, is_symmetric
from torchrrkf.steps.analysis.open import random_rotation
from torchrrkf.steps.analysis.transform import EnsembleTransform
from torchrrkf.steps.belief import Innovations
from torchrrkf.steps.localization.fixed import FixedSites
from torchrrkf.steps.localization.neighbours import Reach
from torchrrkf.steps.localization.taper import GaspariCohn
from torchrrkf.steps.localization.vicinity import Vicinity, Weighed, half_widths, weighed_chunk
from torchrrkf.systems.coordinates import Coordinates
from torchrrkf.systems.draws import Draws, Purpose, experiment_keys

_CHUNK = 2**20  # numbers that a chunk of columns works on at once


class _Chunk(NamedTuple):
    """Some places, and the observations near any of them."""

    states: Tensor  # (rows, places)
    near: Tensor  # the numbers of the observations
    whitened: Tensor  # (near, 1 + members)
    table: Weighed  # which counts among `near`
    stiff: bool


class StreamedAnalysis:
    """The observations and the method, for any columns of a grid. It has no gradients.

    Args:
        sites: The horizontal places of the p observations.
        levels: (p,): their vertical places.
        whitened: (p, 1 + members): each one's innovation and anomalies, in units of its error. The
            anomalies are over √(members − 1).
        taper: Of the distances of `sites`, and of `levels`.
        transform: Of each place.
        seed: The draws are those of a filter's first analysis with this seed.
    """

    def __init__(
        self,
        sites: Coordinates,
        levels: Tensor,
        whitened: Tensor,
        taper: GaspariCohn,
        transform: EnsembleTransform,
        seed: int = 0,
    ) -> None:
        self.sites, self.levels, self.whitened = sites, levels, whitened
        self.taper, self.transform = taper, transform
        first = whitened.new_zeros((), dtype=torch.long)
        self._draws = Draws(experiment_keys(seed, first), first)
        self._fused = local.available(whitened)

    @cached_property
    def _fixed_sites(self) -> FixedSites:
        # The levels of a column share its search and its horizontal taper.
        return FixedSites(self.sites, self.sites.points, Reach(self.taper.reach, None))

    @cached_property
    def _perturbations(self) -> Tensor:
        """`observation_draws`, without its temporaries: there may be millions of observations."""
        count, members = len(self.whitened), self.whitened.shape[1] - 1
        shape, dtype = (members, count), self.whitened.dtype
        noise = self._draws.normal_rows(Purpose.OBSERVATION, shape, slice(0, members), dtype)
        return noise.sub_(noise.mean(0)).mul_((members - 1) ** -0.5)

    @torch.no_grad()
    def update(
        self, anomalies: Tensor, levels: np.ndarray, points: np.ndarray, wanted: np.ndarray
    ) -> tuple[Tensor, Tensor]:
        """Replaces `anomalies` (members, rows, columns) by those of the analysis.

        Args:
            anomalies: Of the forecast, in any scale. They are contiguous, and zero if not `wanted`.
            levels: (rows,). Without a vertical taper, all rows of a column share their transform.
            points: (columns, axes).
            wanted: (rows, columns): the states to analyse.

        Returns:
            The shift of the mean in that scale, and where any observation has weight.
        """
        members, rows, width = anomalies.shape
        states = anomalies.view(members, -1)
        shift = states.new_zeros(rows * width)
        reached = torch.zeros_like(shift, dtype=torch.bool)
        for chunk in self._chunks(levels, points, wanted):
            at = chunk.states.flatten().expand(members, -1)
            moved = self._analyse(states.gather(1, at), chunk)
            states.scatter_(1, at, moved.factor)
            shift[at[0]], reached[chunk.states] = moved.shift, moved.reached
            del chunk, moved  # The next are as large.
        if self.transform.rotate:
            rotation = random_rotation(members, self._draws, states)
            for some in states.split(_CHUNK // members, 1):
                some.copy_(rotation @ some)
        return shift.view(rows, width), reached.view(rows, width)

    def _analyse(self, factor: Tensor, chunk: _Chunk) -> Moved:
        table, step, both = chunk.table, self._draws.step, chunk.whitened.mT
        seen = Innovations(both[:1], both[1:], None, both[0], chunk.stiff)
        unscored = table.of(slice(0), step)
        prepared = Vicinity(table, unscored, None, 0, fused=self._fused, room=_CHUNK)
        problem = LocalProblem(factor, table.shape[0], seen, self.taper, prepared, step)
        analysis = LocalAnalysis(problem, chunk.whitened)
        return analysis.update(self.transform, lambda: self._perturbations.mT[chunk.near].mT)

    def _chunks(
        self, levels: np.ndarray, points: np.ndarray, wanted: np.ndarray
    ) -> Iterator[_Chunk]:
        vertical, step = self.taper.vertical_taper, self._draws.step
        levels = np.zeros_like(levels) if vertical is None else levels
        layers = {float(level): np.flatnonzero(levels == level) for level in np.unique(levels)}
        wet = {level: torch.from_numpy(wanted[rows].any(0)) for level, rows in layers.items()}
        columns = torch.from_numpy(np.flatnonzero(wanted.any(0)))
        # A column's states are held about three times, and its candidates twice.
        each = 3 * self.whitened.shape[1] * max(map(len, layers.values()))
        widths = half_widths(self.taper, self.whitened) if self._fused else None
        for chunk, near, lists in self._fixed_sites.near(
            torch.from_numpy(points[columns.numpy()]),
            lambda most: max(16, _CHUNK // (2 * most + each)),
        ):
            at, whitened = columns[chunk], self.whitened.index_select(0, near)
            stiffness = torch.linalg.vector_norm(whitened[:, 1:], dim=1).square()
            indices, horizontal = weighed_chunk(self.taper, lists, slice(None), step, widths)
            del lists
            for level, rows in layers.items():
                table, first = Weighed(indices, horizontal), torch.from_numpy(rows * len(points))
                if vertical is not None:
                    roots = linalg.sqrt_or_zero(vertical((self.levels.take(near) - level).abs()))
                    table = Weighed(indices, roots.take(indices).mul_(horizontal))
                for stiff, some in self._by_stiffness(wet[level][at], table, stiffness):
                    own = Weighed(table.indices[some], table.weights[some])
                    yield _Chunk(first[:, None] + at[some], near, whitened, own, stiff)
                    del own
            del whitened, indices, horizontal, table

    def _by_stiffness(
        self, wanted: Tensor, table: Weighed, stiffness: Tensor
    ) -> Iterator[tuple[bool, Tensor | slice]]:
        """The `wanted` places, with those near a very precise observation apart: they are slow."""
        stiff, limit = torch.zeros_like(wanted), linalg.stiff_limit(stiffness.dtype)
        if is_symmetric(self.transform):  # It turns to an SVD itself, which squares nothing.
            limit = limit**2
        if (stiffness > limit).any():
            stiff = (stiffness.take(table.indices) * table.weights.square() > limit).any(-1)
        for kind, places in ((False, wanted & ~stiff), (True, wanted & stiff)):
            if places.any():
                yield kind, slice(None) if places.all() else places.nonzero()[:, 0]
