"""Smooth errors on a grid."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchrrkf.grids.correlations import CorrelatedCells
from torchrrkf.grids.geometry import Geometry
from torchrrkf.systems.changes import Watched
from torchrrkf.systems.covariances import Covariance
from torchrrkf.systems.modules import pure
from torchrrkf.systems.roots import Smoothing, SmoothRoot, SparseRows
from torchrrkf.systems.settings import NON_NEGATIVE, POSITIVE, Setting, Value, as_tensor, start_of
from torchrrkf.warnings import NumericalWarning, warn

_NOTICEABLE = 0.01  # an error in a correlation


@pure
class Smooth(Covariance, Watched):
    """std² exp(−d²/2 length²) as an operator. `Grid.covariance` makes it.

    The Gaussian is a product over the axes of a flat grid, and over a surface and the vertical of
    any other, so its root is the Kronecker product of theirs.
    """

    cells: Tensor
    variables: Tensor

    def __init__(
        self,
        geometry: Geometry,
        mask: np.ndarray,
        named: bool,
        std: Value,
        length: Value,
        vertical: Value | None,
    ) -> None:
        """`mask` is (variables, cells), and `named` says whether fields have a variables' axis."""
        super().__init__()
        self.std = _checked_std(std, len(mask), named)
        self.length = _checked_length(length, "length")
        self.vertical = None if vertical is None else _checked_length(vertical, "vertical")
        if vertical is not None and geometry.vertical is None:
            raise ValueError("vertical is a length along the grid's vertical axis, and it has none")
        variables, cells = np.nonzero(mask)
        self.size, self.spherical = len(cells), geometry.sphere is not None
        places, numbers = geometry.places(cells), np.zeros_like(cells)
        groups = [p.names for p in geometry.parts if p.names[0] not in (geometry.sphere or ())]
        self.surfaces: list[tuple[CorrelatedCells, bool]] = []
        for names in [*groups, *filter(None, [geometry.sphere])]:
            points, found = _distinct([places[name] for name in names])
            period = geometry.periods.get(names[0]) if len(names) == 1 else None
            surface = CorrelatedCells(points, period, names == geometry.sphere)
            self.surfaces.append((surface, names == (geometry.vertical,)))
            numbers = numbers * len(points) + found
        self._numbers, self._count = (variables.copy(), numbers), len(mask)
        self.register_buffer("variables", torch.from_numpy(variables.copy()), persistent=False)
        self._built_for: tuple[list[float], list[bool]] = ([], [])
        self.refresh()
        self._warn_if_far_off()

    def refresh(self) -> None:
        std = self.std.value
        if std.is_meta:
            return
        active = (std > 0).reshape(-1, std.shape[-1] if self.std.event_dims else 1).any(0)
        active = active.expand(self._count).cpu().numpy() | std.requires_grad | self.std.learned
        lengths = [float(self._length(is_vertical).detach()) for is_vertical in (False, True)]
        if (lengths, active.tolist()) == self._built_for:
            return
        self._built_for, self.revision = (lengths, active.tolist()), self.revision + 1
        self.fields, self.zero = int(active.sum()), not active.any()
        variables, numbers = self._numbers
        each = math.prod(len(surface.points) for surface, _ in self.surfaces)
        with torch.inference_mode(False), torch.no_grad():
            # A variable without error has no rows. Its states may read any, since std is zero.
            cells = torch.from_numpy((np.cumsum(active) - 1).clip(0)[variables] * each + numbers)
            self.register_buffer("cells", cells.to(self.variables.device), persistent=False)
            self.parts = _mapped(self._smoothings(), lambda t: t.to(self.variables.device))

    def _length(self, is_vertical: bool) -> Tensor:
        if is_vertical and self.vertical is None and self.spherical:
            return torch.tensor(math.inf)
        setting = self.vertical if is_vertical and self.vertical is not None else self.length
        return setting.value.cpu().double()

    def _smoothings(self) -> tuple[Smoothing, ...]:
        assert self.size is not None
        return tuple(
            s.smoothing(self._length(is_vertical), self.size) for s, is_vertical in self.surfaces
        )

    @torch.no_grad()
    def _warn_if_far_off(self) -> None:
        error = max(
            surface.error(part, self._length(is_vertical))
            for (surface, is_vertical), part in zip(self.surfaces, self.parts, strict=True)
        )
        if error > _NOTICEABLE:
            warn(
                f"a length of {self._built_for[0][0]:g} reaches round the grid, where exp(−d²/2 "
                f"length²) is no covariance; the one used misses it by {error:.2g} std²",
                NumericalWarning,
            )

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Any:
        self.parts = _mapped(self.parts, fn)
        return super()._apply(fn, recurse)

    def root(self, like: Tensor) -> SmoothRoot | None:
        if self.zero:
            return None
        parts, lengths = self.parts, filter(None, (self.length, self.vertical))
        if (
            torch.is_grad_enabled()
            and not like.is_meta
            and any(s.value.requires_grad for s in lengths)
        ):
            parts = self._smoothings()
        parts = _mapped(parts, lambda t: t.to(like if t.is_floating_point() else like.device))
        std = self.std(like) if self.std.event_dims else self.std(like).unsqueeze(-1)
        if std.shape[-1] == 1:
            std = std.expand(*std.shape[:-1], len(self.cells))
        else:
            std = std.index_select(-1, self.variables)
        return SmoothRoot(std, parts, self.fields, self.cells)

    def forward(self, vectors: Tensor) -> Tensor:
        """The covariance times each of `vectors` (..., count, n), or times one (n,)."""
        if not torch.compiler.is_compiling():
            self.refresh()
        root, rows = self.root(vectors), torch.atleast_2d(vectors)
        if vectors.shape[-1] != self.size:
            raise ValueError(f"the covariance has size {self.size}, not {vectors.shape[-1]}")
        if root is None:
            return torch.zeros_like(vectors)
        images = root.colour(root.overlaps(rows), rows.shape[-1])
        return images if vectors.ndim > 1 else images.squeeze(-2)


def _mapped(
    parts: tuple[Smoothing, ...], change: Callable[[Tensor], Tensor]
) -> tuple[Smoothing, ...]:
    def one(matrix: Tensor | SparseRows) -> Tensor | SparseRows:
        return change(matrix) if isinstance(matrix, Tensor) else SparseRows(*map(change, matrix))

    return tuple(Smoothing(*map(one, part)) for part in parts)


def _distinct(columns: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """The distinct points, and which of them each given one is."""
    keys = columns[0] if len(columns) == 1 else columns[0] + 1j * columns[1]
    _, first, found = np.unique(keys, return_index=True, return_inverse=True)
    return np.stack([column[first] for column in columns], -1), found


def _checked_std(std: Value, variables: int, named: bool) -> Setting:
    shape = tuple(as_tensor(start_of(std), "std").shape)
    listed = bool(shape) and (named or isinstance(start_of(std), list | tuple))
    if listed and shape[-1] not in (1, variables):
        raise ValueError(
            f"std has {shape[-1]} values, but must be a number, or one for each of the grid's "
            f"{variables} variable(s)"
        )
    return Setting(std, "std", domain=NON_NEGATIVE, event_dims=int(listed))


def _checked_length(length: Value, name: str) -> Setting:
    setting = Setting(length, name, domain=POSITIVE)
    if setting.shape:
        raise ValueError(
            f"{name} must be one number, not of shape {tuple(setting.shape)}; the length along a "
            "vertical axis is the keyword `vertical`"
        )
    return setting
