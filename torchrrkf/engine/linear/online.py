"""`Filter.step` on a linear system, for a step that is like the last."""

from __future__ import annotations

import torch
from torch import Tensor

from torchrrkf.engine.linear.loop import LinearLoop
from torchrrkf.engine.results import Estimate, Record
from torchrrkf.engine.state import FilterState
from torchrrkf.linalg.linear import RECORDS, Given
from torchrrkf.systems.settings import Array, as_tensor


class NextStep:
    """Skips input validation, which costs many times as much as a small cycle.

    With the same parts, shapes and records, and from the state that the last step left, it
    would find what it found then. The values are checked by the loop.
    """

    def __init__(
        self, loop: LinearLoop, y: Tensor, inputs: Tensor | None, record: Record, last: Estimate
    ) -> None:
        self.loop, self.state, self.names = loop, last.state, _names(record)
        self.shapes, self.batch = _shapes(y, inputs), tuple(last.log_likelihood.shape)
        self.records = {name: self.batch + loop.shape_of(name, y) for name in last.records}

    @staticmethod
    def after(
        loop: LinearLoop, y: Array, inputs: Array | None, record: Record, last: Estimate
    ) -> NextStep | None:
        """`last` is the result of a step with these arguments."""
        names = _names(record)
        if names is None or not all(name in RECORDS for name in names):
            return None
        if (
            loop.needs_validation
            or last.log_likelihood.requires_grad
            or not loop.resumes(last.state)
        ):
            return None
        return NextStep(loop, *_vectors(y, inputs, last.state.mean), record, last)

    def __call__(
        self, state: FilterState | None, y: Array, inputs: Array | None, record: Record
    ) -> Estimate | None:
        loop, batch = self.loop, self.batch
        if state is not self.state or _names(record) != self.names or loop.is_followed():
            return None
        like = loop.prior.mean
        y, inputs = _vectors(y, inputs, like)
        if _shapes(y, inputs) != self.shapes:
            return None
        drive = None if inputs is None else (inputs, 1, False)
        given = Given(
            (y, 1, False),
            drive,
            drive,
            (state.mean, 1, False),
            (state.factor, 2, False),
            *loop.matrices(like, state.step, 1, True),
        )
        records = {name: y.new_empty(shape) for name, shape in self.records.items()}
        found = loop.solve(given, records, batch, forecasts=True, smooths=False)
        if found is None:
            return None
        mean, factor, total = found
        self.state = FilterState(
            mean, factor, state.step + 1, state.failed_at, state.inflation, state.experiment_ids
        )
        lost, rejected = torch.zeros_like(state.failed_at), torch.zeros_like(state.failed_at)
        return Estimate(records, total, self.state, lost, rejected)


def _vectors(y: Array, inputs: Array | None, like: Tensor) -> tuple[Tensor, Tensor | None]:
    return _vector(y, "y", like), None if inputs is None else _vector(inputs, "inputs", like)


def _vector(given: Array, name: str, like: Tensor) -> Tensor:
    values = as_tensor(given, name)
    values = values if values.ndim else values.reshape(1)
    return values if values.dtype is like.dtype and values.is_cpu else values.to(like)


def _shapes(y: Tensor, inputs: Tensor | None) -> tuple[torch.Size, torch.Size | None]:
    return y.shape, None if inputs is None else inputs.shape


def _names(record: Record) -> tuple[object, ...] | None:
    """None for a mapping, which may rename, and for what can be read only once."""
    if record is None or isinstance(record, str):
        return ("mean", "variance") if record is None else (record,)
    return tuple(record) if isinstance(record, list | tuple) else None
