"""What a local analysis works out before its cycles: places, their observations, and weights."""

from __future__ import annotations

from typing import NamedTuple, TypeAlias

import torch
from torch import Tensor

from torchrrkf import linalg
from torchrrkf.runtime.team import Team, even_parts
from torchrrkf.steps.localization.nearby import chunks
from torchrrkf.steps.localization.neighbours import Neighbours, Sharing
from torchrrkf.steps.localization.stretches import Stretch, Stretches
from torchrrkf.steps.localization.taper import Neighbourhood, Taper
from torchrrkf.steps.localization.tracks import Tracks
from torchrrkf.systems.modules import is_pure


class Weighed(NamedTuple):
    """`Neighbours` under a taper that does not change."""

    indices: Tensor
    weights: Tensor  # (..., places, k): the root of the taper

    @property
    def shape(self) -> tuple[int, int]:
        return self.indices.shape[0], self.indices.shape[1]

    def narrowed(self, width: int) -> Weighed:
        return Weighed(self.indices[:, :width], self.weights[..., :width])

    def of(self, chunk: slice, step: Tensor) -> Weighed:
        return Weighed(self.indices[chunk], self.weights[..., chunk, :])

    def to(self, like: Tensor) -> Weighed:
        return Weighed(self.indices.to(like.device), self.weights.to(like))


Table: TypeAlias = Neighbours | Tracks | Weighed


class Vicinity(NamedTuple):
    """The observations near each place, and near each observation."""

    places: Table
    sites: Table
    sharing: Sharing | None  # None if each state is a place
    placeless: int
    unstrided: tuple[Table, Sharing | None] | None = None  # for a part that asks state by state
    team: Team | None = None  # of a distributed filter, whose `places` are this process's
    fused: bool = False  # whether the CPU's kernels can take it
    widths: bool = False  # whether they can also work out the taper from its half-widths
    scored: bool = True  # whether anybody can read the density
    room: int | None = None  # the numbers in a chunk of the plain path, if not the usual ones
    stretches: Stretches = Stretches()

    @property
    def scoring(self) -> range:
        """The observations whose density this process works out."""
        count, team = self.sites.shape[0], self.team
        return range(count)[team.own(even_parts(count, team.count)) if team else slice(None)]

    def to(self, like: Tensor) -> Vicinity:
        def placed(table: Table, sharing: Sharing | None) -> tuple[Table, Sharing | None]:
            return table.to(like), sharing and sharing.to(like)

        places, sharing = placed(self.places, self.sharing)
        unstrided = self.unstrided and placed(*self.unstrided)
        return self._replace(
            places=places, sites=self.sites.to(like), sharing=sharing, unstrided=unstrided
        )

    def weighed(self, taper: Taper) -> Vicinity:
        return self._replace(places=_weighed(taper, self.places), sites=_weighed(taper, self.sites))

    def require(self, count: int) -> None:
        if self.sites.shape[0] != count:
            raise ValueError(
                f"observation_coordinates has {self.sites.shape[0]} points for {count} observations"
            )


def in_stretches(table: Table, own: tuple[Stretch, ...], span: range) -> list[tuple[range, Table]]:
    """The parts of `span` in each of the stretches, with the table no wider than they need."""
    if not own:
        return [(span, table)]
    parts = [(range(max(span.start, a), min(span.stop, b)), width) for a, b, width in own]
    return [(part, table.narrowed(width)) for part, width in parts if len(part)]


def follows_flow(taper: Taper) -> bool:
    return type(taper).weigh is not Taper.weigh


def root_weights(
    taper: Taper, found: Neighbours | Weighed, near: Neighbourhood | None = None
) -> Tensor:
    """The root of the taper, (..., places, k). `near` is for one that follows the flow."""
    if isinstance(found, Weighed):
        return found.weights

    def lent(tensor: Tensor) -> Tensor:
        return tensor if is_pure(taper) else tensor.clone()

    if near is None:
        weights = taper(lent(found.distances))
    else:
        weights = taper.weigh(Neighbourhood(*map(lent, near)))
    if found.heights is not None and (vertical := taper.vertical_taper) is not None:
        weights = weights * vertical(found.heights)
    return linalg.sqrt_or_zero(weights * found.valid)


def half_widths(taper: Taper, like: Tensor) -> Tensor:
    """The horizontal and the vertical one of a `GaspariCohn`."""
    tapers = (taper, taper.vertical_taper or taper)
    return torch.stack([each.half_width(like) for each in tapers])  # type: ignore[operator]


def weighed_chunk(
    taper: Taper, table: Table, chunk: slice, step: Tensor, widths: Tensor | None = None
) -> Weighed:
    """With the taper's `half_widths`, the CPU's kernel weighs lists of candidates."""
    if widths is not None and isinstance(table, Tracks):
        return Weighed(*table.tapered(chunk, step, widths))
    found = table.of(chunk, step)
    return Weighed(found.indices, root_weights(taper, found))


def _weighed(taper: Taper, table: Table) -> Table:
    if not isinstance(table, Neighbours):
        return table
    (count, width), step = table.shape, table.indices.new_zeros(())
    one = root_weights(taper, table.of(slice(1), step))
    if one.numel() > width and one.numel() * count > 2**24:  # A sweep would multiply a large table.
        return table
    weights = one.new_empty(*one.shape[:-2], count, width)
    for chunk in chunks(0, count, 8 * one.numel()):
        weights[..., chunk, :] = weighed_chunk(taper, table, chunk, step).weights
    return Weighed(table.indices, weights)
