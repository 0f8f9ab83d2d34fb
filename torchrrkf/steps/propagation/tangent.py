"""The tangent-linear model, by derivatives or by differences."""

from contextlib import suppress
from typing import Any

import torch
from torch import Tensor

from torchrrkf.steps.derivatives import plain_norms
from torchrrkf.steps.propagation.base import Propagation
from torchrrkf.steps.propagation.differences import Rounding, along_line, by_differences
from torchrrkf.steps.propagation.numbers import numbers_as_numbers
from torchrrkf.systems.changes import Revisions
from torchrrkf.systems.draws import fixed_normal
from torchrrkf.systems.evaluation import Evaluation
from torchrrkf.systems.modules import linear_kernel
from torchrrkf.systems.trials import ROLES, Trial, without_trace
from torchrrkf.warnings import NumericalWarning, warn


@linear_kernel
class Tangent(Propagation):
    """The propagation by the tangent-linear model.

    It runs the mean, and pushes each row of the factor through the derivative there: the model's
    own `tangent`, or else that of forward-mode differentiation.

    Args:
        finite_differences: Whether to take central differences, at twice the model runs. A model
            that cannot be differentiated gets them unasked.
    """

    roles: tuple[str, ...] = ROLES  # the models that it linearizes

    def __init__(self, finite_differences: bool = False) -> None:
        super().__init__()
        self.finite_differences = self.asked_for_differences = finite_differences
        self.rounding: dict[str, Rounding | None] = {}
        self._tried: Revisions = []

    @torch.no_grad()
    def warm_up(self, trial: Trial) -> None:
        system, models = trial.system, trial.models
        if models == self._tried or system.prior.mean.is_meta:
            return
        self.finite_differences, self.rounding = self.asked_for_differences, {}
        roles = [role for role in self.roles if role in trial.roles]
        nonlinear = [m for m in map(trial.model, roles) if not m.operator.linear]
        if nonlinear:
            point, spread = trial.states(1).squeeze(0), trial.spread()
            direction = (spread * fixed_normal((2, system.size), point)[1]).expand_as(point)
            for model in nonlinear:
                with without_trace():
                    self._try(model, point, direction, spread)
        self._tried = models if trial.roles == ROLES else []

    def _try(self, model: Evaluation, point: Tensor, direction: Tensor, spread: Tensor) -> None:
        """Decides between the derivative and differences, and measures how the model rounds."""
        operator, derivative = model.operator, None
        if operator.has_tangent and not self.asked_for_differences:
            return
        if operator.differentiable and not self.asked_for_differences:
            with suppress(RuntimeError, TypeError):
                derivative = _by_derivative(model, point, direction.unsqueeze(-2))[1].squeeze(-2)
        self.finite_differences |= derivative is None
        if not operator.runs_users_code:
            return
        line = along_line(model, point, direction)
        rounding = self.rounding[operator.role] = line.rounding(spread)
        if derivative is not None:
            share = max(1e-3, 100 * torch.finfo(point.dtype).eps ** 0.5)
            allowed = 2 * line.error + share * line.slope.abs()
            wrong = ((derivative - line.slope).abs() > allowed) & (line.slope != 0)
            if wrong.float().mean() <= 0.02:  # A few may lie on a kink.
                return
            if derivative[wrong].any():
                warn(
                    f"the automatic derivative of {operator.role} disagrees with its values: a "
                    "part of it is detached, rounded or random. Pass finite_differences=True",
                    NumericalWarning,
                )
                return
            self.finite_differences = True  # Its derivative is zero, and it raises nothing.
        if rounding is not None and rounding.share > 0.05:
            warn(
                f"the results of {operator.role} are rounded or random, by about "
                f"{rounding.share:.0%} of the prior's spread, so its Jacobian by finite "
                "differences is coarse. Let it give more digits, or use an ensemble filter",
                NumericalWarning,
            )

    def transform(self, model: Evaluation, mean: Tensor, factor: Tensor) -> tuple[Tensor, Tensor]:
        if self.finite_differences or not model.operator.differentiable:
            return by_differences(model, mean, factor, self.rounding.get(model.operator.role))
        return _by_derivative(model, mean, factor)


def _by_derivative(model: Evaluation, mean: Tensor, factor: Tensor) -> tuple[Tensor, Tensor]:
    state = mean.unsqueeze(0).contiguous()
    images: list[Tensor] = []
    tracked = model.operator.runs_users_code and any(
        tensor.requires_grad for tensor in (mean, *model.operator.model.parameters())
    )

    def run(members: Tensor) -> Tensor:
        with numbers_as_numbers(), plain_norms(tracked):
            return model.on_members(members.clone())  # It may write into its argument.

    def along(direction: Tensor) -> tuple[Tensor, ...]:
        return torch.func.jvp(run, (state,), (direction.unsqueeze(0),))

    def push(directions: Tensor) -> Tensor:
        if model.operator.has_tangent:
            own: Any = model.operator.model.tangent
            image, pushed = own(state.clone(), model.lent(directions), **model.arguments())
            image, pushed = model.lent(image), model.lent(pushed)
        else:
            # Only the directions are mapped, so the model itself runs once for all of them.
            image, pushed = torch.func.vmap(along, out_dims=(None, 0))(directions)  # type: ignore[arg-type]
            pushed = pushed.squeeze(1)
        images[:] = [image]
        return pushed

    rows = model.over(push, factor, at_least=8)
    return images[0].squeeze(0), rows
