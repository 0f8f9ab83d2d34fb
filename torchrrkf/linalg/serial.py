"""Taking in sensors one after another (Anderson 2001, 2003), in the units of `updates.py`.

With a taper, each state and each sensor is a *line*: its k anomalies, and then its mean. A sensor
adds its *move* to a line, times the taper and the covariance of the two.
"""

import torch
from torch import Tensor

from torchrrkf.linalg import native
from torchrrkf.linalg.basics import identity, stack_rows
from torchrrkf.linalg.loops import opaque_loop
from torchrrkf.linalg.products import product
from torchrrkf.linalg.triangular import cholesky_rows, log_det, triangular_inverse

_AT_ONCE = 64  # sensors
_GATHERED = 2**22  # numbers at a time
_ROUND_OFF = 16  # What is left of a sensor within so many roundings is no news.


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
                own = own * _is_news(own, before, -2)
        unit = identity(own.shape[-1], own)
        upper = cholesky_rows(stack_rows(own, unit))
        inverse = triangular_inverse(upper)
        white, gains = product(error, inverse), product(own, inverse).mT
        gains = product(gains, root) if start else gains
        weights = weights + product(white, gains)
        root = root - product(product(own, triangular_inverse(upper + unit)), gains)
        density = density - log_det(upper) - white.square().sum((-2, -1)) / 2
    return stack_rows(weights, root), density


def paired_dots(lines: Tensor, others: Tensor, table: Tensor) -> Tensor:
    """The products (..., n, m) of `lines` (..., n, k) with the `others` (..., p, k) in `table`."""
    if 4 * table.shape[-1] >= others.shape[-2]:
        dots = product(lines, others.mT)
        return dots.gather(-1, table.expand(*dots.shape[:-2], -1, -1))
    length = max(1, _GATHERED // (others[..., 0, :].numel() * table.shape[-1]))
    others, parts = others.contiguous(), []
    for own, chosen in zip(lines.split(length, -2), table.split(length), strict=True):
        rows = others.index_select(-2, chosen.flatten()).unflatten(-2, chosen.shape)
        parts.append(product(own.unsqueeze(-2), rows.mT).squeeze(-2))
    return torch.cat(parts, -2)


def _is_news(left: Tensor, whole: Tensor, axis: int) -> Tensor:
    sizes = [part.detach().abs().amax(axis, keepdim=True) for part in (left, whole)]
    return sizes[0] > _ROUND_OFF * torch.finfo(left.dtype).eps * sizes[1]


def sensors_in_turn(lines: Tensor, later: Tensor, weights: Tensor, stiff: bool) -> Tensor:
    """Each sensor's line (..., p, k + 1) as it is when its turn comes; its mean is less the data.

    `later` (p, m) lists the sensors after each that it reaches, with `weights` (..., p, m).
    """
    if stiff:
        return _sensors_in_turn(lines, later, weights, stiff)
    return _hidden_sensors(lines, later, weights)


def _sensors_in_turn(lines: Tensor, later: Tensor, weights: Tensor, stiff: bool = False) -> Tensor:
    given, lines, turns = lines, lines.clone(memory_format=torch.contiguous_format), []
    for sensor, (others, taper) in enumerate(zip(later, weights.unbind(-2), strict=True)):
        own = lines[..., sensor : sensor + 1, :].clone()
        if stiff:
            news = _is_news(own[..., :-1], given[..., sensor : sensor + 1, :-1], -1)
            own = torch.cat([own[..., :-1] * news, own[..., -1:]], -1)
        turns.append(own)
        shared = torch.linalg.vecdot(lines.index_select(-2, others)[..., :-1], own[..., :-1])
        lines.index_add_(-2, others, (shared * taper).unsqueeze(-1) * moves_of(own))
    return torch.cat(turns, -2)


def moves_of(turns: Tensor) -> Tensor:
    """The moves (..., p, k + 1) of sensors whose lines, each at its turn, are `turns`."""
    anomalies = turns[..., :-1]
    variance = -1 - anomalies.square().sum(-1, keepdim=True)
    return torch.cat([anomalies / (variance - (-variance).sqrt()), turns[..., -1:] / variance], -1)


def _states_in_turn(lines: Tensor, turns: Tensor, sensors: Tensor, weights: Tensor) -> Tensor:
    """The `lines` (..., n, times, k + 1) after the `sensors` (n, m) of each, in that order."""
    moves = moves_of(turns).unsqueeze(-2)
    anomalies = torch.nn.functional.pad(turns[..., :-1], (0, 1)).unsqueeze(-2)
    for sensor, taper in zip(sensors.mT.contiguous(), weights.unbind(-1), strict=True):
        shared = torch.linalg.vecdot(lines, anomalies.index_select(-3, sensor)) * taper[..., None]
        lines = torch.addcmul(lines, shared.unsqueeze(-1), moves.index_select(-3, sensor))
    return lines.contiguous()


def _for_kernel(weights: Tensor, batch: torch.Size) -> tuple[Tensor, int]:
    """The `weights` (..., a, b), and the step from one experiment's to the next."""
    if weights.shape[:-2].numel() == 1:
        return weights.contiguous(), 0
    return weights.expand(*batch, -1, -1).contiguous(), weights.shape[-2:].numel()


def _fast_sensors(lines: Tensor, later: Tensor, weights: Tensor) -> Tensor:
    if not native.serves(lines, "serial"):
        return _sensors_in_turn(lines, later, weights)
    weights, step = _for_kernel(weights.to(lines.dtype), lines.shape[:-2])
    others = [later.long().contiguous(), weights, lines.new_empty(lines.shape)]
    sizes = (*lines.shape[-2:], later.shape[-1], step)
    native.call("sensors_in_turn", lines, others, *sizes, source="serial")
    return others[-1]


def _fast_states(lines: Tensor, turns: Tensor, sensors: Tensor, weights: Tensor) -> Tensor:
    if not native.serves(lines, "serial"):
        return _states_in_turn(lines, turns, sensors, weights)
    batch, result = lines.shape[:-3], lines.new_empty(lines.shape)
    weights, step = _for_kernel(weights.to(lines.dtype), batch)
    turns = turns.to(lines.dtype).expand(*batch, -1, -1).contiguous()
    others = [turns, sensors.long().contiguous(), weights, result]
    sizes = (*lines.shape[-3:], turns.shape[-2], sensors.shape[-1], step)
    native.call("states_in_turn", lines.flatten(-3, -2), others, *sizes, source="serial")
    return result


_hidden_sensors = opaque_loop(_sensors_in_turn, _fast_sensors)
states_in_turn = opaque_loop(_states_in_turn, _fast_states)
