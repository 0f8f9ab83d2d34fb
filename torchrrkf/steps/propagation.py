"""Carrying a mean and a factor through a model: by derivatives, or not at all."""

from typing import Any

import torch
from torch import Tensor

from torchrrkf import linalg
from torchrrkf.steps.belief import Belief, Part
from torchrrkf.systems.covariances import StateDependent
from torchrrkf.systems.draws import Draws, Purpose, fixed_normal
from torchrrkf.systems.evaluation import Evaluation, Operator, in_chunks
from torchrrkf.systems.roots import Root
from torchrrkf.systems.settings import as_count, broadcast_batch
from torchrrkf.systems.system import System
from torchrrkf.systems.time_varying import entry

Noise = Root | StateDependent | None


class Propagation(Part):
    """Base of propagations. A subclass defines `transform`; linear models never reach it."""

    def transform(self, model: Evaluation, mean: Tensor, factor: Tensor) -> tuple[Tensor, Tensor]:
        """The image's mean and factor, whose first rows are the images of the given ones."""
        raise NotImplementedError

    def through(self, model: Evaluation, mean: Tensor, factor: Tensor) -> tuple[Tensor, Tensor]:
        if model.operator.linear:
            return model.of_state(mean), model.of_directions(factor)
        return self.transform(model, mean, factor.expand(*mean.shape[:-1], -1, -1))

    def forecast(
        self, model: Evaluation, belief: Belief, noise: Noise, coupling: Tensor | None, draws: Draws
    ) -> tuple[Belief, Root | None]:
        """The belief one step on, and the process noise that is still to be added to it."""
        root = noise.at(belief.mean) if isinstance(noise, StateDependent) else noise
        belief = belief.changed(*self.through(model, belief.mean, belief.factor))
        if coupling is None:
            return belief, root
        above = coupling.new_zeros(belief.rows, coupling.shape[-1])
        return with_noise(belief, root).carrying(coupling=linalg.stack_rows(above, coupling)), None

    def rows_propagated(self, rows: int) -> int:
        """How many states go through the model for a factor of this many rows."""
        return rows + 1


def with_noise(belief: Belief, noise: Root | None) -> Belief:
    """Appends the rows of an independent noise."""
    if noise is None:
        return belief
    rows = noise.rows(belief.factor.shape[-1])
    return belief.changed(belief.mean, linalg.stack_rows(belief.factor, rows))


class Tangent(Propagation):
    """The tangent-linear model, by forward-mode differentiation or the model's own `tangent`.

    Central differences take over for a model that cannot be differentiated, or with
    `finite_differences`.
    """

    def __init__(self, finite_differences: bool = False) -> None:
        super().__init__()
        self.finite_differences = finite_differences
        self.tried = finite_differences

    @torch.no_grad()
    def warm_up(self, system: System, inputs: Tensor | None) -> None:
        mean = system.prior.mean
        if self.tried or mean.is_meta:
            return
        batch = broadcast_batch(system, inputs=() if inputs is None else inputs.shape[:-1])
        batch, _ = system.probe(batch, inputs)
        mean, step = mean.expand(*batch, -1), torch.zeros((), dtype=torch.long, device=mean.device)
        for part in (system.dynamics, system.observation):
            operator = Operator(entry(part, 0))
            if not operator.linear and not _has_derivative(operator.at(step, inputs), mean):
                self.finite_differences = True
        self.tried = True

    def transform(self, model: Evaluation, mean: Tensor, factor: Tensor) -> tuple[Tensor, Tensor]:
        if self.finite_differences or not model.operator.differentiable:
            return _by_differences(model, mean, factor)
        return _by_derivative(model, mean, factor)


def _has_derivative(model: Evaluation, mean: Tensor) -> bool:
    if model.operator.has_tangent:
        return True
    if not model.operator.differentiable:
        return False
    direction = fixed_normal((1, mean.shape[-1]), mean).expand(*mean.shape[:-1], 1, -1)
    try:
        _, image = _by_derivative(model, mean, direction)
    except (RuntimeError, TypeError):
        return False
    # A model that detaches its argument has a derivative of zero, and raises nothing.
    return bool(image.any()) or not _by_differences(model, mean, direction)[1].any()


def _by_derivative(model: Evaluation, mean: Tensor, factor: Tensor) -> tuple[Tensor, Tensor]:
    state = mean.unsqueeze(0).contiguous()
    images: list[Tensor] = []

    def along(direction: Tensor) -> tuple[Tensor, ...]:
        # A copy, since a model may write into its argument.
        return torch.func.jvp(
            lambda x: model.on_members(x.clone()), (state,), (direction.unsqueeze(0),)
        )

    def push(directions: Tensor) -> Tensor:
        if model.operator.has_tangent:
            own: Any = model.operator.model.tangent
            image, pushed = own(state.clone(), directions, **model.keywords)
        else:
            # Only the directions are mapped, so the model itself runs once for all of them.
            image, pushed = torch.func.vmap(along, out_dims=(None, 0))(directions)  # type: ignore[arg-type]
            pushed = pushed.squeeze(1)
        images[:] = [image]
        return pushed

    rows = in_chunks(push, factor, at_least=8)
    return images[0].squeeze(0), rows


def _by_differences(model: Evaluation, mean: Tensor, factor: Tensor) -> tuple[Tensor, Tensor]:
    centre = mean.unsqueeze(-2)
    # Each row is scaled to a fixed small fraction of the states' own sizes, whatever their units.
    size = (centre.abs() + factor.abs().amax(-2, keepdim=True)).detach()
    reach = linalg.divide_or_zero(factor.detach().abs(), size).amax(-1, keepdim=True)
    step = torch.finfo(mean.dtype).eps ** (1 / 3) / reach.where(reach > 0, 1)
    images = model.of_states(
        torch.cat([centre, centre + step * factor, centre - step * factor], -2)
    )
    ahead, behind = images[..., 1:, :].chunk(2, -2)
    return images[..., 0, :], (ahead - behind) / (2 * step)


class Sampled(Tangent):
    """Runs `members` fresh draws from the belief, and takes their spread about the mean's image.

    This is the forecast of Solonen, Cui, Hakkarainen and Marzouk (2016). The observation operator
    is linearized.
    """

    def __init__(self, members: int) -> None:
        super().__init__()
        self.members = as_count(members, "members")

    def forecast(
        self, model: Evaluation, belief: Belief, noise: Noise, coupling: Tensor | None, draws: Draws
    ) -> tuple[Belief, Root | None]:
        root = noise.at(belief.mean) if isinstance(noise, StateDependent) else noise
        white = draws.normal(Purpose.MEMBERS, (self.members, belief.rows), belief.mean.dtype)
        sample, centre = belief.mixed(white * self.members**-0.5), belief.mean.unsqueeze(-2)
        images = model.of_states(
            torch.cat([centre, centre + self.members**0.5 * sample.factor], -2)
        )
        spread = (images[..., 1:, :] - images[..., :1, :]) * self.members**-0.5
        return sample.changed(images[..., 0, :], spread), root

    def rows_propagated(self, rows: int) -> int:
        return max(rows, self.members) + 1


class MeanOnly(Propagation):
    """Runs the mean, and knows nothing of its error."""

    def through(self, model: Evaluation, mean: Tensor, factor: Tensor) -> tuple[Tensor, Tensor]:
        image = model.of_state(mean)
        return image, image.new_zeros(*[1] * image.ndim, image.shape[-1])
