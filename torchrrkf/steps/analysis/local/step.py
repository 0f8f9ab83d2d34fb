"""The local analysis as a part of a filter, which keeps its neighbours from cycle to cycle."""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from torchrrkf import linalg
from torchrrkf.linalg import local
from torchrrkf.runtime.internals import has_hooks
from torchrrkf.runtime.team import Columns, Team
from torchrrkf.steps.analysis.base import Analysed, Demands, Localized
from torchrrkf.steps.analysis.local.core import LocalAnalysis, local_transform
from torchrrkf.steps.analysis.local.plain import LocalProblem
from torchrrkf.steps.analysis.open import FactorAnalysis, random_rotation
from torchrrkf.steps.analysis.transform import EnsembleTransform, observation_draws
from torchrrkf.steps.belief import Belief, Innovations
from torchrrkf.steps.localization import places
from torchrrkf.steps.localization.fixed import fixed_neighbours, has_own_distances
from torchrrkf.steps.localization.lattice import as_stride, strided_places, warn_of_wide_stride
from torchrrkf.steps.localization.nearby import Nearby, chunks, everywhere, in_order
from torchrrkf.steps.localization.neighbours import Neighbours, Reach, Sharing, shared_places
from torchrrkf.steps.localization.regions import regions
from torchrrkf.steps.localization.stretches import Stretches, stretches_of
from torchrrkf.steps.localization.taper import GaspariCohn, Taper
from torchrrkf.steps.localization.tracks import Tracks, moving_neighbours
from torchrrkf.steps.localization.vicinity import (
    Table,
    Vicinity,
    follows_flow,
    half_widths,
    in_stretches,
    weighed_chunk,
)
from torchrrkf.systems.coordinates import Coordinates
from torchrrkf.systems.covariances import Diagonal
from torchrrkf.systems.draws import Draws
from torchrrkf.systems.modules import is_pure
from torchrrkf.systems.settings import Setting
from torchrrkf.systems.system import System
from torchrrkf.systems.time_varying import entries, entry


class Local(FactorAnalysis, Localized):
    """Analyses each place on its own, with the observations near it weighted by `localization`.

    A state without a place, such as a parameter, is analysed at every place, and gets the average
    of the results (Aksoy, Zhang and Nielsen-Gammon 2006), weighted by the variance that each
    removes. The log density is the product over observations of each one's density given the
    tapered ones before it (Vecchia 1988). Without a taper, both are exact.

    Args:
        localization: A taper, such as `GaspariCohn(half_width)`.
        coordinates: Of the states; by default the model's, or else those of the sensors' grid.
        observation_coordinates: By default the places of a grid's sensors, or of selected states.
        rotate: Whether to mix the members at random afterwards, keeping mean and covariance.
        stride: The weights are computed at every `stride`-th point of each axis, and interpolated
            multilinearly. A number, or one for each column of the coordinates.
        transform: The `EnsembleTransform` of each place. By default `Symmetric`.
    """

    backwards = False  # Whether the table of observations near each other counts from the last.
    _demands = Demands()
    _stride: int | tuple[int, ...] = 1
    _region: tuple[Columns, Coordinates] | None = None  # of a distributed filter
    _nodes: tuple[Tensor, Sharing] | None = None

    def __init__(
        self,
        localization: Taper,
        coordinates: Coordinates | None = None,
        observation_coordinates: Coordinates | None = None,
        rotate: bool = False,
        stride: int | Sequence[int] = 1,
        transform: EnsembleTransform | None = None,
    ) -> None:
        super().__init__()
        if not isinstance(localization, Taper):
            raise TypeError("localization must be a taper, such as GaspariCohn(half_width)")
        if not isinstance(observation_coordinates, Coordinates | None):
            raise TypeError("observation_coordinates must be Coordinates(points)")
        self.taper, self.transform = localization, local_transform(transform)
        self.rotate = rotate or self.transform.rotate
        self.coordinates, self.observation_coordinates = coordinates, observation_coordinates
        self._from_system, self._stride = coordinates is None, as_stride(stride)
        self._reach: Reach | None = None
        self._found: tuple[nn.Module, Reach, Vicinity] | None = None
        self._placed: tuple[object, Vicinity] | None = None

    def expect(self, demands: Demands) -> None:
        self._demands = demands

    def check(self, system: System) -> None:
        self.transform.check(system)
        given, self._found, self._reach = self.observation_coordinates, None, None
        self.coordinates = places.state_coordinates(
            system, None if self._from_system else self.coordinates
        )
        if self.taper.vertical_taper is not None and self.coordinates.vertical is None:
            raise ValueError(
                "the taper has a vertical half-width, but the coordinates have no vertical axis"
            )
        independent = all(
            isinstance(noise, Diagonal) for noise in entries(system.observation_noise)
        )
        if not independent or system.cross_covariance is not None:
            raise ValueError(
                "localization needs a diagonal observation_noise and no cross_covariance"
            )
        places.check_sensors(system, given)
        self._region = (
            None if self._demands.team is None else regions(self.coordinates, self._demands.team)
        )
        self._nodes = self._strided(self.coordinates, not system.prior.mean.is_meta)
        self.prepare(system, 0)
        if given is not None and not system.prior.mean.is_meta:
            places.warn_of_misplaced_sensors(
                system, self.coordinates, given.points, self.taper.reach
            )

    def _may_drift(self) -> bool:
        """Whether the reach can change without a new `check`. Reading it waits for the device."""
        taper = self.taper
        trained = list(taper.parameters()) or any(b.requires_grad for b in taper.buffers())
        return bool(trained) or not all(map(is_pure, taper.modules()))

    def prepare(self, system: System, step: int) -> Vicinity:
        operator, like = entry(system.observation, step), system.prior.mean
        vertical, found = self.taper.vertical_taper, self._found
        if like.is_meta:  # No values to search by: any table gives shapes.
            self._reach = found[1] if found else Reach(1.0, 1.0 if vertical else None)
        elif self._reach is None or self._may_drift():
            self._reach = Reach(self.taper.reach, vertical.reach if vertical else None)
        if not (found and found[0] is operator and found[1].covers(self._reach)):
            # A margin spares a new search each time a learned width grows.
            reach = self._reach.times(1.2 if list(self.taper.parameters()) else 1)
            found = self._found = (operator, reach, self._search(operator, reach))
            self._placed = None
        fused = local.available(like) and not follows_flow(self.taper)
        parts = list(self.taper.modules()) if fused else []
        known = fused and all(is_pure(part) and not has_hooks(part) for part in parts)
        # By value, since a tensor does not know of every write into its memory.
        values = [part.value.tolist() for part in parts if known and isinstance(part, Setting)]
        constant = known and not self._may_drift()
        key = (like.device, like.dtype, fused, known, constant and values)
        if self._placed is None or self._placed[0] != key:
            with torch.inference_mode(False):
                placed = found[2].to(like)._replace(fused=fused, widths=known and self._is_usual())
                self._placed = (key, placed.weighed(self.taper) if constant else placed)
        return self._placed[1]

    def columns(self, team: Team, size: int) -> Columns:
        assert self._region is not None
        return self._region[0]

    def matrix_width(self, rows: int, observations: int) -> int:
        return rows if self.rotate else self.transform.matrix_width(rows, observations)

    def unscored(self, prepared: Vicinity) -> Vicinity:
        return prepared._replace(scored=False)

    def _is_usual(self) -> bool:
        """Whether the taper is one `GaspariCohn` for all experiments, over distances of ours."""
        tapers = [each for each in (self.taper, self.taper.vertical_taper) if each is not None]
        single = all(isinstance(each, GaspariCohn) and not each.half_width.shape for each in tapers)
        return single and not has_own_distances(self.coordinates)

    @torch.inference_mode(False)
    def _search(self, operator: nn.Module, reach: Reach) -> Vicinity:
        coordinates, flowing = self.coordinates, follows_flow(self.taper)
        assert coordinates is not None
        sites = places.sensor_sites(operator, coordinates, self.observation_coordinates)
        search = moving_neighbours if sites.ndim == 3 else fixed_neighbours

        def unstrided() -> tuple[Neighbours | Tracks, Sharing | None]:
            own, split = self._region[1] if self._region else coordinates, reach.height is not None
            sharing = None if flowing else shared_places(own, split, coordinates)
            points = own.points[slice(None) if sharing is None else sharing.states[:, 0]]
            return search(coordinates, points, sites, reach, flowing), sharing

        if self._nodes is None:
            (around, sharing), each = unstrided(), None
        else:
            nodes, sharing = self._nodes
            around = search(coordinates, nodes, sites, reach, False)
            each = unstrided() if self._demands.nearby else None
        others = sites.flip(-2) if self.backwards else sites
        earlier = search(coordinates, None, others, reach, flowing)
        table, shared = each or (around, sharing if self._nodes is None else None)
        at = slice(None) if shared is None else (shared.positions // shared.states.shape[1]).numpy()
        own = around.lengths()
        lengths = (own, earlier.lengths(), (own if table is around else table.lengths())[at])
        found = Vicinity(around, earlier, sharing, coordinates.placeless, each, self._demands.team)
        return found._replace(stretches=Stretches(*map(stretches_of, lengths)))

    @torch.inference_mode(False)
    def _strided(self, coordinates: Coordinates, warning: bool) -> tuple[Tensor, Sharing] | None:
        stride, vertical = self._stride, self.taper.vertical_taper
        if stride == 1:
            return None
        if follows_flow(self.taper):
            raise ValueError(
                "a taper that follows the flow weighs each state on its own, so it takes no stride"
            )
        if self._region and coordinates.placeless:
            raise ValueError("a distributed filter that estimates parameters takes no stride")
        whole, coordinates = coordinates, self._region[1] if self._region else coordinates
        nodes = strided_places(coordinates, stride, vertical is not None, whole)
        if warning:
            reach = Reach(self.taper.reach, vertical.reach if vertical else None)
            warn_of_wide_stride(coordinates, *nodes, reach)
        return nodes

    def nearby(
        self, prepared: Vicinity, seen: Innovations, step: Tensor, size: int, each: int
    ) -> Iterator[Nearby]:
        around, sharing = prepared.unstrided or (prepared.places, prepared.sharing)
        for span, table in in_stretches(
            around, prepared.stretches.states, range(size - prepared.placeless)
        ):
            for states in chunks(span.start, span.stop, each + table.shape[1]):
                own = sharing.positions[states] // sharing.states.shape[1] if sharing else states
                yield in_order(states, *self._tapers(prepared, table, own, step), seen)
        yield from everywhere(size - prepared.placeless, size, seen, each)

    def _tapers(
        self, prepared: Vicinity, table: Table, chunk: Any, step: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The observations of a slice or of a list of places, and their taper."""
        widths = None
        if prepared.widths and isinstance(table, Tracks):
            widths = half_widths(self.taper, table.sites)
            widths = None if widths.requires_grad else widths
        indices, roots = weighed_chunk(self.taper, table, chunk, step, widths)
        return indices, roots.square()

    def sensor_pairs(self, prepared: Vicinity, step: Tensor) -> tuple[Tensor, Tensor]:
        """Each sensor's neighbours (p, k) among those before it, and their taper (..., p, k)."""
        (count, width), whole = prepared.sites.shape, None
        stretches = prepared.stretches.sites if isinstance(prepared.sites, Tracks) else ()
        for span, table in in_stretches(prepared.sites, stretches, range(count)):
            own = slice(span.start, span.stop)
            parts = self._tapers(prepared, table, own, step)
            if len(span) == count:
                return parts
            whole = whole or [part.new_zeros(*part.shape[:-2], count, width) for part in parts]
            for rows, part in zip(whole, parts, strict=True):
                rows[..., own, : part.shape[-1]] = part
        assert whole is not None
        return whole[0], whole[1]

    def between_sensors(self, prepared: Vicinity, step: Tensor) -> Tensor:
        """The taper (..., p, p) of each pair."""
        (indices, weights), count = self.sensor_pairs(prepared, step), prepared.sites.shape[0]
        half = weights.new_zeros(*weights.shape[:-1], count)
        half = half.scatter_add(-1, indices.expand_as(weights), weights)
        whole = half + half.mT + linalg.identity(count, half)
        return whole.flip(-2, -1) if self.backwards else whole

    def on_moments(
        self, belief: Belief, seen: Innovations, prepared: Vicinity, draws: Draws
    ) -> Analysed:
        prepared.require(seen.rows.shape[-1])
        size = belief.factor.shape[-1]
        problem = LocalProblem(belief.joined(), size, seen, self.taper, prepared, draws.step)
        analysis = LocalAnalysis(problem)
        moved = analysis.update(self.transform, partial(observation_draws, seen.rows, draws))
        result = belief.from_columns(moved.shift, moved.factor)
        if self.rotate:
            result = result.mixed(random_rotation(belief.rows, draws, moved.shift))
        if self._demands.team and prepared.placeless:
            informed = self._demands.team.sum(moved.reached[..., -1:].long())
            moved.reached[..., -prepared.placeless :] = informed > 0
        if not prepared.scored:
            return Analysed(result, moved.shift.new_zeros(()), moved.reached)
        if not prepared.scoring:  # There are more processes than observations.
            predicted = seen.innovation.new_zeros(*moved.shift.shape[:-1], 0, 2)
        else:
            predicted = analysis.predictions()
        error, variance = predicted.unbind(-1)
        density = (error.square() / variance + variance.log()).sum(-1) / -2
        return Analysed(
            result,
            self._demands.team.sum(density) if self._demands.team else density,
            moved.reached,
        )
