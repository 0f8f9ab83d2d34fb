"""Taking in sensors one after another (Anderson 2001, 2003), in the units of `updates.py`.

With a taper, each state and each sensor has its *ensemble*: its k anomalies, and then its mean. A
sensor adds its *increment* to one, times the taper and the covariance of the two.
"""

import torch
from torch import Tensor

from torchrrkf.linalg import native
from torchrrkf.linalg.basics import identity, stack_rows
from torchrrkf.linalg.loops import opaque_loop
from torchrrkf.linalg.products import product
from torchrrkf.linalg.triangular import cholesky_rows, log_det, triangular_inverse
from torchrrkf.linalg.updates import ThinTransform
from torchrrkf.runtime.native.operands import Read, Write

_AT_ONCE = 64  # sensors
_GATHERED = 2**22  # numbers at a time
_ROUND_OFF = 16  # What is left of a sensor within so many roundings counts as zero.

_SENSORS_IN_TURN = native.declare(
    "serial",
    "sensors_in_turn",
    ensembles=Read("*items count size"),
    later=Read("count reach", (torch.int64,)),
    weights=Read("*tapers count reach"),
    result=Write("*items count size"),
    passes="items, count, size, reach, count * reach * (tapers > 1)",
    requires=["tapers in (1, items)", "size > 0"],
)
_STATES_IN_TURN = native.declare(
    "serial",
    "states_in_turn",
    ensembles=Read("*items states times size"),
    turns=Read("*items count size"),
    sensors=Read("states reach", (torch.int64,)),
    weights=Read("*tapers states reach"),
    result=Write("*items states times size"),
    passes="items, states, times, size, count, reach, states * reach * (tapers > 1)",
    requires=["tapers in (1, items)", "size > 0", "count or not reach"],
)


def serial_update(target: Tensor, rows: Tensor, stiff: bool = False) -> tuple[Tensor, Tensor]:
    """The transform and density of scalar updates in the sensors' order, without a taper.

    A run of them is one update by the triangular root of Andrews (1968), which needs no loop.
    """
    root, density = identity(rows.shape[-2], rows), rows.new_zeros(())
    weights, length = torch.zeros_like(root[:1]), 1 if stiff else _AT_ONCE
    for start in range(0, rows.shape[-1], length):
        own, error = rows[..., start : start + length], target[..., start : start + length]
        if start:
            before, own, error = own, product(root, own), error - product(weights, own)
            if stiff:
                own = own * _exceeds_round_off(own, before, -2)
        white, gains, taken, score = _one_run(error, own)
        gains = product(gains, root) if start else gains
        weights = weights + product(white, gains)
        root, density = root - product(taken, gains), density + score
    return stack_rows(weights, root), density


def thin_serial_update(target: Tensor, rows: Tensor) -> tuple[ThinTransform, Tensor]:
    """`serial_update`, for few observations, which are then one run."""
    white, gains, taken, density = _one_run(target, rows)
    return ThinTransform.of(product(white, gains), taken.mT, gains), density


def _one_run(target: Tensor, rows: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """With the density. The weights are white @ gains, and the root is I − taken @ gains."""
    unit = identity(rows.shape[-1], rows)
    upper = cholesky_rows(stack_rows(rows, unit))
    inverse = triangular_inverse(upper)
    white, gains = product(target, inverse), product(rows, inverse).mT
    density = -log_det(upper) - white.square().sum((-2, -1)) / 2
    return white, gains, product(rows, triangular_inverse(upper + unit)), density


def paired_dots(vectors: Tensor, others: Tensor, table: Tensor) -> Tensor:
    """The products (..., n, m) of `vectors` (..., n, k) and the `others` (..., p, k) in `table`."""
    if 4 * table.shape[-1] >= others.shape[-2]:
        dots = product(vectors, others.mT)
        return dots.gather(-1, table.expand(*dots.shape[:-2], -1, -1))
    length = max(1, _GATHERED // (others[..., 0, :].numel() * table.shape[-1]))
    others, parts = others.contiguous(), []
    for own, chosen in zip(vectors.split(length, -2), table.split(length), strict=True):
        rows = others.index_select(-2, chosen.flatten()).unflatten(-2, chosen.shape)
        parts.append(product(own.unsqueeze(-2), rows.mT).squeeze(-2))
    return torch.cat(parts, -2)


def _exceeds_round_off(left: Tensor, whole: Tensor, axis: int) -> Tensor:
    sizes = [part.detach().abs().amax(axis, keepdim=True) for part in (left, whole)]
    return sizes[0] > _ROUND_OFF * torch.finfo(left.dtype).eps * sizes[1]


def sensors_in_turn(ensembles: Tensor, later: Tensor, weights: Tensor, stiff: bool) -> Tensor:
    """Each sensor's ensemble (..., p, k + 1) when its turn comes. Its mean is less the data.

    `later` (p, m) lists the sensors after each that it reaches, with `weights` (..., p, m).
    """
    if stiff:
        return _sensors_in_turn(ensembles, later, weights, stiff)
    return _hidden_sensors(ensembles, later, weights)


def in_other_order(later: Tensor, weights: Tensor, ranks: Tensor) -> tuple[Tensor, Tensor]:
    """`later` and its `weights`, for sensors numbered by their `ranks`. It reads values."""
    count = len(later)
    own, slots = (weights.detach() > 0).reshape(-1, *later.shape).any(0).nonzero().unbind(-1)
    pair = ranks[own], ranks[later[own, slots]]
    first, order = torch.minimum(*pair).sort(stable=True)
    places = torch.arange(len(first), device=first.device) - torch.searchsorted(first, first)
    width = 1 + int(places.max()) if len(places) else 1
    table = later.new_full((count, width), count - 1)
    table[first, places] = torch.maximum(*pair)[order]
    tapers = weights.new_zeros(*weights.shape[:-1], width)
    tapers[..., first, places] = weights[..., own[order], slots[order]]
    return table, tapers


def _sensors_in_turn(
    ensembles: Tensor, later: Tensor, weights: Tensor, stiff: bool = False
) -> Tensor:
    given, ensembles, turns = ensembles, ensembles.clone(memory_format=torch.contiguous_format), []
    for sensor, (others, taper) in enumerate(zip(later, weights.unbind(-2), strict=True)):
        own = ensembles[..., sensor : sensor + 1, :].clone()
        if stiff:
            kept = _exceeds_round_off(own[..., :-1], given[..., sensor : sensor + 1, :-1], -1)
            own = torch.cat([own[..., :-1] * kept, own[..., -1:]], -1)
        turns.append(own)
        shared = torch.linalg.vecdot(ensembles.index_select(-2, others)[..., :-1], own[..., :-1])
        ensembles.index_add_(-2, others, (shared * taper).unsqueeze(-1) * _increments(own))
    return torch.cat(turns, -2)


def _increments(turns: Tensor) -> Tensor:
    """The increments (..., p, k + 1) of sensors whose ensembles, each at its turn, are `turns`."""
    anomalies = turns[..., :-1]
    variance = -1 - anomalies.square().sum(-1, keepdim=True)
    return torch.cat([anomalies / (variance - (-variance).sqrt()), turns[..., -1:] / variance], -1)


def _states_in_turn(ensembles: Tensor, turns: Tensor, sensors: Tensor, weights: Tensor) -> Tensor:
    """The `ensembles` (..., n, times, k + 1) after the `sensors` (n, m) of each, in that order."""
    increments = _increments(turns).unsqueeze(-2)
    anomalies = torch.nn.functional.pad(turns[..., :-1], (0, 1)).unsqueeze(-2)
    for sensor, taper in zip(sensors.mT.contiguous(), weights.unbind(-1), strict=True):
        shared = (
            torch.linalg.vecdot(ensembles, anomalies.index_select(-3, sensor)) * taper[..., None]
        )
        ensembles = torch.addcmul(
            ensembles, shared.unsqueeze(-1), increments.index_select(-3, sensor)
        )
    return ensembles.contiguous()


def _for_kernel(weights: Tensor, batch: torch.Size) -> Tensor:
    """The `weights` (..., a, b), once for all experiments or else for each."""
    shared = weights.shape[:-2].numel() == 1
    return (weights if shared else weights.expand(*batch, -1, -1)).contiguous()


def _fast_sensors(ensembles: Tensor, later: Tensor, weights: Tensor) -> Tensor:
    if not native.serves(ensembles, "serial"):
        return _sensors_in_turn(ensembles, later, weights)
    weights = _for_kernel(weights.to(ensembles.dtype), ensembles.shape[:-2])
    result = ensembles.new_empty(ensembles.shape)
    _SENSORS_IN_TURN(ensembles.contiguous(), later.long().contiguous(), weights, result)
    return result


def _fast_states(ensembles: Tensor, turns: Tensor, sensors: Tensor, weights: Tensor) -> Tensor:
    if not native.serves(ensembles, "serial"):
        return _states_in_turn(ensembles, turns, sensors, weights)
    batch, result = ensembles.shape[:-3], ensembles.new_empty(ensembles.shape)
    weights = _for_kernel(weights.to(ensembles.dtype), batch)
    turns = turns.to(ensembles.dtype).expand(*batch, -1, -1).contiguous()
    _STATES_IN_TURN(ensembles.contiguous(), turns, sensors.long().contiguous(), weights, result)
    return result


_hidden_sensors = opaque_loop(_sensors_in_turn, _fast_sensors)
states_in_turn = opaque_loop(_states_in_turn, _fast_states)
