"""Smoothers. Each augments the filter's state with the past.

To a smoother, inflation is noise that is added to the state. It loosens the state's tie to the
past; taken for a part of the dynamics, it would shrink the past's error bars in every step.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple, Self

import torch
from torch import Tensor

from torchrrkf import linalg
from torchrrkf.engine.cycle import Outcome
from torchrrkf.engine.results import Snapshot
from torchrrkf.steps.analysis.open import random_rotation
from torchrrkf.steps.belief import Augmented, Belief, Past
from torchrrkf.systems.draws import Draws

Settle = Callable[[Tensor, Tensor], tuple[Tensor, Tensor]]  # makes a mean and a factor valid


class Smoother:
    """`attach` is called before each forecast, `collect` after each cycle, `finish` at the end."""

    def __init__(self, settle: Settle) -> None:
        self.settle = settle
        self.snapshots: list[Snapshot] = []

    def __copy__(self) -> Self:
        """With lists of its own, to which a block of cycles may add without a trace."""
        other = object.__new__(type(self))
        vars(other).update({k: v[:] if isinstance(v, list) else v for k, v in vars(self).items()})
        return other

    def attach(self, belief: Belief) -> Belief:
        raise NotImplementedError

    def collect(self, outcome: Outcome, snapshot: Snapshot) -> None:
        self.snapshots.append(snapshot)

    def finish(self) -> list[Snapshot]:
        return self.snapshots

    def revise(self, index: int, mean: Tensor, factor: Tensor) -> None:
        mean, factor = self.settle(mean, factor)
        variance = factor.square().sum(-2) + 0 * mean  # A failure reaches back through the mean.
        self.snapshots[index] = replace(
            self.snapshots[index], mean=mean, variance=variance, _factor=factor
        )


class _Link(NamedTuple):
    """ξ before a cycle is shift + ξ after it times `matrix`, plus an independent rest."""

    shift: Tensor
    matrix: Tensor
    rest: Tensor
    excess: Tensor | None


class RauchTungStriebel(Smoother):
    """The smoother of Rauch, Tung and Striebel (1965), in the coordinates ξ of each factor.

    Nothing is inverted, so covariances may be singular, and at reduced rank every matrix is
    rank × rank.
    """

    def __init__(self, settle: Settle) -> None:
        super().__init__(settle)
        self.links: list[_Link] = []

    def attach(self, belief: Belief) -> Belief:
        unit = linalg.identity(belief.rows, belief.factor)
        past = Past(unit.new_zeros(belief.rows), unit.new_zeros(1, belief.rows))
        return Belief(belief.mean, belief.factor, Augmented(past=unit), past)

    def collect(self, outcome: Outcome, snapshot: Snapshot) -> None:
        super().collect(outcome, snapshot)
        belief = outcome.carry.belief
        past, matrix = belief.past, belief.augmented.past
        if past is None or past.rest is None or matrix is None:
            return
        rest = past.rest
        if outcome.uninflated is not None:
            tie = _tie(outcome.uninflated, belief.factor)
            unit, floor = linalg.identity(belief.rows, tie), 64 * torch.finfo(tie.dtype).eps
            loose = linalg.semidefinite_rows(unit - linalg.product(tie, tie.mT), floor)
            rest = linalg.stack_rows(rest, linalg.product(loose, matrix))
            matrix = linalg.product(tie.mT, matrix)
        shift = past.mean.unsqueeze(-2)
        self.links.append(_Link(shift, matrix, linalg.cholesky_rows(rest), past.excess))

    def finish(self) -> list[Snapshot]:
        last = self.snapshots[-1]._factor
        shift, root = last.new_zeros(1, last.shape[-2]), linalg.identity(last.shape[-2], last)
        while self.links:
            link = self.links.pop()
            shift = link.shift + linalg.product(shift, link.matrix)
            root = linalg.stack_rows(linalg.product(root, link.matrix), link.rest)
            root = linalg.cholesky_rows(root)
            if link.excess is not None:
                weights = linalg.as_combination(link.excess, root)
                size = weights.square().sum(-1, keepdim=True)
                # A variance that would be negative becomes zero.
                shrink = 1 / (size.clamp(min=1) + linalg.sqrt_or_zero(1 - size))
                root = root - shrink * weights.mT @ (weights @ root)
            filtered = self.snapshots[len(self.links)]
            mean = filtered.mean + linalg.product(shift, filtered._factor).squeeze(-2)
            self.revise(len(self.links), mean, linalg.product(root, filtered._factor))
        return self.snapshots


def _tie(before: Tensor, after: Tensor) -> Tensor:
    """The covariance of the ξ of two factors, if `after` is `before` with noise added.

    It solves before = tie @ after, and is cut to a norm of 1 where no noise could give `after`.
    """
    epsilon = torch.finfo(after.dtype).eps
    scale = linalg.divide_or_zero(1, linalg.sqrt_or_zero(after.square().sum(-2, keepdim=True)))
    before, after = before * scale, after * scale
    # One multiplier explains most inflations, whatever the factor's condition.
    both, own = ((after * rows).sum((-2, -1), keepdim=True) for rows in (before, after))
    common, ridge = linalg.divide_or_zero(both, own), epsilon ** (1 / 3)
    rows, targets = after / ridge, (before - common * after) / ridge
    tie, _ = linalg.ridge_solve(rows, linalg.inverse_root(rows), targets)
    tie = tie + common * linalg.identity(tie.shape[-1], tie)
    values, vectors = linalg.eigen(linalg.product(tie, tie.mT))
    cut = 1 - values.where(values > 1 + epsilon**0.5, 1).rsqrt()
    return tie - linalg.product(vectors.mT * cut.unsqueeze(-2), linalg.product(vectors, tie))


class _Lagged(NamedTuple):
    """A past ensemble, and the variance of it that inflation has cut off from the present."""

    mean: Tensor
    factor: Tensor
    loose: Tensor | None


class EnsembleSmoother(Smoother):
    """Updates the last `lag` ensembles with the present one (Evensen and van Leeuwen 2000).

    An ensemble that has left the window misses the later rotations of the members. Given the `keys`
    that draw those, each is kept unrotated, and all get the product of the rotations at the end.
    """

    def __init__(self, settle: Settle, lag: int | None, keys: Tensor | None = None) -> None:
        super().__init__(settle)
        self.lag, self.keys = lag, keys
        self.rotation: Tensor | None = None  # the product of all so far
        self.window: list[_Lagged] = []

    def attach(self, belief: Belief) -> Belief:
        if not self.window:
            return Belief(belief.mean, belief.factor)
        means, factors, _ = zip(*self.window, strict=True)
        augmented = Augmented(past=linalg.stack_columns(*factors))
        return Belief(belief.mean, belief.factor, augmented, Past(torch.cat(means, -1)))

    def collect(self, outcome: Outcome, snapshot: Snapshot) -> None:
        belief = outcome.carry.belief
        if self.keys is not None:
            draws = Draws(self.keys, self.keys.new_full((), snapshot.step))
            own = random_rotation(belief.rows, draws, belief.factor)
            self.rotation = own if self.rotation is None else linalg.product(own, self.rotation)
            snapshot = replace(snapshot, _factor=linalg.product(self.rotation.mT, belief.factor))
        super().collect(outcome, snapshot)
        if belief.past is not None and belief.augmented.past is not None:
            sizes = [each.mean.shape[-1] for each in self.window]
            means, factors = (t.split(sizes, -1) for t in (belief.past.mean, belief.augmented.past))
            parts = zip(means, factors, (each.loose for each in self.window), strict=True)
            self.window = [_Lagged(*each) for each in parts]
            if outcome.uninflated is not None:
                before, after = (f.square().sum(-2) for f in (outcome.uninflated, belief.factor))
                added = linalg.divide_or_zero((after - before).relu(), after)
                self.window = [_loosened(each, added) for each in self.window]
        self.window.append(_Lagged(belief.mean, belief.factor, None))
        if self.lag is not None and len(self.window) > self.lag:
            self._release()

    def _release(self) -> None:
        index = len(self.snapshots) - len(self.window)
        mean, factor, loose = self.window.pop(0)
        if self.rotation is not None:
            factor = linalg.product(self.rotation.mT, factor)
        if loose is not None:
            factor = _widened(factor, self.snapshots[index]._factor, loose)
        if self.rotation is None:
            self.revise(index, mean.clone(), factor.clone())
        else:
            self.snapshots[index] = replace(
                self.snapshots[index], mean=mean.clone(), _factor=factor
            )

    def finish(self) -> list[Snapshot]:
        while self.window:
            self._release()
        if self.rotation is not None:
            for index, each in enumerate(self.snapshots):
                self.revise(index, each.mean, linalg.product(self.rotation, each._factor))
        return self.snapshots


def _loosened(past: _Lagged, added: Tensor) -> _Lagged:
    """`added` (..., n) is the share of each present state's variance that is due to inflation."""
    if added.shape[-1] != past.mean.shape[-1]:
        added = added.mean(-1, keepdim=True)
    loose = added * past.factor.square().sum(-2) + (0 if past.loose is None else past.loose)
    return _Lagged(past.mean, past.factor * linalg.sqrt_or_zero(1 - added).unsqueeze(-2), loose)


def _widened(factor: Tensor, filtered: Tensor, extra: Tensor) -> Tensor:
    """Adds so much of the `filtered` anomalies that each variance grows by `extra`."""
    both, own = (factor * filtered).sum(-2), filtered.square().sum(-2)
    share = linalg.divide_or_zero(linalg.sqrt_or_zero(both.square() + extra * own) - both, own)
    return factor + (share * (extra > 0)).unsqueeze(-2) * filtered
