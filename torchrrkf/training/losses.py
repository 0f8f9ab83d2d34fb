"""Losses and scores of each experiment and cycle."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import TypeAlias

import torch
from torch import Tensor, nn

from torchrrkf.config.errors import unknown
from torchrrkf.config.values import state_indices
from torchrrkf.engine.results import Estimate
from torchrrkf.filters import Filter
from torchrrkf.linalg import divide_or_zero, product, sqrt_or_zero
from torchrrkf.systems.angles import Circle, near
from torchrrkf.systems.settings import Array, as_tensor
from torchrrkf.twin.scores import crps_ensemble, crps_gaussian

Loss: TypeAlias = Callable[[Estimate, Tensor | None], Tensor]

_NEED_MEMBERS = ("fair_crps", "energy", "fair_energy")
_NEED_TRUTH = ("rmse", "mse", "crps", *_NEED_MEMBERS)
_LOSSES = (*_NEED_TRUTH, "likelihood", "variance")


class Scorer(nn.Module):
    """Scores the states of `region`, in units of `scale`.

    Each score is (experiments, T), and NaN at a cycle where no true state is known.
    """

    scale: Tensor
    region: Tensor

    def __init__(
        self, filt: Filter, loss: str | Loss, scale: Array | None, region: Iterable[int] | None
    ) -> None:
        super().__init__()
        if not callable(loss) and loss not in _LOSSES:
            raise unknown("loss", loss, _LOSSES)
        if loss in _NEED_MEMBERS and not filt.has_members:
            name = type(filt).__name__
            raise ValueError(f"the loss {loss} needs members, and {name} has none; try loss='crps'")
        self.loss, self.ensemble, self.weighted = loss, filt.has_members, filt.weighted
        size, like = filt.system.size, filt.system.prior.mean
        units = as_tensor(1.0 if scale is None else scale, "scale").detach().to(like)
        if units.shape not in ((), (size,)) or not (units.isfinite() & (units > 0)).all():
            raise ValueError(f"scale must be a positive number, or {size} of them")
        indices = torch.arange(size) if region is None else state_indices(region, size, "region")
        if not len(indices):
            raise ValueError("region holds no state")
        self.register_buffer("region", indices.to(like.device), persistent=False)
        self.register_buffer("scale", units.expand(size)[self.region], persistent=False)

    def record(self, with_crps: bool) -> list[str]:
        """What the filter must keep."""
        names = ["mean", "variance", "log_likelihood"]
        if self.ensemble and (
            with_crps or self.loss in ("crps", *_NEED_MEMBERS) or callable(self.loss)
        ):
            names += ["members", "weights"] if self.weighted else ["members"]
        return names

    def forward(
        self, estimate: Estimate, truth: Tensor | None, with_crps: bool, circle: Circle | None
    ) -> dict[str, Tensor]:
        if truth is None and self.loss in _NEED_TRUTH:
            raise ValueError(f"the loss {self.loss} needs the true states; try loss='likelihood'")
        if truth is not None and truth.shape != estimate.mean.shape:
            found, expected = tuple(truth.shape), tuple(estimate.mean.shape)
            raise ValueError(f"the true states have shape {found}, but the estimate {expected}")
        # Failed experiments read NaN, which masking a result would not keep out of the gradient.
        records = {name: kept.nan_to_num(1, 1, 1) for name, kept in estimate.records.items()}
        variance = self._scaled(records["variance"]) / self.scale
        scores = {
            "variance": variance.mean(-1),
            "spread": sqrt_or_zero(variance.mean(-1)),
            "likelihood": -records["log_likelihood"],
        }
        if truth is not None:
            truth = near(truth, records["mean"], circle)
            scores |= self._errors(records, variance, truth, with_crps or self.loss == "crps")
        if not callable(self.loss):
            return {"loss": scores[self.loss]} | scores
        loss = self.loss(replace(estimate, records=records), truth)
        if not isinstance(loss, Tensor) or loss.shape != variance.shape[:-1]:
            raise ValueError("a loss must give a tensor of shape (experiments, cycles)")
        return {"loss": loss} | scores

    def _scaled(self, states: Tensor) -> Tensor:
        return states.index_select(-1, self.region) / self.scale

    def _errors(
        self, records: dict[str, Tensor], variance: Tensor, truth: Tensor, with_crps: bool
    ) -> dict[str, Tensor]:
        truth, mean = self._scaled(truth.to(variance)), self._scaled(records["mean"])
        known = truth.isfinite()
        truth, count = truth.where(known, 0), known.sum(-1)

        def average(values: Tensor) -> Tensor:
            return (values * known).sum(-1) / count.clamp(min=1)

        mse = average((mean - truth).square())
        scores = {"rmse": sqrt_or_zero(mse), "mse": mse}
        if with_crps and self.ensemble:
            members, weights = self._scaled(records["members"]), records.get("weights")
            scores["crps"] = average(crps_ensemble(members, truth, weights=weights))
        elif with_crps:
            scores["crps"] = average(crps_gaussian(mean, variance, truth))
        if isinstance(self.loss, str) and self.loss in _NEED_MEMBERS:
            members, weights = self._scaled(records["members"]), records.get("weights")
            if self.loss == "fair_crps":
                score = average(crps_ensemble(members, truth, fair=True, weights=weights))
            else:
                units = known * count.clamp(min=1).to(truth).rsqrt().unsqueeze(-1)
                errors = (members - truth.unsqueeze(-2)) * units.unsqueeze(-2)
                score = _energy(errors, weights, fair=self.loss == "fair_energy")
            scores[self.loss] = score
        return {name: score.where(count > 0, torch.nan) for name, score in scores.items()}


def _energy(errors: Tensor, weights: Tensor | None, fair: bool) -> Tensor:
    """E‖X − y‖ − E‖X − X′‖ / 2 (Gneiting and Raftery 2007), from `errors` (..., members, n).

    The `fair` form leaves out the pairs of a member with itself (Ferro 2014).
    """
    weights = torch.ones_like(errors[..., 0]) if weights is None else weights
    shares = weights / weights.sum(-1, keepdim=True)
    # About their mean, so that a large error does not round away the distances between the members.
    anomalies = errors - errors.mean(-2, keepdim=True)
    gram = product(anomalies, anomalies.mT)
    squares = gram.diagonal(0, -2, -1)
    distances = sqrt_or_zero(squares.unsqueeze(-1) + squares.unsqueeze(-2) - 2 * gram)
    pairs = ((distances * shares.unsqueeze(-2)).sum(-1) * shares).sum(-1)
    if fair:
        pairs = divide_or_zero(pairs, 1 - shares.square().sum(-1))
    return (shares * sqrt_or_zero(errors.square().sum(-1))).sum(-1) - pairs / 2
