"""The inner loop of incremental variational assimilation, with no matrix at all.

After Courtier, Thépaut and Hollingsworth (1994). Autograd gives the adjoint of the run, and the
adjoint of that adjoint is the tangent, so the two agree to round-off as conjugate gradients need.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchrrkf import linalg
from torchrrkf.steps.conjugate import Goal, Implicit, Map, conjugate_gradients, squared_length
from torchrrkf.steps.derivatives import by_central_difference, plain_norms
from torchrrkf.systems.draws import Draws, Purpose, experiment_keys, fixed_normal
from torchrrkf.systems.evaluation import unfused_attention
from torchrrkf.systems.roots import Root

_PROBED_AT_ONCE = 2**17  # numbers of the state; autograd keeps a whole run for each


class Background(NamedTuple):
    """The root of B, with each state's spread multiplied by `widening`."""

    root: Root
    widening: Tensor | None  # (..., n), or (..., 1)
    size: int
    sizes_differences: bool = False  # for a model without a second derivative

    def _widened(self, rows: Tensor) -> Tensor:
        return rows if self.widening is None else rows * self.widening.unsqueeze(-2)

    def rows(self) -> Tensor:
        """The root written out."""
        return self._widened(self.root.rows(self.size))

    def sample(self, count: int, like: Tensor) -> Tensor:
        """A factor of `count` rows, always the same draws, with each state's exact variance."""
        drawn = self.increment(fixed_normal((count, self.root.row_count(self.size)), like))
        return drawn * self.calibration(drawn)

    def calibration(self, drawn: Tensor) -> Tensor:
        """The multipliers (..., 1, n) that make the draws (..., k, n) a factor of B's variances."""
        spread = linalg.sqrt_or_zero(linalg.column_squares(drawn)).unsqueeze(-2)
        return linalg.divide_or_zero(self.spread(), spread)

    def spread(self) -> Tensor:
        """The standard deviations, as one row."""
        return self._widened(linalg.sqrt_or_zero(self.root.variance(self.size)).unsqueeze(-2))

    def increment(self, weights: Tensor) -> Tensor:
        return self._widened(self.root.colour(weights, self.size))

    def overlaps(self, directions: Tensor) -> Tensor:
        """The adjoint of `increment`."""
        return self.root.overlaps(self._widened(directions))


class _Slope:
    """The derivative of `function`, from states (*batch, n) to (*batch, 1, p), at one state."""

    def __init__(self, function: Map, state: Tensor, background: Background, tracked: bool) -> None:
        self.function, self.spread = (
            function,
            background.spread() if background.sizes_differences else None,
        )
        with torch.enable_grad(), unfused_attention(), plain_norms(tracked):
            self.state = state.clone() if state.requires_grad else state.clone().requires_grad_()
            self.image, pulled = function(self.state), None
            self.dual = torch.zeros_like(self.image, requires_grad=True)
            if self.image.requires_grad and self.spread is not None:
                return
            if self.image.requires_grad:
                (pulled,) = torch.autograd.grad(
                    self.image, self.state, self.dual, create_graph=True, allow_unused=True
                )
        if pulled is None or not pulled.requires_grad:
            raise ValueError(
                "autograd finds no way from the state to the observations: the dynamics or the "
                "observation detach it. Write them in PyTorch, or pass direct=True"
            )
        self.pulled = pulled

    def tangent(self, change: Tensor) -> Tensor:
        if self.spread is not None:
            with unfused_attention():
                return by_central_difference(
                    self._of_row, self.state.unsqueeze(-2), change, self.spread
                )
        return _pull(self.pulled, self.dual, change.squeeze(-2))

    def _of_row(self, row: Tensor) -> Tensor:
        return self.function(row.squeeze(-2))

    def adjoint(self, misfit: Tensor) -> Tensor:
        return _pull(self.image, self.state, misfit).unsqueeze(-2)


def _pull(result: Tensor, argument: Tensor, weights: Tensor) -> Tensor:
    tracked = torch.is_grad_enabled()
    weights = weights.expand_as(result)
    return torch.autograd.grad(result, argument, weights, True, tracked)[0]


def solved_by_adjoint(
    predict: Map,
    background: Background,
    innovation: Tensor,
    state: Tensor,
    centre: Tensor,
    guess: Tensor,
) -> tuple[Tensor, Tensor, Tensor]:
    """Minimizes the cost as it is linearized at `state`, starting from the weights `guess`.

    `predict` gives the whitened H(x) up to a constant, `innovation` is the misfit at `state`,
    and `centre` the background. Returns the weights, and the misfits that `guess` and they leave.
    """
    tracked = innovation.requires_grad or background.increment(guess).requires_grad
    slope, offset = _Slope(predict, state, background, tracked), (centre - state).unsqueeze(-2)
    with torch.set_grad_enabled(tracked):

        def misfit(weights: Tensor) -> Tensor:
            return innovation - slope.tangent(offset + background.increment(weights))

        before, precision = misfit(guess), torch.finfo(guess.dtype).eps ** 1.2
        with torch.no_grad():
            descent = background.overlaps(slope.adjoint(before)) - guess
        goal = Goal(precision, squared_length(guess.detach()))
        weights = _minimum(slope, background, misfit, 0.0, guess, descent, goal)
        return weights, before, misfit(weights)


def sampled_errors(
    predict: Map, background: Background, state: Tensor, count: int, tracked: bool
) -> tuple[Tensor, Tensor]:
    """`count` errors (*batch, count, n) of the background, and what the analysis leaves of each.

    Each is the analysis of a draw of the background and observation errors (Papandreou and
    Yuille 2010), so the latter have the analysis's covariance. The draws are always the same.
    """
    together = max(1, min(count, _PROBED_AT_ONCE // state.numel()))
    slope = _Slope(predict, state.expand(together, *state.shape), background, tracked)
    sizes = [background.root.row_count(background.size), slope.image.shape[-1]]
    numbers = torch.arange(count + together, device=state.device)

    def probed(keys: Tensor) -> tuple[Tensor, Tensor]:
        draws = Draws(experiment_keys(0, keys), numbers[0])
        white = draws.normal(Purpose.FRAME, (sum(sizes),), state.dtype)
        white = white.reshape(together, *[1] * (state.ndim - 1), 1, -1)
        prior, noise = white.expand(-1, *state.shape[:-1], 1, -1).split(sizes, -1)

        def misfit(weights: Tensor) -> Tensor:
            return noise - slope.tangent(background.increment(weights))

        with torch.no_grad():
            descent = background.overlaps(slope.adjoint(misfit(prior)))
        weights = _minimum(slope, background, misfit, prior, prior, descent, Goal(1e-5, 0.0))
        return background.increment(prior), background.increment(weights)

    with torch.set_grad_enabled(tracked):
        groups = [probed(numbers[k : k + together]) for k in range(0, count, together)]
        before, after = (torch.cat(part)[:count].squeeze(-2) for part in zip(*groups, strict=True))
        return before.movedim(0, -2), after.movedim(0, -2)


def _minimum(
    slope: _Slope,
    background: Background,
    misfit: Map,
    prior: Tensor | float,
    guess: Tensor,
    descent: Tensor,
    goal: Goal,
) -> Tensor:
    """The weights that minimize |weights − prior|² + |misfit|², given the descent at `guess`."""

    def hessian(weights: Tensor) -> Tensor:
        seen = slope.tangent(background.increment(weights))
        return weights + background.overlaps(slope.adjoint(seen))

    with torch.no_grad():
        weights = guess + conjugate_gradients(hessian, descent, goal)
    if not torch.is_grad_enabled():
        return weights
    descent = background.overlaps(slope.adjoint(misfit(weights))) + prior - weights
    return weights + Implicit.apply(descent, hessian, goal.precision)
