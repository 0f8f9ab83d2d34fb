"""A chain of masses, springs and dampers."""

import math
from collections.abc import Iterable

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchrrkf.models.checks import as_positive
from torchrrkf.systems.coordinates import Coordinates
from torchrrkf.systems.modules import pure
from torchrrkf.systems.operators import Linear, LinearOperator
from torchrrkf.systems.settings import (
    NON_NEGATIVE,
    POSITIVE,
    PerState,
    StateValues,
    Value,
    as_count,
    as_indices,
    settings_of,
)


@pure
class MassSpring(LinearOperator):
    """Masses in a row, joined by springs, between two walls (Barrero, Bernstein and De Moor).

    The state is the velocities, then the positions, so n = 2 × `masses`. A step is exact. `mass`,
    `stiffness` and `friction` are each a number, `(*batch)`, `Learned` or a `PerState`.

    Args:
        masses: How many there are.
        mass: Positive; as a `PerState`, `(..., masses)`.
        stiffness: Force per stretch of a spring; as a `PerState`, `(..., masses + 1)`.
        friction: Force per velocity of a mass; as a `PerState`, `(..., masses)`.
        time_step: The time of one call.
        forced: The indices of the m masses that the inputs accelerate; by default the middle one.

    Attributes:
        coordinates: For each state, the number of its mass.
    """

    forced: Tensor

    def __init__(
        self,
        masses: int = 50,
        mass: Value | PerState = 1.0,
        stiffness: Value | PerState = 5.0,
        friction: Value | PerState = 5.0,
        time_step: float = 0.1,
        forced: Iterable[int] | None = None,
    ) -> None:
        super().__init__()
        self.masses, self.size = as_count(masses, "masses"), 2 * masses
        self.time_step = as_positive(time_step, "time_step")
        self.mass = StateValues(mass, "mass", POSITIVE)
        self.stiffness = StateValues(stiffness, "stiffness", NON_NEGATIVE)
        self.friction = StateValues(friction, "friction", NON_NEGATIVE)
        forced = as_indices([(masses - 1) // 2] if forced is None else forced, "forced", masses)
        self.register_buffer("forced", forced, persistent=False)
        self.coordinates = Coordinates(torch.arange(masses).repeat(2))
        matrices = self.matrices()
        # The exponential is taken once, unless training can change it.
        learned = any(part.learned or part.value.requires_grad for part in settings_of(self))
        self.fixed = None if learned else Linear(*matrices)

    def matrices(self) -> tuple[Tensor, Tensor]:
        """The exact step x ↦ A x + B u, by a matrix exponential (Van Loan 1978).

        Returns:
            A `(*batch, n, n)` and B `(*batch, n, m)`, in float64.
        """
        count = self.masses
        eye = torch.eye(count, dtype=torch.float64, device=self.forced.device)
        stretch = pad(eye, (0, 1)) - pad(eye, (1, 0))
        mass = self.mass(eye).unsqueeze(-1)
        springs = (stretch * self.stiffness(stretch).unsqueeze(-2)) @ stretch.mT / mass
        dampers = eye * self.friction(eye).unsqueeze(-1) / mass
        springs, dampers = torch.broadcast_tensors(springs, dampers)
        drive = eye.index_select(-1, self.forced).expand(*springs.shape[:-1], -1)
        accelerations = torch.cat([-dampers, -springs, drive], -1)
        velocities = pad(eye, (0, count + len(self.forced))).expand_as(accelerations)
        # The held inputs are further states that do not change (Van Loan 1978).
        rates = pad(torch.cat([accelerations, velocities], -2), (0, 0, 0, len(self.forced)))
        step = torch.linalg.matrix_exp(self.time_step * rates)[..., : self.size, :]
        return step[..., : self.size].contiguous(), step[..., self.size :].contiguous()

    def sine_input(
        self,
        steps: int,
        amplitude: float = 30.0,
        frequency: float = 0.5,
        phase: float = math.pi / 3,
    ) -> Tensor:
        """The input amplitude · sin(frequency · t + phase), by default the paper's.

        Args:
            steps: How many steps, at t = 0, `time_step`, ...
            amplitude: An acceleration.
            frequency: Radians per unit of time.
            phase: Radians.

        Returns:
            `(steps, m)`, the same for each forced mass.
        """
        times = self.time_step * torch.arange(as_count(steps, "steps"), dtype=torch.float64)
        wave = amplitude * (frequency * times + phase).sin()
        return wave.unsqueeze(-1).repeat(1, len(self.forced))

    def apply_linear(self, state: Tensor) -> Tensor:
        """Advances states `(..., n)` by one step without inputs."""
        return self.forward(state)

    def forward(  # type: ignore[override]
        self, state: Tensor, *, inputs: Tensor | None = None
    ) -> Tensor:
        """Advances states by `time_step`.

        Args:
            state: `(..., n)`.
            inputs: `(..., m)`, the accelerations of the forced masses, held over the step.

        Returns:
            The next states, with the batch axes of the settings broadcast in.
        """
        if inputs is not None and inputs.shape[-1] != len(self.forced):
            found = inputs.shape[-1]
            raise ValueError(f"inputs has {found} components for {len(self.forced)} forced masses")
        if self.fixed is not None:
            if inputs is None:
                return self.fixed.apply_linear(state)
            return self.fixed(state, inputs=inputs)
        matrix, input_matrix = (part.to(state.dtype) for part in self.matrices())
        image = torch.einsum("...ij,...j->...i", matrix, state)
        if inputs is None:
            return image
        return image + torch.einsum("...ij,...j->...i", input_matrix, inputs)
