"""The local analysis in PyTorch, by chunks of places: for gradients, any device and transform."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from torchrrkf import linalg
from torchrrkf.linalg.local import prediction
from torchrrkf.runtime.team import Team
from torchrrkf.steps.analysis.deterministic import Symmetric
from torchrrkf.steps.analysis.transform import EnsembleSpace, EnsembleTransform
from torchrrkf.steps.belief import Innovations
from torchrrkf.steps.localization.neighbours import Neighbours, Sharing
from torchrrkf.steps.localization.taper import Neighbourhood, Taper
from torchrrkf.steps.localization.vicinity import Table, Vicinity, in_stretches, root_weights

_CHUNK = 2**22  # Numbers in the local ensembles of one chunk of places.


class LocalProblem(NamedTuple):
    """An ensemble, its observations, and which of them count at each place."""

    factor: Tensor  # (*batch, members, times × size)
    size: int  # the number of states
    seen: Innovations
    taper: Taper
    prepared: Vicinity
    step: Tensor


class Tapered(NamedTuple):
    """The data as a chunk of places sees it."""

    chunk: slice
    rows: Tensor  # (*batch, places, members, k)
    innovation: Tensor  # (*batch, places, 1, k)
    present: Tensor  # (..., places, k): which observations have weight
    indices: Tensor  # (places, k)
    weights: Tensor  # (..., places, k): the root of the taper


class Moved(NamedTuple):
    """The analysis of a factor's columns."""

    shift: Tensor  # (*batch, times × n)
    factor: Tensor  # (*batch, members, times × n)
    reached: Tensor  # (..., n)


def is_symmetric(transform: EnsembleTransform) -> bool:
    """Whether it is the one that the CPU's kernels compute."""
    return isinstance(transform, Symmetric) and not transform.has_own_weights()


def update(
    problem: LocalProblem, transform: EnsembleTransform, draw: Callable[[], Tensor]
) -> Moved:
    """As `LocalAnalysis.update`."""
    factor, size, seen, taper, prepared, step = problem
    drawn: list[Tensor] = []

    def perturbations(near: Tapered) -> Tensor:
        if not drawn:
            drawn.append(draw().mT)
        own = _gathered(drawn[0], -2, near.indices)
        return (own * (near.weights * near.present).unsqueeze(-1)).mT

    around, _, sharing, placeless = prepared[:4]
    members, columns = factor.shape[-2], by_column(factor, size)
    times, pooled = columns.shape[-2], Pooled(columns[..., size - placeless :, :, :], prepared.team)
    count = times * (1 if sharing is None else sharing.states.shape[1])
    columns, anomalies = columns[..., : size - placeless, :, :], factor[..., : size - placeless].mT
    thin = transform.has_thin_kernel() and linalg.suits_thin(members, around.shape[1])
    side = (
        min(members, around.shape[1])
        if is_symmetric(transform) or (thin and not seen.stiff)
        else members
    )
    each, shifts, factors, reached = side**2 + (count - 1) * members, [], [], []
    tables = in_stretches(around, prepared.stretches.places, range(around.shape[0]))
    for near in _tapered(taper, tables, anomalies, seen, each, step, prepared.room):
        if sharing is None:
            own = columns[..., near.chunk, :, :]
        else:
            own = _gathered(columns, -3, sharing.states[near.chunk]).flatten(-3, -2)
        if placeless:
            own = linalg.stack_rows(own, pooled.before)
        noise = partial(perturbations, near)
        data = EnsembleSpace(near.innovation, near.rows, near.present, noise, seen.stiff)
        shift, moved = transform.on_columns(data, own)
        if placeless:
            pooled.add(shift[..., count:], moved[..., count:, :] - pooled.before)
        shifts.append(by_state(shift[..., :count, None], times))
        factors.append(by_state(moved[..., :count, :], times))
        reached.append(near.present.any(-1).repeat_interleave(count // times, -1))
    parts = [torch.cat(part, -1) for part in (shifts, factors, reached)]
    if sharing is not None:
        parts = _unshared(sharing, parts, columns.transpose(-3, -1))
    if placeless:
        informed = parts[2].any(-1, keepdim=True).repeat_interleave(placeless, -1)
        others = (*(by_state(part, times) for part in pooled.average()), informed)
        parts = [torch.cat(pair, -1) for pair in zip(parts, others, strict=True)]
    return Moved(parts[0].flatten(-3), parts[1].flatten(-2), parts[2])


def predictions(problem: LocalProblem) -> Tensor:
    """As `LocalAnalysis.predictions`."""
    seen, taper, prepared, step = problem[2:]
    own, whitened = seen.rows.mT, linalg.stack_rows(seen.innovation, seen.rows).mT
    members, width = own.shape[-1], prepared.sites.shape[1]
    side = width if linalg.suits_thin(members, width) and not seen.stiff else members
    tables = in_stretches(prepared.sites, prepared.stretches.sites, prepared.scoring)
    parts = [
        prediction(near.innovation, near.rows, whitened[..., near.chunk, :], seen.stiff)
        for near in _tapered(taper, tables, own, seen, side**2, step)
    ]
    return torch.cat(parts, -2)


def _tapered(
    taper: Taper,
    tables: list[tuple[range, Table]],
    own: Tensor,
    seen: Innovations,
    each: int,
    step: Tensor,
    room: int | None = None,
) -> Iterator[Tapered]:
    """`own` (*batch, places, members) is the factor there, for a taper that reads it."""
    observed, members = seen.rows.mT, seen.rows.shape[-2]
    observed = observed if observed.stride(-1) == 1 else observed.contiguous()
    parts = []
    for part, table in tables:
        per_place = seen.innovation[..., 0, 0].numel() * (members * table.shape[1] + each)
        length = max(1, (room or _CHUNK) // per_place)
        parts += [(slice(k, min(part.stop, k + length)), table) for k in part[::length]]
    for chunk, table in parts:
        found = table.of(chunk, step)
        rows = _gathered(observed, -2, found.indices)
        innovation, near = _gathered(seen.innovation[..., 0, :], -1, found.indices), None
        if isinstance(found, Neighbours) and found.offsets is not None:
            anomalies = own[..., chunk, :]
            near = Neighbourhood(found.distances, anomalies, rows, innovation, found.offsets)
        weights = root_weights(taper, found, near)
        informed = weights > 0
        if seen.present is not None:
            informed = informed & _gathered(seen.present, -1, found.indices)
        rows, innovation = rows * weights[..., None], innovation * weights
        innovation = innovation[..., None, :]
        yield Tapered(chunk, rows.mT, innovation, informed, found.indices, weights)


def _unshared(sharing: Sharing, parts: list[Tensor], before: Tensor) -> list[Tensor]:
    """From the results for each place's list of states to those of the states."""
    shift, factor, informed = parts
    if sharing.shares is None:
        return [part.index_select(-1, sharing.positions) for part in (shift, factor, informed)]
    shares = sharing.shares.flatten()

    corners, last = sharing.positions.mT, len(shares) - 1
    needed, corners = corners <= last, corners.clamp(max=last)
    shares = _gathered(shares, -1, corners) * needed
    shift, factor = ((_gathered(part, -1, corners) * shares).sum(-2) for part in (shift, factor))
    informed = (_gathered(informed, -1, corners) & needed).any(-2)
    return [shift, factor.where(informed[..., None, None, :], before), informed]


def _gathered(values: Tensor, axis: int, indices: Tensor) -> Tensor:
    return values.index_select(axis, indices.flatten()).unflatten(axis, indices.shape)


def by_column(factor: Tensor, size: int) -> Tensor:
    """As (..., state, time, member): a smoother's past states share their place's transform."""
    return factor.unflatten(-1, (-1, size)).transpose(-3, -1)


def by_state(columns: Tensor, times: int) -> Tensor:
    """From (..., place, state and time, member) to (..., member, time, state)."""
    return columns.unflatten(-2, (-1, times)).flatten(-4, -3).transpose(-3, -1)


class Pooled:
    """Averages the local analyses of the states that have no place."""

    def __init__(self, columns: Tensor, team: Team | None) -> None:
        self.before, self.team = columns.flatten(-3, -2).unsqueeze(-3), team
        self.weight = self.shift = self.change = columns.new_zeros(())

    def add(self, shift: Tensor, change: Tensor) -> None:
        weights = (-change * (change + 2 * self.before)).sum(-1, keepdim=True).clamp(min=0)
        self.weight = self.weight + weights.sum(-3, keepdim=True)
        self.shift = self.shift + (weights * shift.unsqueeze(-1)).sum(-3, keepdim=True)
        self.change = self.change + (weights * change).sum(-3, keepdim=True)

    def average(self) -> tuple[Tensor, Tensor]:
        sums = (self.weight, self.shift, self.change)
        weight, *weighted = map(self.team.sum, sums) if self.team else sums
        shift, change = (linalg.divide_or_zero(each, weight) for each in weighted)
        return shift, self.before + change
