"""The local analysis by the kernels of `linalg/local.py`: on a CPU, where no gradient is wanted."""

from collections.abc import Iterator
from itertools import pairwise

import torch
from torch import Tensor

from torchrrkf import linalg
from torchrrkf.linalg import local
from torchrrkf.runtime import large
from torchrrkf.steps.analysis.local.plain import LocalProblem, Moved, Pooled, by_column, by_state
from torchrrkf.steps.localization.stretches import Stretch
from torchrrkf.steps.localization.tracks import Tracks
from torchrrkf.steps.localization.vicinity import (
    Table,
    Weighed,
    half_widths,
    in_stretches,
    weighed_chunk,
)

_CHUNK = 2**19  # Numbers that are worked out for one chunk of places.


class Fused:
    """One analysis's data as the kernels take them, with the batch as one axis."""

    def __init__(self, problem: LocalProblem) -> None:
        factor, size, seen, taper, prepared, step = problem
        self.taper, self.prepared, self.step, self.seen = taper, prepared, step, seen
        self.factor, self.size = factor, size
        # One place's weights tell the taper's batch axes, and whether it is being trained.
        self.widths = None
        if prepared.widths and any(isinstance(table, Tracks) for table in prepared[:2]):
            self.widths = half_widths(taper, factor)
            self.sample = self.widths.unsqueeze(0)
        else:
            self.sample = weighed_chunk(taper, prepared.sites, slice(1), step).weights
        self.given = (self.factor, seen.innovation, seen.rows, self.sample)
        shapes = [part.shape[:-2] for part in self.given]
        self.batch = shapes[0]
        if any(shape and shape != self.batch for shape in shapes):
            self.batch = torch.broadcast_shapes(*shapes)

    def applies(self) -> bool:
        members = self.factor.shape[-2]
        return (
            not (torch.is_grad_enabled() and any(part.requires_grad for part in self.given))
            and all(part.dtype == self.factor.dtype for part in self.given)
            and self.seen.rows.shape[-2] == members
            and min(members, self.prepared.places.shape[1]) <= local.LARGEST
        )

    def whitened(self, stacked: Tensor | None) -> tuple[Tensor, Tensor | None]:
        """`whitened` and `present` of the kernels."""
        innovation, rows, present = self.seen[:3]
        if stacked is None:
            stacked = linalg.stack_columns(innovation.mT, rows.mT)
        return self._flat(stacked, 2), None if present is None else self._flat(present, 1)

    def update(self, whitened: tuple[Tensor, Tensor | None]) -> Moved:
        around, _, sharing, placeless = self.prepared[:4]
        factor, size = self._flat(self.factor, 2), self.size
        (items, members, width), placed = factor.shape, size - placeless
        states, shares = (None, None) if sharing is None else (sharing.states, sharing.shares)
        moved, shift = large.empty(factor.shape, factor), factor.new_zeros(items, width)
        if shares is not None:
            moved.copy_(factor)
        reached = factor.new_zeros(items, size, dtype=torch.bool)
        pooled = (
            Pooled(by_column(factor, size)[:, placed:], self.prepared.team) if placeless else None
        )
        common = None if pooled is None else pooled.before[:, 0]
        each = 0 if common is None else items * common.shape[1] * (1 + members)
        for first, indices, weights in self._tables(
            around,
            self.prepared.stretches.places,
            each,
            (0, *(sharing.breaks if sharing else ()), around.shape[0]),
        ):
            own = None
            if common is not None:
                own = factor.new_empty(items, len(indices), common.shape[1], 1 + members)
            table, results = (indices, weights, first), (moved, shift, reached)
            local.update_places(*whitened, *table, states, shares, factor, *results, common, own)
            if pooled is not None and own is not None:
                pooled.add(own[..., 0], own[..., 1:])
        if pooled is not None:
            for whole, part in zip((shift[:, None], moved), pooled.average(), strict=True):
                whole.unflatten(-1, (-1, size))[..., placed:] = by_state(part, width // size)
            reached[:, placed:] = reached.any(-1, keepdim=True)
        batch = self.batch
        return Moved(*(part.view(*batch, *part.shape[1:]) for part in (shift, moved, reached)))

    def predictions(self, whitened: tuple[Tensor, Tensor | None]) -> Tensor:
        """As `LocalAnalysis.predictions`."""
        parts, span = [], self.prepared.scoring
        for first, indices, weights in self._tables(
            self.prepared.sites, self.prepared.stretches.sites, 0, (span.start, span.stop)
        ):
            parts.append(weights.new_empty(len(whitened[0]), len(indices), 2))
            local.predict_sensors(*whitened, indices, weights, first, parts[-1])
        return (torch.cat(parts, 1) if len(parts) > 1 else parts[0]).view(*self.batch, -1, 2)

    def _flat(self, tensor: Tensor, axes: int) -> Tensor:
        own = tensor.shape[tensor.ndim - axes :]
        return tensor.expand(*self.batch, *own).reshape(-1, *own).contiguous()

    def _tables(
        self, around: Table, own: tuple[Stretch, ...], each: int, ends: tuple[int, ...]
    ) -> Iterator[tuple[int, Tensor, Tensor]]:
        """Chunks of places that need `each` numbers each: the first, and their `Weighed`."""
        tapers = (
            self.batch.numel() if self.sample.ndim > 2 else int(not isinstance(around, Weighed))
        )
        own = () if isinstance(around, Weighed) else own  # The kernel skips its padding quickly.
        parts = [
            part for pair in pairwise(ends) for part in in_stretches(around, own, range(*pair))
        ]
        for span, table in parts:
            numbers = each + tapers * table.shape[1]
            length = max(64, _CHUNK // numbers) if numbers else table.shape[0]
            for first in span[::length]:
                chunk = slice(first, min(span.stop, first + length))
                indices, weights = weighed_chunk(self.taper, table, chunk, self.step, self.widths)
                yield first, indices, self._flat(weights, 2) if weights.ndim > 2 else weights[None]
