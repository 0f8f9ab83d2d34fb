"""A sine signal, and the random walks that track a signal of unknown form."""

import torch
from torch import Tensor

from torchrrkf.models.checks import as_positive
from torchrrkf.systems.modules import pure
from torchrrkf.systems.operators import Linear, LinearOperator
from torchrrkf.systems.settings import POSITIVE, Setting, Value


@pure
class Sine(LinearOperator):
    """The value and slope of a sine, advanced exactly.

    From the state (0, frequency), the value is sin(frequency · t). It serves as the truth for a
    filter that assumes a `RandomWalk`.

    Args:
        frequency: Radians per unit of time, positive. A number, `(*batch)` or `Learned`.
        time_step: The time of one call.
    """

    size = 2

    def __init__(self, frequency: Value = 1.0, time_step: float = 0.1) -> None:
        super().__init__()
        self.frequency = Setting(frequency, "frequency", domain=POSITIVE)
        self.time_step = as_positive(time_step, "time_step")

    def apply_linear(self, state: Tensor) -> Tensor:
        """Advances (value, slope) by `time_step`.

        Args:
            state: `(..., 2)`.

        Returns:
            The next states, with the batch axes of the settings broadcast in.
        """
        frequency = self.frequency(state)
        cos, sin = (frequency * self.time_step).cos(), (frequency * self.time_step).sin()
        value, slope = state.unbind(-1)
        return torch.stack(
            [cos * value + sin / frequency * slope, cos * slope - frequency * sin * value], -1
        )


@pure
class RandomWalk(Linear):
    """A value and its slope, which only the process noise changes.

    It is what a filter assumes of a signal of unknown form. `noise_covariance` gives its Q.

    Args:
        time_step: The time of one call.
        drift: Whether the value follows the slope. If not, the slope is zero and the value walks.
    """

    def __init__(self, time_step: float = 0.1, drift: bool = True) -> None:
        time_step = as_positive(time_step, "time_step")
        super().__init__([[1, time_step], [0, 1]] if drift else [[1, 0], [0, 0]])
        self.time_step, self.drift = time_step, drift

    def noise_covariance(self, intensity: float) -> Tensor:
        """What one step gathers of white noise on the slope or, without drift, on the value.

        Args:
            intensity: The variance that the noise adds per unit of time.

        Returns:
            Q `(2, 2)` in float64, to be wrapped in `Dense`.
        """
        step = self.time_step
        with_drift = [[step**3 / 3, step**2 / 2], [step**2 / 2, step]]
        gathered = with_drift if self.drift else [[step, 0], [0, 0]]
        return as_positive(intensity, "intensity") * torch.tensor(gathered, dtype=torch.float64)
