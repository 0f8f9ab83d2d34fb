"""Γ: the directions into which data may be injected (Barrero, Bernstein and De Moor)."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
import torch
from torch import Tensor, nn

from torchrrkf import linalg
from torchrrkf.steps.truncation.fixed_basis import require_independent
from torchrrkf.systems.coordinates import Coordinates
from torchrrkf.systems.covariances import Covariance, CovarianceLike, Dense, as_covariance
from torchrrkf.systems.modules import pure
from torchrrkf.systems.roots import DiagonalRoot
from torchrrkf.systems.settings import POSITIVE, Setting, Value, as_count, as_indices, start_of
from torchrrkf.systems.time_varying import TimeVarying, convert, entry

_FAINT = 1e-6  # Where every bump is below this, over five widths out, no data arrives.


class Injection(nn.Module):
    """Base of the builders of Γ, the directions into which data may be injected.

    A subclass defines `forward(like)`, which gives Γ's independent columns as rows `(*batch, count,
    n)`, in the dtype and on the device of the state `like`. Its parameters are trained with the
    filter's.
    """

    def forward(self, like: Tensor) -> Tensor:
        raise NotImplementedError


@pure
class GaussianBumps(Injection):
    """Γ with one column exp(−d² / 2 width²) for each centre and each variable.

    Columns are ordered by variable, then by centre. After Barrero, Bernstein and De Moor.

    Args:
        coordinates: Of the whole state, or of one variable.
        centres: `(count, axes)`, or `(count,)` on one axis; or `Learned`.
        width: A number; a list with one for each axis; or a nested list, by centre and axis. A
            tensor means batch axes.
        variables: The number of equal, consecutive blocks of the state, or a label for each state.
        size: n, if `coordinates` cover one variable only.
    """

    points: Tensor
    membership: Tensor

    def __init__(
        self,
        coordinates: Coordinates,
        centres: Value,
        width: Value,
        variables: int | Sequence[int] | Tensor = 1,
        size: int | None = None,
    ) -> None:
        super().__init__()
        self.coordinates, axes = coordinates, coordinates.points.shape[1]
        start = start_of(centres)
        self.centres = Setting(centres, "centres", event_dims=min(2, max(1, _depth(start))))
        if self.centres.shape[-1] != axes and not (axes == 1 and self.centres.event_dims == 1):
            raise ValueError(f"centres has shape {tuple(self.centres.shape)}, not (count, {axes})")
        start = start_of(width)
        own_axes = _depth(start) if isinstance(start, list | tuple) else 0
        self.width = Setting(width, "width", domain=POSITIVE, event_dims=own_axes)
        if own_axes and self.width.shape[-1] not in (1, axes):
            raise ValueError(f"width has {self.width.shape[-1]} values for {axes} axes")
        size = size or (len(coordinates) if isinstance(variables, int) else len(variables))
        if isinstance(variables, int):
            if size % as_count(variables, "variables"):
                raise ValueError(f"{size} states do not divide into {variables} variables")
            variables = torch.arange(variables).repeat_interleave(size // variables)
        labels = as_indices(variables, "variables")
        if size % len(coordinates):
            raise ValueError(f"coordinates has {len(coordinates)} points for {size} states")
        self.register_buffer(
            "points", coordinates.points.repeat(size // len(coordinates), 1), False
        )
        self.register_buffer("membership", labels.unique().unsqueeze(-1) == labels, False)

    def forward(self, like: Tensor) -> Tensor:
        centres, width, points = self.centres(like), self.width(like), self.points.to(like.dtype)
        if self.centres.event_dims == 1:
            centres = centres.unflatten(-1, (-1, points.shape[-1]))
        for _ in range(2 - self.width.event_dims):
            width = width.unsqueeze(-1 - self.width.event_dims)
        offsets = self.coordinates.offsets(points, centres.unsqueeze(-2))
        bumps = (-0.5 * (offsets / width.unsqueeze(-2)).square().sum(-1)).exp()
        # Far tails would be denormal numbers, on which processors are slow.
        bumps = bumps * (bumps > torch.finfo(like.dtype).eps ** 2)
        return (bumps.unsqueeze(-3) * self.membership.unsqueeze(-2)).flatten(-3, -2)


def _depth(value: object) -> int:
    return value.ndim if isinstance(value, Tensor) else np.ndim(value)  # type: ignore[arg-type]


@pure
class StateSubset(Injection):
    """Γ under which data changes only some of the states.

    Those get the Kalman gain, and the others none.

    Args:
        indices: The states that data may change, counted from 0.
        size: n, the number of all states.
    """

    indices: Tensor

    def __init__(self, indices: Iterable[int], size: int) -> None:
        super().__init__()
        self.size = as_count(size, "size")
        self.register_buffer("indices", as_indices(indices, "indices", size), persistent=False)

    def forward(self, like: Tensor) -> Tensor:
        return like.new_zeros(len(self.indices), self.size).scatter(-1, self.indices[:, None], 1.0)


class Projector(NamedTuple):
    """The projector on Γ's range that is orthogonal in the weight M, as two thin matrices."""

    basis: Tensor
    dual: Tensor
    reached: Tensor  # (..., n): the states on which some column acts

    def project(self, rows: Tensor) -> Tensor:
        if rows.shape[-1] != self.basis.shape[-1]:
            raise ValueError(
                f"injection has {self.basis.shape[-1]} entries a row for {rows.shape[-1]} states"
            )
        return linalg.product(linalg.product(rows, self.dual.mT), self.basis)


InjectionLike: TypeAlias = Injection | Value | TimeVarying
WeightLike: TypeAlias = CovarianceLike | TimeVarying


@pure
class Confinement(nn.Module):
    """Γ and M, either of which may vary in time."""

    def __init__(self, injection: InjectionLike, weight: WeightLike) -> None:
        super().__init__()
        self.injection = convert(injection, "injection", _as_injection)
        self.weight = convert(1.0 if weight is None else weight, "weight", _as_weight)

    def projector(self, like: Tensor, step: int) -> Projector:
        injection, weight = entry(self.injection, step), entry(self.weight, step)
        columns = injection(like.clone())
        root = weight.root(like)
        if root is None or weight.size not in (None, columns.shape[-1]):
            raise ValueError(f"weight must not be zero, and must have size {columns.shape[-1]}")
        diagonal = isinstance(root, DiagonalRoot)
        half = root.std.unsqueeze(-2) if diagonal else root.factor
        weighted = columns * half if diagonal else columns @ half.mT
        upper = require_independent(weighted, "Γ's columns (the rows of injection), under weight,")
        mixing = linalg.triangular_inverse(upper).mT
        dual = mixing @ weighted
        # Other columns have the states' units, in which nothing but zero is small.
        faint = _FAINT if isinstance(injection, GaussianBumps) else 0
        reached = (columns.abs() > faint).any(-2)
        return Projector(mixing @ columns, dual * half if diagonal else dual @ half, reached)


def _as_injection(value: Injection | Value, name: str) -> nn.Module:
    return value if isinstance(value, Injection) else Setting(value, name, event_dims=2)


def _as_weight(value: CovarianceLike, name: str) -> Covariance:
    if isinstance(value, Tensor | np.ndarray | list) and _depth(value) >= 2:
        value = Dense(value)
    return as_covariance(value, name)
