"""Gauss-Newton iterations in the space of an ensemble's members."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchrrkf import linalg
from torchrrkf.linalg import ThinTransform, Transform
from torchrrkf.steps.analysis.base import OfMembers, Use
from torchrrkf.steps.analysis.transform import rotated
from torchrrkf.steps.belief import Belief, Innovations
from torchrrkf.steps.subsets import only_where
from torchrrkf.steps.window.base import Fit, Leg, Span, Windowed, step_length
from torchrrkf.systems.draws import Draws
from torchrrkf.systems.settings import as_count


class IterativeTransform(Windowed, OfMembers):
    """The analysis of `IEnKS`, which describes the arguments: `Symmetric`, iterated.

    The anchor's columns are the state and then, if there is any, each leg's process noise. The
    same weights act on all of them, so that the noise within the window is estimated too.
    """

    def __init__(
        self, lag: int, iterations: int, tolerance: float, rotate: bool, finite_size: bool
    ) -> None:
        super().__init__(as_count(lag, "lag"), iterations, tolerance)
        self.rotate, self.finite_size = rotate, finite_size

    def obstacle(self, use: Use) -> str | None:
        return None if use is Use.PAIRING and not self.rotate else super().obstacle(use)

    def matrix_width(self, rows: int, observations: int) -> int:
        return observations if linalg.suits_thin(rows, observations) and not self.rotate else rows

    def fit(self, span: Span, anchor: Belief, prepared: Any, draws: Draws) -> Fit:
        forecast = _to_end(span, span.legs, anchor)
        first = span.compare(forecast)
        seen = first.seen
        transform, density = self._solved(seen.innovation, seen.rows, seen.stiff)
        if not span.linear and self.iterations > 1:
            transform = self._iterated(span, anchor, transform, seen)
        if self.rotate:
            assert isinstance(transform, Tensor)
            transform = rotated(transform, draws)
        anchor = anchor.updated(transform)
        if span.legs:
            anchor = _one_leg(span, span.legs[0], anchor)
        belief = _to_end(span, span.legs[1:], anchor)
        return Fit(forecast, first, density, belief, anchor)

    def _iterated(
        self, span: Span, anchor: Belief, transform: Transform, seen: Innovations
    ) -> Transform:
        """All experiments run the model, but one that has converged keeps its transform."""
        slope, stiff, step = seen.rows, seen.stiff, _weights(transform)
        length = step_length(step, linalg.product(step, slope))

        def refitted(*parts: Tensor) -> tuple[Tensor, ...]:
            slope, innovation, rows = parts[:3]
            weights = _weights(point := _joined(parts[3:]))
            slope = self._undone(point, rows, slope, stiff)
            target = innovation + linalg.product(weights, slope)
            transform, _ = self._solved(target, slope, stiff)
            step = _weights(transform) - weights
            return slope, step_length(step, linalg.product(step, slope)), *_tensors(transform)

        for _ in range(self.iterations - 1):
            if (moving := self.moving(length)) is None:
                return transform
            point = _parted(transform) if stiff and isinstance(transform, Tensor) else transform
            seen = span.compare(_to_end(span, span.legs, anchor.updated(point))).seen
            operands = (slope, seen.innovation, seen.rows, *_tensors(point))
            kept = (slope, length, *_tensors(transform))
            slope, length, *parts = only_where(moving, refitted, operands, kept)
            transform = _joined(parts)
        self.report(_weights(transform) - _weights(point))
        return transform

    def _solved(self, target: Tensor, slope: Tensor, stiff: bool) -> tuple[Transform, Tensor]:
        if linalg.suits_thin(*slope.shape[-2:]) and not (stiff or self.rotate):
            thin = (
                linalg.thin_finite_size_update if self.finite_size else linalg.thin_symmetric_update
            )
            return thin(target, slope)
        update = linalg.finite_size_update if self.finite_size else linalg.symmetric_update
        return update(target, slope, stiff)

    def _undone(self, point: Transform, rows: Tensor, slope: Tensor, stiff: bool) -> Tensor:
        """root⁻¹ rows: the new slope, as it acts on the anchor's own anomalies.

        The root came from the last `slope`, so root⁻² = I + slope slopeᵀ, and products will do. A
        finite-size inflation divides that I by its square; it is the sum of any of the root's rows.
        """
        if isinstance(point, ThinTransform):
            mixed = point.root_times(rows)
            return mixed / point.scale.square() + linalg.product(
                slope, linalg.product(slope.mT, mixed)
            )
        root = point[..., 1:, :]
        if stiff or root.shape[:-2].numel() == 1:  # Alone, one operation is faster than four.
            return torch.linalg.solve_ex(root, rows).result
        pulled = linalg.product(linalg.product(slope, slope.mT), root)
        if self.finite_size:
            root = root / root[..., :1, :].sum(-1, keepdim=True).square()
        return linalg.product(pulled + root, rows)


def _weights(transform: Transform) -> Tensor:
    return transform[..., :1, :] if isinstance(transform, Tensor) else transform.weights


def _tensors(transform: Transform) -> tuple[Tensor, ...]:
    return (transform,) if isinstance(transform, Tensor) else tuple(transform)


def _joined(tensors: Sequence[Tensor]) -> Transform:
    return tensors[0] if len(tensors) == 1 else ThinTransform(*tensors)


def _parted(transform: Tensor) -> Tensor:
    """Along a precise sensor the members must stay far enough apart to show the model's slope."""
    unit, floor = linalg.identity(transform.shape[-1], transform), torch.finfo(transform.dtype).eps
    root = torch.lerp(transform[..., 1:, :], unit, floor**0.5)
    return linalg.stack_rows(transform[..., :1, :], root)


def _to_end(span: Span, legs: tuple[Leg, ...], belief: Belief) -> Belief:
    for leg in legs:
        belief = _one_leg(span, leg, belief)
    return belief


def _one_leg(span: Span, leg: Leg, belief: Belief) -> Belief:
    """Runs the state, and adds the first of the noises that follow it."""
    size = span.size
    if belief.mean.shape[-1] == size:
        return span.run(leg, belief)
    state = span.run(leg, Belief(belief.mean[..., :size], belief.factor[..., :size]))
    mean, factor = (
        torch.cat([new + old[..., size : 2 * size], old[..., 2 * size :]], -1)
        for new, old in ((state.mean, belief.mean), (state.factor, belief.factor))
    )
    return Belief(mean, factor)
