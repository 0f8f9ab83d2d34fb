"""What the steps of a cycle hand to each other."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple

from torch import Tensor

from torchrrkf import linalg
from torchrrkf.runtime import large
from torchrrkf.steps.misfit import Misfit
from torchrrkf.steps.weights import Weights
from torchrrkf.systems.roots import Root
from torchrrkf.systems.settings import take_replacements


class Augmented(NamedTuple):
    """The augmented state: other quantities in a belief's ξ, with the rows of its factor.

    They follow every change of rows, so they stay correlated with the state.
    """

    coupling: Tensor | None = None  # the observation noise that comes with the process noise
    past: Tensor | None = None  # what a smoother updates
    probe: Tensor | None = None  # finds what a truncation drops

    def blocks(self) -> list[Tensor]:
        return [rows for rows in self if rows is not None]

    def map(self, change: Callable[[Tensor], Tensor]) -> Augmented:
        if self.coupling is None and self.past is None and self.probe is None:
            return self
        return Augmented(*[None if rows is None else change(rows) for rows in self])


class Past(NamedTuple):
    """What a smoother's past states have beside their rows.

    Its covariance is that of its rows, plus restᵀ rest, less excessᵀ excess.
    """

    mean: Tensor
    rest: Tensor | None = None  # independent of the state: truncations leave here what they drop
    excess: Tensor | None = None  # from a sigma point of negative weight


class Belief(NamedTuple):
    """A state as mean + Σ ξ[i] factor[i], with independent standard normal ξ."""

    mean: Tensor  # (*batch, n)
    factor: Tensor  # (*batch, rows, n); an axis has length 1 while experiments share it
    augmented: Augmented = Augmented()
    past: Past | None = None
    weights: Weights | None = None  # of the members of a particle filter
    memory: Tensor | None = None  # of an analysis, on the way in and out of it
    unsound: Tensor | None = None  # set by a compiled analysis that must be run again uncompiled

    @property
    def rows(self) -> int:
        return self.factor.shape[-2]

    def changed(self, mean: Tensor, factor: Tensor) -> Belief:
        """The belief with a new factor, whose first rows are the images of the present ones."""
        augmented = self.augmented.map(lambda rows: linalg.pad_rows(rows, factor.shape[-2]))
        return Belief(mean, factor, augmented, self.past)

    def carrying(self, **augmented: Tensor | None) -> Belief:
        """The belief augmented with these blocks; None removes one."""
        return self._replace(augmented=self.augmented._replace(**augmented))

    def mixed(self, transform: linalg.Transform) -> Belief:
        """Replaces the rows by `transform` (..., new rows, rows) times them."""
        augmented = self.augmented.map(lambda rows: linalg.transformed(transform, rows))
        return Belief(self.mean, linalg.transformed(transform, self.factor), augmented, self.past)

    def updated(self, transform: linalg.Transform) -> Belief:
        """The first row of `transform` moves the mean, and the others mix the rows."""
        both = self.mixed(transform)
        augmented = both.augmented.map(lambda rows: rows[..., 1:, :])
        return Belief(self.mean, both.factor[..., 1:, :], augmented, self.past).moved_by(both)

    def moved_by(self, shift: Belief) -> Belief:
        """Adds the first row of `shift` to the mean."""
        past, rows = self.past, shift.augmented.past
        if past is not None and rows is not None:
            past = past._replace(mean=past.mean + rows[..., 0, :])
        return Belief(self.mean + shift.factor[..., 0, :], self.factor, self.augmented, past)

    @property
    def keeps_rest(self) -> bool:
        """Whether a smoother needs what a truncation drops."""
        return self.past is not None and self.past.rest is not None

    def thinned(self, keep: Callable[[Tensor], Tensor]) -> Belief:
        """Truncates by `keep`, which maps `joined()` to orthonormal combinations of its rows."""
        if not self.keeps_rest:
            return self.from_joined(keep(self.joined()))
        both = keep(linalg.stack_columns(self.joined(), linalg.identity(self.rows, self.factor)))
        result = self.from_joined(both[..., : -self.rows])
        return result._replace(past=self.past_beside(both[..., -self.rows :]))

    def past_beside(self, kept: Tensor, noise: Tensor | None = None) -> Past | None:
        """The past, once only the combinations `kept` (..., count, rows) of ξ are carried on.

        They are orthonormal, together with their weights `noise` (..., count, m) on other numbers.
        """
        past, rows = self.past, self.augmented.past
        if past is None or past.rest is None or rows is None:
            return past
        if noise is not None:
            kept = linalg.stack_columns(kept, linalg.cholesky_rows(noise.mT).mT)
            rows = linalg.pad_rows(rows, kept.shape[-1])
        # After a wide prior the rest is tiny, and one minus what is kept would lose it.
        for _ in range(2):
            rows = rows - linalg.product(kept.mT, linalg.product(kept, rows))
        return past._replace(rest=linalg.stack_rows(past.rest, rows))

    def replaced_by(self, replacements: Tensor) -> Belief:
        """Each experiment gets the mean and factor of the one with this flat index."""
        mean, factor = (
            take_replacements(self.mean, replacements, 1),
            take_replacements(self.factor, replacements, 2),
        )
        return self._replace(mean=mean, factor=factor)

    def joined(self) -> Tensor:
        """The factor with the augmented state as further columns."""
        blocks = self.augmented.blocks()
        return linalg.stack_columns(self.factor, *blocks) if blocks else self.factor

    def from_joined(self, rows: Tensor) -> Belief:
        blocks = self.augmented.blocks()
        if not blocks:
            return Belief(self.mean, rows, self.augmented, self.past)
        factor, *others = rows.split([part.shape[-1] for part in (self.factor, *blocks)], -1)
        return self._replace(factor=factor, augmented=self.augmented.map(lambda _: others.pop(0)))

    def from_columns(self, shift: Tensor, rows: Tensor) -> Belief:
        """`from_joined(rows)`, with the mean and then the past's mean moved by `shift`."""
        size = self.mean.shape[-1]
        past = self.past and self.past._replace(mean=self.past.mean + shift[..., size:])
        return self.from_joined(rows)._replace(mean=self.mean + shift[..., :size], past=past)


def with_noise(belief: Belief, noise: Root | None) -> Belief:
    """Appends the rows of an independent noise."""
    if noise is None:
        return belief
    rows = noise.rows(belief.factor.shape[-1])
    return belief.changed(belief.mean, linalg.stack_rows(belief.factor, rows))


def members_of(mean: Tensor, factor: Tensor) -> Tensor:
    """An ensemble (..., members, n) from its mean and factor."""
    return large.add(mean.unsqueeze(-2), factor, math.sqrt(factor.shape[-2] - 1))


def moments_of(members: Tensor) -> tuple[Tensor, Tensor]:
    """The mean and factor of an ensemble (..., members, n)."""
    mean = members.mean(-2, keepdim=True)
    anomalies = large.subtract(members, mean)
    return mean.squeeze(-2), anomalies.mul_((members.shape[-2] - 1) ** -0.5)


class Innovations(NamedTuple):
    """The data against the forecast, in units where the observation noise is white.

    Missing components are zero. `rows` may end in rows that have no part in the state.
    """

    innovation: Tensor  # (*batch, 1, p)
    rows: Tensor  # (*batch, rows, p): the factor as the sensors see it
    present: Tensor | None  # (*batch, p), or None if nothing is missing
    raw_innovation: Tensor  # (*batch, p), in the data's units
    stiff: bool = False  # whether some sensor is far more precise than the forecast
    misfit: Misfit | None = None
    inner: tuple[tuple[Any, Any], ...] = ()  # each of the `inner_analyses`, and what it prepared


class Exactness(NamedTuple):
    """Whether the innovation's covariance is regular."""

    spread: Tensor  # (*batch, p): of each exact sensor's innovation; infinite for the others
    floor: Tensor  # (*batch, p): the noise that it was given
    dependent: Tensor  # (*batch): whether some of them fix the others


class Comparison(NamedTuple):
    """`Innovations`, with what the engine needs beside it."""

    seen: Innovations
    constant: Tensor  # (*batch): what the analysis leaves out of minus the log density
    rows: Tensor  # (*batch, rows, p): the factor as the sensors see it, in the data's units
    exactness: Exactness | None
    rejected: Tensor | None  # (*batch, p): the observations that the gate left out
