"""Keeps an experiment that blew up out of the others' gradient."""

from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor, nn

from torchrrkf.engine.results import Estimate
from torchrrkf.runtime.team import is_sharded
from torchrrkf.systems.settings import settings_replaced


def with_failures_apart(
    method: nn.Module, attempt: Callable[[Tensor | None], Estimate]
) -> Estimate:
    """Runs `attempt(replacements)`: with None, and with some if a gradient is at stake."""
    first = attempt(None)
    failed = first.failed
    if failed.is_meta or is_sharded(first.state.factor) or not failed.any():
        return first
    factor = first.state.factor.where(~failed[..., None, None], torch.nan)
    first = replace(first, state=replace(first.state, factor=factor))
    results = (first.log_likelihood, first.state.mean, factor)
    if not any(result.requires_grad for result in results) or failed.all():
        return first
    # An overflow inside a model puts NaN in the gradient of every shared parameter, however its
    # result is masked. So run again, with each failed experiment a copy of a healthy one.
    places = torch.arange(failed.numel(), device=failed.device).reshape(failed.shape)
    replacements = places.where(~failed, places[~failed][0])
    with settings_replaced(method, replacements):
        second = attempt(replacements)

    def merged(bad: Tensor, good: Tensor) -> Tensor:
        return bad.detach().where(against(failed, bad), good)

    names = ("mean", "factor", "inflation")
    changes = {
        name: merged(getattr(first.state, name), getattr(second.state, name)) for name in names
    }
    extras = {k: merged(v, second.state.extras[k]) for k, v in first.state.extras.items()}
    return Estimate(
        {name: merged(first.records[name], second.records[name]) for name in first.records},
        merged(first.log_likelihood, second.log_likelihood),
        replace(first.state, **changes, extras=extras),  # type: ignore[arg-type]
        first.lost_members,
        first.rejected_readings,
    )


def against(mask: Tensor, values: Tensor) -> Tensor:
    """A mask (*batch), shaped to broadcast against `values` (*batch, ...)."""
    return mask.reshape((*mask.shape, *[1] * (values.ndim - mask.ndim)))
