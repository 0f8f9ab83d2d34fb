"""The unscented transformation at any rank (Chandrasekar, Kim, Bernstein and Ridley 2008)."""

import torch
from torch import Tensor

from torchrrkf import linalg
from torchrrkf.linalg import checks
from torchrrkf.runtime import large
from torchrrkf.runtime.chunks import stack_side_by_side
from torchrrkf.steps.belief import Belief, with_noise
from torchrrkf.steps.propagation.base import Forecast, Propagation
from torchrrkf.systems.draws import Draws
from torchrrkf.systems.evaluation import Evaluation, Noise, root_at
from torchrrkf.systems.settings import NON_NEGATIVE, POSITIVE, Setting, Value
from torchrrkf.systems.system import System


class SigmaPoints(Propagation):
    """The propagation by the mean and two points along each row of the factor.

    With d the step from the centre's image to the new mean, the covariance is the weighted sum of
    outer products about that image, plus (`beta` − 1) d dᵀ. After Julier, Uhlmann and Durrant-Whyte
    (2000), and at reduced rank Chandrasekar, Kim, Bernstein and Ridley (2008).

    Args:
        sigma_scale: α: sigma points lie √α standard deviations from the mean. A number or
            `(*batch)`.
        beta: Extra weight of the central point in the covariance. At 1 or more that is always
            semidefinite; at 0, the textbook's formula, an experiment fails where it is not. In a
            nonlinear observation operator, the part that would be negative is left out.
    """

    def __init__(self, sigma_scale: Value = 3.0, beta: Value = 1.0) -> None:
        super().__init__()
        self.sigma_scale = Setting(sigma_scale, "sigma_scale", domain=POSITIVE)
        self.beta = Setting(beta, "beta", domain=NON_NEGATIVE)
        self._read_beta()

    def check(self, system: System) -> None:
        self._read_beta()

    def _read_beta(self) -> None:
        start = self.beta.value
        fixed = not (self.beta.learned or start.requires_grad or start.is_meta)
        self.plain = fixed and bool((start == 1).all())
        self.subtracts = not start.is_meta and bool((start < 1).any())

    def _differences(
        self, model: Evaluation, mean: Tensor, factor: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        """The new mean; rows of slopes, then of curvatures; and d."""
        reach = self.sigma_scale(mean).sqrt()[..., None, None]
        count, centre = factor.shape[-2], mean.unsqueeze(-2)
        if model.goes_side_by_side(factor, 2 * count + 1):
            stack, steps = stack_side_by_side, reach * factor
            centre = centre.expand_as(steps[..., :1, :])
            images = model.of_states(stack(centre, centre + steps, centre - steps))
        else:
            stack, images = linalg.stack_rows, model.of_states(_points(centre, factor, reach))
        if model.operator.circle and model.operator.state_circle:
            images = _unfolded(model, centre, reach * factor, images)
        middle, ahead, behind = images.split([1, count, count], -2)
        slopes = large.subtract(ahead, behind).mul_(0.5 / reach)
        curvatures = large.add(ahead, behind).sub_(middle, alpha=2).mul_(0.5 / reach)
        rows = stack(slopes, curvatures)
        drift = rows[..., count:, :].sum(-2, keepdim=True) / reach
        return (middle + drift).squeeze(-2), rows, drift

    def transform(self, model: Evaluation, mean: Tensor, factor: Tensor) -> tuple[Tensor, Tensor]:
        image, rows, drift = self._differences(model, mean, factor)
        if self.plain:
            return image, rows
        # d is a multiple of the curvatures' mean, so stretching that mean accounts for it.
        count, scale = factor.shape[-2], self.sigma_scale(mean)[..., None, None]
        stretch = 1 + (self.beta(mean)[..., None, None] - 1) * count / scale
        change = (linalg.sqrt_or_zero(stretch) - 1) * scale.sqrt() / count * drift
        return image, torch.cat([rows[..., :count, :], rows[..., count:, :] + change], -2)

    def forecast(
        self, model: Evaluation, belief: Belief, noise: Noise, coupling: Tensor | None, draws: Draws
    ) -> Forecast:
        if not self.subtracts or model.operator.linear or coupling is not None:
            return super().forecast(model, belief, noise, coupling, draws)
        root = root_at(noise, belief.mean)
        factor = belief.factor.expand(*belief.mean.shape[:-1], -1, -1)
        image, rows, drift = self._differences(model, belief.mean, factor)
        belief = with_noise(belief.changed(image, rows), root)
        drift = drift * linalg.sqrt_or_zero(1 - self.beta(image))[..., None, None]
        return Forecast(_less_outer_product(belief, drift), None)

    def rows_propagated(self, rows: int) -> int:
        return 2 * rows + 1


def _points(centre: Tensor, factor: Tensor, reach: Tensor) -> Tensor:
    """All in one expression, which the compiler fuses into the model."""
    count = factor.shape[-2]
    steps = reach.expand(*reach.shape[:-2], count, 1)
    steps = torch.cat([torch.zeros_like(reach), steps, -steps], -2)
    row_of_point = torch.arange(-1, 2 * count, device=centre.device) % count
    return large.add_product(centre, large.take_rows(factor, row_of_point), steps)


def _unfolded(model: Evaluation, centre: Tensor, steps: Tensor, images: Tensor) -> Tensor:
    """The sigma points' `images`, with each angle in the turn to which the model's slope leads.

    The turn that is nearest to the centre's image would fold a wide angle onto a narrow one.
    """
    circle, states = model.operator.circle, model.operator.state_circle
    assert circle is not None and states is not None
    turns = states.turns(steps)
    wide = turns > 0.25
    if checks.may_skip(~wide, "narrow angles"):
        return images
    images, share = images.clone(), 1 / (16 * turns.clamp(min=0.25))
    with torch.no_grad():
        near = model.of_states(linalg.stack_rows(centre, centre + share * steps))
        change = ((near[..., 1:, :] - near[..., :1, :]) / share).where(wide, 0)
        expected = images[..., :1, :] + torch.cat([0 * change[..., :1, :], change, -change], -2)
    return circle.near(images, expected)


def _less_outer_product(belief: Belief, row: Tensor) -> Belief:
    """Takes rowᵀ row from the covariance, and leaves that with the past as it is."""
    weights = linalg.as_combination(row, belief.factor)
    remaining = (1 - weights.square().sum(-1, keepdim=True)).sqrt()  # NaN if indefinite
    along = weights.mT / (1 + remaining)
    result = belief._replace(factor=belief.factor - along @ (weights @ belief.factor))
    if belief.past is None or belief.augmented.past is None:
        return result
    # The past stretches along the combination in which the state shrinks.
    excess = weights @ belief.augmented.past / remaining
    result = result.carrying(past=belief.augmented.past + along @ excess)
    return result._replace(past=belief.past._replace(excess=excess))
