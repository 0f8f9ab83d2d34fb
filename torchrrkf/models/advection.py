"""Linear advection on a ring."""

import torch
from torch import Tensor

from torchrrkf.systems.coordinates import Coordinates
from torchrrkf.systems.modules import pure
from torchrrkf.systems.operators import LinearOperator
from torchrrkf.systems.settings import Setting, Value, as_count


@pure
class Advection(LinearOperator):
    """Linear advection on a ring, by the upwind scheme.

    Each step, the fraction `courant` of every cell moves on to the next. At 1 this is the exact
    shift of Chandrasekar, Kim, Bernstein and Ridley (2008).

    Args:
        size: The number of cells, n.
        courant: Cells travelled in a step; stable from 0 to 1. A number, `(*batch)` or `Learned`.

    Attributes:
        coordinates: The cells' numbers, with period n.
    """

    def __init__(self, size: int = 100, courant: Value = 1.0) -> None:
        super().__init__()
        self.size = as_count(size, "size")
        self.courant = Setting(courant, "courant")
        self.coordinates = Coordinates(torch.arange(size), period=size)

    def apply_linear(self, state: Tensor) -> Tensor:
        """Moves states one step along the ring.

        Args:
            state: `(..., n)`.

        Returns:
            The next states, with the batch axes of the settings broadcast in.
        """
        upwind = torch.cat([state[..., -1:], state[..., :-1]], -1)
        return torch.lerp(state, upwind, self.courant(state).unsqueeze(-1))
