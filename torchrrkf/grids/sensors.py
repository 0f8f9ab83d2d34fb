"""Sensors between the cells of a grid."""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchrrkf.grids.axes import is_beyond_floor, renormalized
from torchrrkf.grids.geometry import Geometry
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
        self.places, self.placement = torch.from_numpy(places), placement
        self.exists, self.moves = placement.exists, placement.moves
        self.size, self.count = len(placement.coordinates), places.shape[-2]
        # Corners before sensors, so that the sum runs over whole rows.
        for name, values in (("corners", found.states), ("weights", found.weights)):
            self.register_buffer(name, torch.from_numpy(values).mT.contiguous(), persistent=False)

    def apply_linear(self, state: Tensor, *, step: Tensor | int | None = None) -> Tensor:
        if state.shape[-1] != self.size:
            raise ValueError(f"the sensors read {self.size} states, not {state.shape[-1]}")
        corners, weights = self.corners, self.weights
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
