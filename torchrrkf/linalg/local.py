"""Updates at many places, each from the sensors near it, by the kernels of `cpp/local.cpp`.

They read the ensemble where it lies and have no derivative. They leave a place to `updates.py` if
its Gram matrix would lose small eigenvalues to round-off. The first axis counts the experiments.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchrrkf.linalg import native
from torchrrkf.linalg.products import product
from torchrrkf.linalg.serial import thin_serial_update
from torchrrkf.linalg.updates import suits_thin, symmetric_apply, transformed, triangular_update
from torchrrkf.runtime.internals import in_tracer
from torchrrkf.runtime.native.calling import NativeKernel
from torchrrkf.runtime.native.operands import Read, Write

LARGEST = 192  # Of the Gram matrix. Beyond this a vector of them outgrows the cache.
_CHUNK = 2**22  # Numbers in the local problems of one chunk of the places that are left.
_LIBRARY = torch.library.Library("torchrrkf", "FRAGMENT")

_NEARBY = {
    "whitened": Read("items sensors length"),
    "present": Read("items sensors", (torch.bool,), optional=True),
    "indices": Read("places width", (torch.int64,)),
    "weights": Read("tapers places width"),
    "left": Write("items places", (torch.bool,)),
}
_EXTENTS = "items, sensors, length - 1, first, places, width, places * width * (tapers > 1)"
_NEARBY_REQUIRES = ["tapers in (1, items)", "first >= 0", "sensors or not width"]
_UPDATE = native.declare(
    "local",
    "update",
    **_NEARBY,
    states=Read("all_places most", (torch.int64,), optional=True),
    shares=Read("all_places most", optional=True),
    factor=Read("items length-1 columns"),
    moved=Write("items length-1 columns"),
    shift=Write("items columns"),
    reached=Write("items size", (torch.bool,)),
    common=Read("items commons length-1", optional=True),
    pooled=Write("items places commons length", optional=True),
    first=int,
    passes=f"size, columns // size, most if states else 1, commons if common else 0, {_EXTENTS}",
    requires=[
        *_NEARBY_REQUIRES,
        "size > 0 and columns % size == 0",
        "first + places <= (all_places if states else size)",
        "states or not shares",
        "pooled or not common",
    ],
)
_PREDICT = native.declare(
    "local",
    "predict",
    **_NEARBY,
    results=Write("items places 2"),
    first=int,
    passes=_EXTENTS,
    requires=[*_NEARBY_REQUIRES, "first + places <= sensors"],
)
_TAPER = native.declare(
    "local",
    "taper",
    centres=Read("places axes"),
    sites=Read("sensors axes"),
    periods=Read("axes"),
    scales=Read("3"),
    spans=Read("places 2", (torch.int64,)),
    pool=Read("listed", (torch.int16, torch.int32)),
    indices=Write("places width", (torch.int64,)),
    weights=Write("places width"),
    vertical=int,
    split=int,
    passes="places, width, axes, vertical, split, pool.itemsize",
)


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


def _contiguous(*tensors: Tensor | None) -> list[Tensor | None]:
    return [None if tensor is None else tensor.contiguous() for tensor in tensors]


def _at_places(
    kernel: NativeKernel,
    whitened: Tensor,
    present: Tensor | None,
    indices: Tensor,
    weights: Tensor,
    first: int,
    *others: Tensor | None,
) -> tuple[Tensor, ...]:
    """Runs a kernel, and returns chunks of the pairs of an experiment and a place that it left."""
    left = whitened.new_zeros(whitened.shape[0], indices.shape[0], dtype=torch.bool)
    kernel(*_contiguous(whitened, present, indices, weights), left, *others, first)
    if not left.any():
        return ()
    length, width = whitened.shape[-1], indices.shape[-1]
    return left.nonzero().split(max(1, _CHUNK // (length * (length + width))))


def _tapered(
    whitened: Tensor, indices: Tensor, weights: Tensor, item: Tensor, place: Tensor
) -> tuple[Tensor, Tensor]:
    """The target and the rows of those pairs."""
    roots = weights.expand(len(whitened), -1, -1)[item, place]
    both = (whitened[item[:, None], indices[place]] * roots[..., None]).mT
    return both[:, :1], both[:, 1:]


@_writing("moved", "shift", "reached", "pooled")
def update_places(
    whitened: Tensor,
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
        whitened: (items, p, 1 + members): each sensor's innovation, and then its anomalies.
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
        reached: (items, n): is set where an observation has weight.
        common: (items, m, members): further columns, which every place updates.
        pooled: (items, places, m, 1 + members): gets their shifts and changes.
    """
    results = (moved, shift, reached)
    fields = (*_contiguous(states, shares, factor), *results, *_contiguous(common), pooled)
    for pairs in _at_places(_UPDATE, whitened, present, indices, weights, first, *fields):
        size, most = reached.shape[-1], 1 if states is None else states.shape[1]
        times = factor.shape[-1] // size
        item, place = pairs.unbind(-1)
        own = (first + place)[:, None] if states is None else states[first + place]
        # A list of states is padded by repeating its last.
        share = own.diff(prepend=own[:, :1] - 1) != 0 if shares is None else shares[first + place]
        later = torch.arange(times, device=own.device).repeat_interleave(most) * size
        at, share = (item[:, None], own.repeat(1, times) + later), share.repeat(1, times)
        before = factor.mT[at] if common is None else torch.cat([factor.mT[at], common[item]], 1)
        mean, after, _ = symmetric_apply(*_tapered(whitened, indices, weights, item, place), before)
        count, change = most * times, after - before
        shift.index_put_(at, mean[:, :count] * share, accumulate=True)
        moved.mT.index_put_(at, change[:, :count] * share[..., None], accumulate=True)
        if pooled is not None:
            pooled[item, place] = torch.cat([mean[..., None], change], -1)[:, count:]


def prediction(target: Tensor, rows: Tensor, own: Tensor, stiff: bool = False) -> Tensor:
    """A sensor's error and its variance (..., 2), given `target` and `rows`.

    `own` is its whitened innovation, and then its anomalies.
    """
    if suits_thin(*rows.shape[-2:]) and not stiff:
        predicted = transformed(thin_serial_update(target, rows)[0], own[..., 1:, None]).squeeze(-1)
    else:
        transform, _ = triangular_update(target, rows, stiff)
        predicted = product(own[..., None, 1:], transform.mT).squeeze(-2)
    error, variance = own[..., 0] - predicted[..., 0], 1 + predicted[..., 1:].square().sum(-1)
    return torch.stack([error, variance], -1)


@_writing("results")
def predict_sensors(
    whitened: Tensor,
    present: Tensor | None,
    indices: Tensor,
    weights: Tensor,
    first: int,
    results: Tensor,
) -> None:
    """`prediction` of the sensors from `first` on, with the arguments of `update_places`."""
    for pairs in _at_places(_PREDICT, whitened, present, indices, weights, first, results):
        item, place = pairs.unbind(-1)
        given = _tapered(whitened, indices, weights, item, place)
        results[item, place] = prediction(*given, whitened[item, first + place])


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
    given = _contiguous(centres, sites, periods, scales, spans, pool)
    _TAPER(*given, indices, weights, vertical, split)
