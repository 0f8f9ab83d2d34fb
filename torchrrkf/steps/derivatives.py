"""The tangent of a model whose fused kernels lack a derivative beyond the first.

An iterative solver takes the adjoint of the adjoint for the tangent, and training goes one further.
"""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional
from torch.overrides import TorchFunctionMode

from torchrrkf import linalg
from torchrrkf.systems.changes import Revisions
from torchrrkf.systems.draws import fixed_normal
from torchrrkf.systems.evaluation import Evaluation, unfused_attention
from torchrrkf.systems.trials import Trial, without_trace
from torchrrkf.warnings import NumericalWarning, warn


def _layer_norm(
    input: Tensor,
    normalized_shape: Sequence[int],
    weight: Any = None,
    bias: Any = None,
    eps: float = 1e-5,
) -> Tensor:
    axes = tuple(range(-len(normalized_shape), 0))
    centred = input - input.mean(axes, keepdim=True)
    image = centred * (centred.square().mean(axes, keepdim=True) + eps).rsqrt()
    image = image if weight is None else image * weight
    return image if bias is None else image + bias


class _PlainNorms(TorchFunctionMode):
    def __torch_function__(
        self, function: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        kwargs = kwargs or {}
        if function is functional.layer_norm:
            return _layer_norm(*args, **kwargs)
        if function is functional.instance_norm and kwargs["running_mean"] is None:
            channels = args[0].shape[1]
            return torch.group_norm(
                args[0], channels, kwargs["weight"], kwargs["bias"], kwargs["eps"]
            )
        return function(*args, **kwargs)


def plain_norms(tracked: bool) -> AbstractContextManager[Any]:
    """A context for a model whose tangent is `tracked` for a gradient.

    PyTorch's layer and instance norms then take their mean and variance for constants, in silence.
    """
    return _PlainNorms() if tracked and torch.is_grad_enabled() else nullcontext()


class SecondDerivatives:
    """Finds out whether the models have them, and again when the models change."""

    def __init__(self) -> None:
        self.exist = True
        self._tried: tuple[Revisions, list[str]] | None = None

    def try_out(self, trial: Trial, roles: tuple[str, ...]) -> None:
        due = (trial.models, [role for role in roles if role in trial.roles])
        if due == self._tried or trial.system.prior.mean.is_meta:
            return
        models = [model for model in map(trial.model, due[1]) if model.operator.runs_users_code]
        # A checkpoint around the run must not count these tensors: its replay makes no trial.
        apart = torch.autograd.graph.saved_tensors_hooks(Tensor.detach, Tensor.detach)
        with without_trace(), torch.inference_mode(False), torch.enable_grad(), apart:
            self.exist = all(_has_tangent(model, trial.states(1)[0]) for model in models)
        self._tried = due


def _has_tangent(model: Evaluation, state: Tensor) -> bool:
    """The adjoint test, since a backward pass outside autograd is passed over in silence."""
    state = state.detach().clone().requires_grad_()
    try:
        with unfused_attention():
            image = model.of_state(state)
        weights = fixed_normal(image.shape, image).clone().requires_grad_()
        (pulled,) = torch.autograd.grad(image, state, weights, create_graph=True)
    except RuntimeError:
        return True  # It has no first derivative either, which the run reports.
    try:
        (pushed,) = torch.autograd.grad(pulled, weights, pulled.detach())
    except RuntimeError:
        return False
    terms = pushed * weights
    allowed = max(1e-3, 0.02 * (model.operator.half is not None)) * terms.norm()
    return not (terms.sum() - pulled.square().sum()).abs() > allowed


def by_central_difference(
    function: Callable[[Tensor], Tensor], state: Tensor, change: Tensor, spread: Tensor
) -> Tensor:
    """The derivative of `function` along `change`, which is (*batch, 1, n) as the others are."""
    noise = torch.finfo(state.dtype).eps * (state.detach().abs() + spread.detach())
    best = noise ** (1 / 3) * spread.detach() ** (2 / 3)
    reach = linalg.divide_or_zero(change.detach().abs(), best).amax(-1, keepdim=True)
    step = 1 / reach.where(reach > 0, 1)
    slope = (function(state + step * change) - function(state - step * change)) / (2 * step)
    if slope.requires_grad:
        slope.register_hook(_warn_of_gradient)
    return slope


def _warn_of_gradient(_: Tensor) -> None:
    warn(
        "a layer of the model has no second derivative, so the gradient through this filter is "
        "incomplete. Write that layer in plain PyTorch, or train with an ensemble filter",
        NumericalWarning,
    )
