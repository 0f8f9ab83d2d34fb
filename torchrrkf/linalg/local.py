"""Updates at many places, each from the sensors near it, by the kernels of `cpp/local.cpp`.

They read the ensemble where it lies and have no derivative. Where a Gram matrix would drown its
small eigenvalues they leave the place to `updates.py`. The first axis counts the experiments.
"""

import ctypes
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchrrkf.linalg import native
from torchrrkf.linalg.products import product
from torchrrkf.linalg.updates import symmetric_apply, triangular_update
from torchrrkf.runtime.devices import thread_count
from torchrrkf.runtime.internals import in_tracer

LARGEST = 192  # Of the Gram matrix. Beyond this a vector of them outgrows the cache.
_CHUNK = 2**22  # Numbers in the local problems of one chunk of drowned places.
_LIBRARY = torch.library.Library("torchrrkf", "FRAGMENT")


def available(like: Tensor) -> bool:
    """Whether there are kernels for such tensors."""
    return native.serves(like, "local")


def _writing(*results: str) -> Callable[[Callable[..., None]], Callable[..., None]]:
    """Makes a function that writes into its arguments `results` one operation for the compiler."""

    def register(function: Callable[..., None]) -> Callable[..., None]:
        name = function.__name__
        _LIBRARY.define(name + torch.library.infer_schema(function, mutates_args=results))
        _LIBRARY.impl(name, function, "CompositeExplicitAutograd")
        torch.library.register_fake(f"torchrrkf::{name}", lambda *_: None)
        operation = getattr(torch.ops.torchrrkf, name).default

        def run(*arguments: Any) -> None:
            (operation if torch.compiler.is_compiling() or in_tracer() else function)(*arguments)

        return run

    return register


def _call(name: str, like: Tensor, *structures: list[Tensor | int | None]) -> None:
    """Each list is a C structure of pointers and 64-bit integers. Results must be contiguous."""
    kept = [[v.contiguous() if isinstance(v, Tensor) else v for v in each] for each in structures]
    words = [[v.data_ptr() if isinstance(v, Tensor) else v or 0 for v in each] for each in kept]
    kind = "float" if like.dtype == torch.float32 else "double"
    kernel = getattr(native.library("local"), f"{name}_{kind}")
    kernel(*[(ctypes.c_int64 * len(each))(*each) for each in words])


def _at_places(
    name: str,
    lines: Tensor,
    present: Tensor | None,
    indices: Tensor,
    weights: Tensor,
    first: int,
    others: list[Tensor | int | None],
) -> tuple[Tensor, ...]:
    """Runs a kernel, and returns chunks of the pairs of an experiment and a place that it left."""
    (items, sensors, length), (places, width) = lines.shape, indices.shape
    drowned = lines.new_zeros(items, places, dtype=torch.bool)
    step = places * width if len(weights) > 1 else 0
    sizes = (items, sensors, length - 1, first, places, width, step, thread_count())
    _call(name, lines, [lines, present, indices, weights, drowned, *sizes], others)
    if not drowned.any():
        return ()
    return drowned.nonzero().split(max(1, _CHUNK // (length * (length + width))))


def _tapered(
    lines: Tensor, indices: Tensor, weights: Tensor, item: Tensor, place: Tensor
) -> tuple[Tensor, Tensor]:
    """The target and the rows of those pairs."""
    roots = weights.expand(len(lines), -1, -1)[item, place]
    both = (lines[item[:, None], indices[place]] * roots[..., None]).mT
    return both[:, :1], both[:, 1:]


@_writing("moved", "shift", "reached", "pooled")
def update_places(
    lines: Tensor,
    present: Tensor | None,
    indices: Tensor,
    weights: Tensor,
    first: int,
    states: Tensor | None,
    shares: Tensor | None,
    factor: Tensor,
    moved: Tensor,
    shift: Tensor,
    reached: Tensor,
    common: Tensor | None,
    pooled: Tensor | None,
) -> None:
    """`symmetric_apply` at the places from `first` on.

    Args:
        lines: (items, p, 1 + members): each sensor's innovation, and then its rows.
        present: (items, p), or None if nothing is missing.
        indices: (places, k): the sensors of each place.
        weights: (items or 1, places, k): the root of their taper.
        first: The number of the first place.
        states: (all places, most): those at each place. None if each state is a place.
        shares: Like `states`. If given, so much of each change is added to `moved` and `shift`, and
            the places of one call must have no state in common.
        factor: (items, members, times × n).
        moved: Gets the new factor.
        shift: (items, times × n): gets the shift of the mean.
        reached: (items, n): is set where a reading has weight.
        common: (items, m, members): further columns, which every place updates.
        pooled: (items, places, m, 1 + members): gets their shifts and changes.
    """
    size, most = reached.shape[-1], 1 if states is None else states.shape[1]
    times, commons = factor.shape[-1] // size, 0 if common is None else common.shape[1]
    tensors = (factor, moved, shift, reached, states, shares, common, pooled)
    fields: list[Tensor | int | None] = [*tensors, size, times, most, commons]
    for pairs in _at_places("update", lines, present, indices, weights, first, fields):
        item, place = pairs.unbind(-1)
        own = (first + place)[:, None] if states is None else states[first + place]
        # A list of states is padded by repeating its last.
        share = own.diff(prepend=own[:, :1] - 1) != 0 if shares is None else shares[first + place]
        later = torch.arange(times, device=own.device).repeat_interleave(most) * size
        at, share = (item[:, None], own.repeat(1, times) + later), share.repeat(1, times)
        before = factor.mT[at] if common is None else torch.cat([factor.mT[at], common[item]], 1)
        mean, after, _ = symmetric_apply(*_tapered(lines, indices, weights, item, place), before)
        count, change = most * times, after - before
        shift.index_put_(at, mean[:, :count] * share, accumulate=True)
        moved.mT.index_put_(at, change[:, :count] * share[..., None], accumulate=True)
        if pooled is not None:
            pooled[item, place] = torch.cat([mean[..., None], change], -1)[:, count:]


def prediction(target: Tensor, rows: Tensor, own: Tensor, stiff: bool = False) -> Tensor:
    """The error and its variance (..., 2) of a sensor's line `own`, given `target` and `rows`."""
    transform, _ = triangular_update(target, rows, stiff)
    predicted = product(own[..., None, 1:], transform.mT).squeeze(-2)
    error, variance = own[..., 0] - predicted[..., 0], 1 + predicted[..., 1:].square().sum(-1)
    return torch.stack([error, variance], -1)


@_writing("results")
def predict_sensors(
    lines: Tensor,
    present: Tensor | None,
    indices: Tensor,
    weights: Tensor,
    first: int,
    results: Tensor,
) -> None:
    """`prediction` of the sensors from `first` on, with the arguments of `update_places`."""
    for pairs in _at_places("predict", lines, present, indices, weights, first, [results]):
        item, place = pairs.unbind(-1)
        given = _tapered(lines, indices, weights, item, place)
        results[item, place] = prediction(*given, lines[item, first + place])


@_writing("indices", "weights")
def taper_candidates(
    centres: Tensor,
    sites: Tensor,
    periods: Tensor,
    scales: Tensor,
    spans: Tensor,
    pool: Tensor,
    vertical: int,
    split: bool,
    indices: Tensor,
    weights: Tensor,
) -> None:
    """The root of Gaspari and Cohn's taper for the sensors that are listed for each place.

    Args:
        centres: (places, axes).
        sites: (p, axes).
        periods: (axes,), zero for none.
        scales: The horizontal and the vertical half-width, and the sphere's radius or zero.
        spans: (places, 2): the start and length of each list in `pool`.
        pool: Numbers of sensors, of 16 or 32 bits.
        vertical: The axis that is no part of the distance, or -1.
        split: Whether that axis has a taper of its own.
        indices: (places, k): gets the lists, padded.
        weights: (places, k): gets the roots, zero for the padding.
    """
    tensors = (centres, sites, periods, scales, spans, pool, indices, weights)
    sizes = (*indices.shape, sites.shape[1], vertical, split, pool.element_size(), thread_count())
    _call("taper", sites, [*tensors, *sizes])
