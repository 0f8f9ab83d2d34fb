"""One step's observations, as a user's analysis sees them."""

import math
from typing import Any

import torch
from torch import Tensor, nn

from torchrrkf.steps.belief import Innovations, moments_of
from torchrrkf.systems.angles import near, wrapped
from torchrrkf.systems.draws import Draws, Purpose
from torchrrkf.systems.roots import DiagonalRoot


class AnalysisData:
    """One step's observations: the `data` of an `EnsembleAnalysis` or a `MeanAnalysis`.

    Its tensors are copies, which may be overwritten.

    Attributes:
        memory: `(*batch, ...)`: what the last analysis returned, or `initial_memory`.
        prepared: The result of the analysis's own `prepare(system, step)`.
    """

    memory: Any = None

    def __init__(
        self, _owner: nn.Module, _mean: Tensor, _seen: Innovations, _prepared: Any, _draws: Draws
    ) -> None:
        assert _seen.misfit is not None
        self._owner, self._like, self._seen, self._misfit = _owner, _mean, _seen, _seen.misfit
        self._draws, self.prepared = _draws, _prepared
        self._calls = {"draws": 0, "analyses": 0}  # The analyses that the owner holds share it.

    @property
    def y(self) -> Tensor:
        """`(*batch, p)`: the observations, zero where they are missing."""
        return self._misfit.values.where(self.present, 0)

    @property
    def present(self) -> Tensor:
        """`(*batch, p)`: False where an observation is missing, or was rejected by the gate."""
        present, like = self._seen.present, self._seen.raw_innovation
        present = like.new_ones((), dtype=torch.bool) if present is None else present
        return self._batched(present, like.shape[-1])

    @property
    def has_gaps(self) -> bool:
        """False if no observation of this call is missing, which is known without a wait."""
        return self._seen.present is not None

    @property
    def variance(self) -> Tensor:
        """`(*batch, p)`: the observation error variances. A zero is raised to round-off."""
        count = self._misfit.values.shape[-1]
        return self._batched(self._misfit.noise.variance(count), count)

    @property
    def innovation(self) -> Tensor:
        """`(*batch, p)`: `y` less the mean of `predicted`, and zero where it is missing."""
        return self._batched(self._seen.raw_innovation, self._misfit.values.shape[-1])

    @property
    def predicted(self) -> Tensor:
        """`(*batch, N, p)`: H(x) of the forecast's members. For a mean alone, N is 1."""
        assert self._misfit.images is not None
        return self._comparable(self._misfit.images)

    @property
    def step(self) -> Tensor:
        """The number of this step, as a tensor without axes."""
        return self._draws.step.clone()

    def observe(self, states: Tensor) -> Tensor:
        """The observation operator.

        Args:
            states: `(*batch, k, n)`.

        Returns:
            `(*batch, k, p)`. An angle comes in the turn that is nearest to its observation.
        """
        states = states.expand(*self._like.shape[:-1], -1, -1).clone()
        return self._comparable(self._misfit.operator.of_states(states))

    def log_prob(self, predicted: Tensor) -> Tensor:
        """The log density of each observation, for independent errors.

        Args:
            predicted: `(*batch, k, p)`: values of H(x).

        Returns:
            `(*batch, k, p)`, zero where the observation is missing.
        """
        if not isinstance(self._misfit.noise, DiagonalRoot):
            raise ValueError(
                "log_prob gives each observation a density of its own, so it needs independent "
                "errors: give observation_noise as a number or as Diagonal"
            )
        present, variance = self.present.unsqueeze(-2), self.variance.unsqueeze(-2)
        misfit = (self.y.unsqueeze(-2) - predicted).where(present, 0)
        misfit = wrapped(misfit, self._misfit.operator.operator.circle)
        return (-(misfit.square() / variance + (math.tau * variance).log()) / 2).where(present, 0)

    def normal(self, *shape: int) -> Tensor:
        """Standard normal numbers, fixed by seed, experiment, step and the order of the calls.

        Args:
            *shape: Of one experiment's numbers.

        Returns:
            `(*batch, *shape)`.
        """
        numbers = self._next_draws().normal(Purpose.ANALYSIS, shape, self._like.dtype)
        return self._batched(numbers, *shape)

    def uniform(self, *shape: int) -> Tensor:
        """Uniform numbers strictly between 0 and 1, which are fixed as those of `normal` are.

        Args:
            *shape: Of one experiment's numbers.

        Returns:
            `(*batch, *shape)`.
        """
        numbers = self._next_draws().uniform(Purpose.ANALYSIS, shape, self._like.dtype)
        return self._batched(numbers, *shape)

    def _next_draws(self) -> Draws:
        self._calls["draws"] += 1
        return self._draws.branch(self._calls["draws"])

    def _batched(self, values: Tensor, *shape: int) -> Tensor:
        whole = values.expand((*self._like.shape[:-1], *shape))
        return whole.clone(memory_format=torch.contiguous_format)

    def _comparable(self, images: Tensor) -> Tensor:
        images = images.to(self._like.dtype)
        # Where an observation is missing, a user's operator may give NaN.
        images = images.where(self.present.unsqueeze(-2) | images.isfinite(), 0)
        return near(images, self.y.unsqueeze(-2), self._misfit.operator.operator.circle)

    def _passed_to(self, analysis: nn.Module, members: Tensor | None) -> "AnalysisData":
        """The data of an analysis that the owner calls, with H(x) of `members` if any are given."""
        seen = self._seen if members is None else self._innovations(members)
        data = AnalysisData(analysis, self._like, seen, self._prepared_for(analysis), self._draws)
        data.memory, data._calls = self.memory, self._calls
        return data

    def _call_of(self, analysis: nn.Module, members: Tensor) -> tuple[Innovations, Any, Draws]:
        """The arguments of an analysis of `members` that works on their mean and anomalies."""
        # The first draws what it would alone, and each later one other numbers.
        self._calls["analyses"] += 1
        draws = self._draws if self._calls["analyses"] == 1 else self._next_draws()
        return self._innovations(members), self._prepared_for(analysis), draws

    def _prepared_for(self, analysis: nn.Module) -> Any:
        prepared = self.prepared
        for inner, own in self._seen.inner:
            prepared = own if inner is analysis else prepared
        return prepared

    def _innovations(self, members: Tensor) -> Innovations:
        misfit, circle = self._misfit, self._misfit.operator.operator.circle
        # The members may have changed since the forecast, and in place.
        images = self.predicted if misfit.images_given else self.observe(members)
        mean, rows = moments_of(circle.gathered(images) if circle else images)
        innovation = wrapped(self.y - mean, circle).where(self.present, 0)
        return self._seen._replace(
            innovation=misfit.whitener.apply(innovation.unsqueeze(-2)),
            rows=misfit.whitener.apply(rows),
            raw_innovation=innovation,
            misfit=misfit._replace(images=images),
        )
