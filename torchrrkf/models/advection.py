"""Linear advection on a ring."""

import torch
from torch import Tensor

from torchrrkf.systems.coordinates import Coordinates
from torchrrkf.systems.operators import LinearOperator
from torchrrkf.systems.settings import Setting, Value, as_count


class Advection(LinearOperator):
    """Each step, the fraction `courant` of every cell moves on to the next (upwind scheme).

    At 1 this is the exact shift of Chandrasekar, Kim, Bernstein and Ridley (2008).
    """

    def __init__(self, size: int = 100, courant: Value = 1.0) -> None:
        super().__init__()
        self.size = as_count(size, "size")
        self.courant = Setting(courant, "courant")
        self.coordinates = Coordinates(torch.arange(size), period=size)

    def apply_linear(self, state: Tensor) -> Tensor:
        upwind = torch.cat([state[..., -1:], state[..., :-1]], -1)
        return torch.lerp(state, upwind, self.courant(state).unsqueeze(-1))
