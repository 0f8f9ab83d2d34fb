"""Sensors between the cells of a grid."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from torchrrkf.grids.axes import as_array, is_beyond_floor, renormalized
from torchrrkf.grids.geometry import Geometry
from torchrrkf.linalg import checks
from torchrrkf.runtime.internals import is_traced
from torchrrkf.systems.changes import Watched, differs
from torchrrkf.systems.coordinates import Placement
from torchrrkf.systems.modules import pure
from torchrrkf.systems.operators import LinearOperator
from torchrrkf.systems.settings import Array, as_tensor


class Footprints(NamedTuple):
    """The states that each sensor reads. One that is not `usable` has no weight."""

    states: np.ndarray  # (..., corners)
    weights: np.ndarray  # (..., corners)
    outside: np.ndarray  # (...)
    on_land: np.ndarray  # (...)

    @property
    def usable(self) -> np.ndarray:
        return np.asarray(self.weights.any(-1))


def footprints(
    geometry: Geometry,
    mask: np.ndarray,
    places: np.ndarray,
    variables: np.ndarray,
    land: np.ndarray | None = None,
) -> Footprints:
    """For `places` (..., axes) and their `variables` by number.

    `mask` (variables, cells) is true for the states, and `land` for those that are not to be read.
    """
    given = ~np.isnan(places).any(-1)
    cells, shares = geometry.locate(places[given])
    cells += np.broadcast_to(variables, given.shape)[given][:, None] * mask.shape[1]
    unmasked = mask.ravel()[cells] if land is None else mask.ravel()[cells] & ~land.ravel()[cells]
    weights = renormalized(shares, unmasked)
    if geometry.vertical and len(rows := np.flatnonzero(~unmasked.all(-1))):
        upper = geometry.share_level(cells[rows])
        both = np.stack([upper, ~upper], 1) * shares[rows, None]
        weights[rows[is_beyond_floor(both.sum(-1), (both * unmasked[rows, None]).sum(-1))]] = 0
    shape = (*given.shape, cells.shape[1])
    result = Footprints(np.zeros(shape, int), np.zeros(shape), given.copy(), given.copy())
    result.states[given] = (np.cumsum(mask) - 1).clip(0)[cells]
    result.weights[given] = weights
    result.outside[given] = ~shares.any(-1)
    result.on_land[given] = shares.any(-1) & ~weights.any(-1)
    return result


@pure
class Sensors(LinearOperator):
    """Reads states (..., n) at places on a grid, and gives (..., p). `Grid.sensors` makes it.

    Attributes:
        places: As they were given, (p, axes) or (T, p, axes).
        exists: (p,) or (T, p), False where a sensor is NaN, outside the grid or on land. Such a
            sensor reads 0, and filters leave it out whatever `y` holds.
        count: p.
    """

    grid: Any  # the `Grid` that made it
    corners: Tensor
    weights: Tensor

    def __init__(self, places: np.ndarray, found: Footprints, placement: Placement) -> None:
        super().__init__()
        self.places = torch.from_numpy(places)
        self._place(found, placement)

    def _place(self, found: Footprints, placement: Placement) -> None:
        self.placement, self.exists, self.moves = placement, placement.exists, placement.moves
        self.size, self.count = len(placement.coordinates), self.places.shape[-2]
        # Corners before sensors, so that the sum runs over whole rows.
        for name, values in (("corners", found.states), ("weights", found.weights)):
            self.register_buffer(name, torch.from_numpy(values).mT.contiguous(), persistent=False)

    def _weights(self) -> Tensor:
        return self.weights

    def apply_linear(self, state: Tensor, *, step: Tensor | int | None = None) -> Tensor:
        if state.shape[-1] != self.size:
            raise ValueError(f"the sensors read {self.size} states, not {state.shape[-1]}")
        corners, weights = self.corners, self._weights()
        if self.moves:
            if step is None:
                raise ValueError("these sensors move, so they need the keyword `step`")
            # Indexing by a tensor without axes would fetch its value from the device.
            row = torch.as_tensor(step, device=corners.device).reshape(1)
            corners, weights = corners.index_select(0, row)[0], weights.index_select(0, row)[0]
        values = state.index_select(-1, corners.flatten()).unflatten(-1, corners.shape)
        return (values * weights.to(state.dtype)).sum(-2)

    def forward(self, state: Array, *, step: Tensor | int | None = None) -> Tensor:
        return self.apply_linear(as_tensor(state, "state"), step=step)

    def extra_repr(self) -> str:
        return f"{self.count} sensors" + (f", {len(self.places)} steps" if self.moves else "")


@pure
class TrainedSensors(Sensors, Watched):
    """Sensors whose places have a gradient, and which follow them when an optimizer moves them."""

    slopes: Tensor  # (..., corners, p, axes): of each weight, along each axis
    described: Tensor

    def __init__(
        self, places: Tensor, locate: Callable[[np.ndarray], tuple[Footprints, Placement]]
    ) -> None:
        nn.Module.__init__(self)
        self.locate = locate
        if isinstance(places, nn.Parameter):
            self.given = places
        else:
            self.register_buffer("given", places, persistent=False)
        self._describe()

    def refresh(self) -> None:
        if differs(self.given.detach().nan_to_num(), self.described):
            self._describe()
            self.revision += 1

    @torch.inference_mode(False)
    def _describe(self) -> None:
        places, dtype = as_array(self._points(), "places"), self.given.dtype
        found, placement = self.locate(places)
        self.places = torch.from_numpy(places)
        self._place(found, placement)
        slopes = np.stack([self._slope(places, found, k) for k in range(places.shape[-1])], -1)
        self.register_buffer("slopes", torch.from_numpy(slopes).transpose(-2, -3), persistent=False)
        self.register_buffer("described", self.given.detach().nan_to_num(), persistent=False)
        for name, buffer in self.named_buffers():
            own = dtype if buffer.is_floating_point() else None
            setattr(self, name, buffer.to(self.given.device, own))

    def _points(self) -> Tensor:
        return self.given.unsqueeze(-1) if self.given.ndim == 1 else self.given

    def _slope(self, places: np.ndarray, found: Footprints, axis: int) -> np.ndarray:
        """By a difference within the sensor's cell, where the weights are linear in each axis."""
        extent = float(self.placement.coordinates.points.nan_to_num().abs().max())
        step = 1e-7 * np.maximum(np.abs(places[..., axis : axis + 1]), 1e-3 * extent or 1)
        slope = np.zeros_like(found.weights)
        for signed in (step, -step):
            moved = self.locate(places + signed * np.eye(places.shape[-1])[axis])[0]
            same = (moved.states == found.states).all(-1) & moved.usable & found.usable
            own = np.where(same[..., None], (moved.weights - found.weights) / signed, 0)
            # On the grid's edge, one side has no slope.
            steeper = np.abs(own).sum(-1) > np.abs(slope).sum(-1)
            slope[steeper] = own[steeper]
        return slope

    def _weights(self) -> Tensor:
        points = self._points().nan_to_num()
        return self.weights + (self.slopes * (points - points.detach()).unsqueeze(-3)).sum(-1)

    def forward(self, state: Array, *, step: Tensor | int | None = None) -> Tensor:
        if not (is_traced() or checks.is_remote(self.given)):
            self.refresh()  # for a call outside a filter
        return super().forward(state, step=step)

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *rest: Any) -> None:  # type: ignore[override]
        if isinstance(self.given, nn.Parameter):  # Older releases did not store the places.
            state_dict.setdefault(prefix + "given", self.given.detach())
        super()._load_from_state_dict(state_dict, prefix, *rest)
