"""The bases of users' analyses, which see members or a mean and nothing of factors."""

import inspect
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor, nn

from torchrrkf import linalg
from torchrrkf.linalg.transforms import centred_rotation
from torchrrkf.steps.analysis.base import NO_TRANSFORM, Analysed, AnalysisStep, OfMembers, Use
from torchrrkf.steps.analysis_data import AnalysisData
from torchrrkf.steps.belief import Belief, Innovations, members_of, moments_of
from torchrrkf.systems.draws import Draws, Purpose


class OpenAnalysis(AnalysisStep):
    """An analysis whose `forward` maps states to states, and may carry a memory."""

    def initial_memory(self, states: Tensor) -> Tensor | None:
        """Define it to carry a tensor `(*batch, ...)` from each analysis to the next.

        `forward` then reads `data.memory`, and returns a pair of its result and the new memory. The
        memory is resumed, stored, detached and reset with the filter's state.

        Args:
            states: What the first `forward` gets: the members, or the mean.
        """
        return None

    def inner_analyses(self) -> list[AnalysisStep]:
        return list(_outermost(self))

    def __call__(self, *arguments: Any, **options: Any) -> Any:
        """Where another analysis passes on its `data`, this one gets its own from that."""
        if len(arguments) > 1 and isinstance(arguments[1], AnalysisData):
            arguments = (arguments[0], self._own_data(*arguments[:2]), *arguments[2:])
        elif arguments and isinstance(options.get("data"), AnalysisData):
            options["data"] = self._own_data(arguments[0], options["data"])
        return super().__call__(*arguments, **options)

    def _own_data(self, states: Tensor, data: AnalysisData) -> AnalysisData:
        if data._owner is self:
            return data
        if data.memory is None and self.initial_memory(states) is not None:
            name = type(self).__name__
            raise ValueError(
                f"{name} has a memory, so the analysis that holds it must carry that: define "
                f"initial_memory there too, and return the memory that {name} returns"
            )
        return data._passed_to(self, states if isinstance(self, OfMembers) else None)

    def _called(
        self, states: Tensor, belief: Belief, seen: Innovations, prepared: Any, draws: Draws
    ) -> tuple[Tensor, Tensor | None]:
        """The new states and memory. `states` may be overwritten."""
        name, batch, shape = type(self).__name__, belief.mean.shape[:-1], states.shape
        data, memory = AnalysisData(self, belief.mean, seen, prepared, draws), belief.memory
        if type(self).initial_memory is OpenAnalysis.initial_memory:
            memory = None
        elif memory is None:
            memory = _first_memory(self.initial_memory(states.clone()), states, batch, name)
        data.memory = None if memory is None else memory.clone()
        result = self(states, data)
        if memory is None:
            if isinstance(result, tuple):
                raise TypeError(f"{name}.forward returns a memory, so define initial_memory too")
            return _like(result, shape, states, f"{name}.forward's result"), None
        if not (isinstance(result, tuple) and len(result) == 2):
            raise TypeError(f"{name} has a memory, so forward must return its result and that")
        return (
            _like(result[0], shape, states, f"{name}.forward's result"),
            _like(result[1], memory.shape, memory, f"{name}.forward's memory").clone(),
        )


class EnsembleAnalysis(OpenAnalysis, OfMembers):
    """Base of an analysis of your own, which maps the forecast's members to new ones.

    A subclass defines `forward(members, data)`, with `(*batch, N, n)` in and out and an
    `AnalysisData`. It goes with the propagation `Members`, and gets batches, gaps, restarts,
    gradients and compilation from the filter. It is called at every step, also where all
    observations are missing. The likelihood is the Gaussian one of the forecast's members.

    It may hold other ensemble analyses, such as `Local`, and call them in the same way. Each then
    sees H(x) of the members that it is given. It may define `initial_memory`; `check(system)`,
    which runs whenever the system has changed; and `prepare(system, step)`, whose result is
    `data.prepared`. Unless the system varies in time, that result serves many steps, so take the
    step from `data.step`.

    It cannot smooth or be distributed. A method that only finds weights on the members can, as an
    `EnsembleTransform`.
    """

    def forward(self, members: Tensor, data: AnalysisData) -> Tensor | tuple[Tensor, Tensor]:
        """The analysis.

        Args:
            members: `(*batch, N, n)`: the forecast, which may be overwritten.
            data: This step's observations.

        Returns:
            The new members; or, with `initial_memory`, those and the new memory.
        """
        raise NotImplementedError(f"{type(self).__name__} must define forward(members, data)")

    def analyse(self, belief: Belief, seen: Innovations, prepared: Any, draws: Draws) -> Analysed:
        members = members_of(belief.mean, belief.factor)
        members, memory = self._called(members, belief, seen, prepared, draws)
        circle = seen.misfit and seen.misfit.state_angles
        mean, factor = moments_of(circle.gathered(members) if circle else members)
        return Analysed(Belief(mean, factor, memory=memory), gaussian_density(seen))

    def wants_states(self) -> bool:
        return True

    def obstacle(self, use: Use) -> str | None:
        name, way_out = type(self).__name__, "an EnsembleTransform, which gives weights, can"
        if use is Use.SMOOTHING:
            return f"{name} gives new members, which say nothing of past states; {way_out} smooth"
        if use is Use.DISTRIBUTION:
            return f"{name} takes all members and states at once; {way_out} be distributed"
        return None

    def matrix_width(self, rows: int, observations: int) -> int:
        return min(rows, observations)


class FactorAnalysis(EnsembleAnalysis):
    """An ensemble analysis that works on the mean and the factor, in `on_moments`.

    The filter gives `forward` those, which spares copies and lets it smooth. An analysis that holds
    this one gives it members, as does the filter if a subclass defines `forward(members, data)`.
    """

    rotate = False
    _takes_members = False  # Whether a subclass has a `forward(members, data)` of its own.

    def on_moments(
        self, belief: Belief, seen: Innovations, prepared: Any, draws: Draws
    ) -> Analysed:
        raise NotImplementedError

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        code = getattr(inspect.unwrap(cls.forward), "__code__", None)
        own = cls.forward is not FactorAnalysis.forward
        cls._takes_members = own and code is not None and code.co_argcount in (3, 4)

    def forward(self, members: Any, data: Any, *others: Any) -> Any:
        if isinstance(members, Belief):  # from the filter, by way of the module's hooks
            return self.on_moments(members, data, *others)
        arguments = data._call_of(self, members)
        result = self.on_moments(Belief(*moments_of(members)), *arguments).belief
        if result.memory is not None:
            raise ValueError(f"{type(self).__name__} cannot keep a memory inside another analysis")
        return members_of(result.mean, result.factor)

    def _own_data(self, states: Tensor, data: AnalysisData) -> AnalysisData:
        return super()._own_data(states, data) if self._takes_members else data

    def wants_states(self) -> bool:
        return self._takes_members

    def analyse(self, belief: Belief, seen: Innovations, prepared: Any, draws: Draws) -> Analysed:
        if self._takes_members:
            return super().analyse(belief, seen, prepared, draws)
        return self(belief, seen, prepared, draws)

    def inner_analyses(self) -> list[AnalysisStep]:
        return super().inner_analyses() if self._takes_members else []

    def obstacle(self, use: Use) -> str | None:
        if use is Use.PAIRING:
            return "rotate mixes the members" if self.rotate else None
        changed = use is Use.DISTRIBUTION and type(self).forward is not FactorAnalysis.forward
        return super().obstacle(use) if changed or self._takes_members else None

    def matrix_width(self, rows: int, observations: int) -> int:
        return rows


class WrappedAnalysis(FactorAnalysis):
    """An ensemble analysis that adds to the result of another, which it checks and prepares."""

    analysis: EnsembleAnalysis

    def inner_analyses(self) -> list[AnalysisStep]:
        return [each for each in super().inner_analyses() if each is not self.analysis]

    def wants_states(self) -> bool:
        return self._takes_members or self.analysis.wants_states()

    def obstacle(self, use: Use) -> str | None:
        if use is Use.DISTRIBUTION:
            return NO_TRANSFORM
        return super().obstacle(use) or self.analysis.obstacle(use)

    def matrix_width(self, rows: int, observations: int) -> int:
        return self.analysis.matrix_width(rows, observations)


class MeanAnalysis(OpenAnalysis):
    """Base of an analysis of the mean alone, such as a learned gain.

    A subclass defines `forward(mean, data)`, with `(*batch, n)` in and out and an `AnalysisData`,
    whose `innovation` is what a gain multiplies. It goes with the propagation `MeanOnly`, so the
    filter reports a variance of zero, and its likelihood is that of R alone. A recurrent network
    keeps its hidden state by `initial_memory`. `check` and `prepare` are as in `EnsembleAnalysis`.
    """

    def forward(self, mean: Tensor, data: AnalysisData) -> Tensor | tuple[Tensor, Tensor]:
        """The analysis.

        Args:
            mean: `(*batch, n)`: the forecast, which may be overwritten.
            data: This step's observations.

        Returns:
            The new mean; or, with `initial_memory`, that and the new memory.
        """
        raise NotImplementedError(f"{type(self).__name__} must define forward(mean, data)")

    def analyse(self, belief: Belief, seen: Innovations, prepared: Any, draws: Draws) -> Analysed:
        mean, memory = self._called(belief.mean.clone(), belief, seen, prepared, draws)
        density = -seen.innovation.square().sum((-2, -1)) / 2
        return Analysed(Belief(mean.clone(), belief.factor, memory=memory), density)

    def obstacle(self, use: Use) -> str | None:
        return f"{type(self).__name__} carries no covariance"


def gaussian_density(seen: Innovations) -> Tensor:
    """That of `Analysed`, in the smaller of the spaces of members and observations."""
    rows = seen.rows
    if seen.stiff or rows.shape[-1] >= rows.shape[-2]:
        return linalg.triangular_update(seen.innovation, rows, seen.stiff)[1]
    root = linalg.inverse_root(rows.mT)
    white = linalg.product(seen.innovation, root.mT)
    return linalg.log_det(root) - white.square().sum((-2, -1)) / 2


def random_rotation(members: int, draws: Draws, like: Tensor) -> Tensor:
    """A uniformly distributed rotation of the vectors that sum to zero."""
    white = draws.normal(Purpose.ROTATION, (members - 1, members - 1), like.dtype)
    return centred_rotation(white)


def _outermost(module: nn.Module) -> Iterator[AnalysisStep]:
    for child in module.children():
        if isinstance(child, AnalysisStep):
            yield child
        else:
            yield from _outermost(child)


def _first_memory(memory: Any, states: Tensor, batch: torch.Size, name: str) -> Tensor | None:
    if memory is None:
        return None
    if not isinstance(memory, Tensor) or memory.shape[: len(batch)] != batch:
        raise ValueError(
            f"{name}.initial_memory must give a tensor that starts with the batch axes "
            f"{tuple(batch)}, not {_described(memory)}"
        )
    return memory.to(states) if memory.is_floating_point() else memory.to(states.device)


def _like(result: Any, shape: torch.Size, like: Tensor, what: str) -> Tensor:
    if not isinstance(result, Tensor) or result.shape != shape:
        raise ValueError(f"{what} must have shape {tuple(shape)}, but is {_described(result)}")
    return result.to(like.dtype)


def _described(value: Any) -> str:
    return f"of shape {tuple(value.shape)}" if isinstance(value, Tensor) else type(value).__name__
