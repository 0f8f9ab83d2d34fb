"""The observations of each state, for a part that takes them one after another."""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from torchrrkf.steps.belief import Innovations

_CHUNK = 2**20  # numbers that a chunk of states works on at once


class Nearby(NamedTuple):
    """The k observations of each of a chunk of states, in rising order."""

    states: slice
    sensors: Tensor  # (states, k)
    weights: Tensor  # (..., states, k): the taper; zero for padding and for what is missing


def chunks(start: int, end: int, each: int) -> list[slice]:
    """Of the states from `start` to `end`, which need `each` numbers each."""
    length = max(1, _CHUNK // each)
    return [slice(first, min(end, first + length)) for first in range(start, end, length)]


def in_order(states: slice, sensors: Tensor, weights: Tensor, seen: Innovations) -> Nearby:
    sensors, order = sensors.sort(-1)
    weights = weights.gather(-1, order.expand_as(weights))
    if seen.present is not None:
        present = seen.present.index_select(-1, sensors.flatten())
        weights = weights * present.unflatten(-1, sensors.shape)
    return Nearby(states, sensors, weights)


def everywhere(start: int, end: int, seen: Innovations, each: int) -> Iterator[Nearby]:
    """Every observation in full, for the states from `start` to `end`."""
    count = seen.rows.shape[-1]
    sensors = torch.arange(count, device=seen.rows.device)
    weights = seen.rows.new_ones(count) if seen.present is None else seen.present.to(seen.rows)
    for states in chunks(start, end, each + count):
        shape = (states.stop - states.start, count)
        spread = weights.unsqueeze(-2).expand(*weights.shape[:-1], *shape)
        yield Nearby(states, sensors.expand(shape), spread)
