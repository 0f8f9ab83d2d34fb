"""What every analysis provides, and the kinds of analysis that the engine tells apart."""

from __future__ import annotations

from collections.abc import Iterator
from enum import Enum, auto
from typing import Any, NamedTuple

from torch import Tensor

from torchrrkf.runtime.team import Columns, Team
from torchrrkf.steps.belief import Belief, Innovations
from torchrrkf.steps.extras import Extras
from torchrrkf.steps.localization.nearby import Nearby, everywhere
from torchrrkf.steps.part import Part
from torchrrkf.systems.draws import Draws

NO_TRANSFORM = "its analysis is neither local nor one transform of the members"


class Analysed(NamedTuple):
    """The result of an analysis."""

    belief: Belief
    density: Tensor  # (*batch): the log density of the whitened innovation, less its constant
    reached: Tensor | None = None  # (..., n): the states that data could change; None for all


class AnalysisMemory(NamedTuple):
    """What an analysis carries in the filter's state."""

    value: Tensor  # (*batch, ...)


class Use(Enum):
    """What a filter may ask of its analysis, beyond filtering."""

    SMOOTHING = auto()
    DISTRIBUTION = auto()  # to analyse some `columns` of an ensemble without the others
    PAIRING = auto()  # that each new member is the update of the forecast's in its row


class Demands(NamedTuple):
    """What the rest of a filter will ask of an analysis, which may have to set up for it."""

    team: Team | None = None  # the processes of a distributed filter
    nearby: bool = False  # whether `nearby` will be called


class AnalysisStep(Part):
    """Base of analyses. The engine calls `analyse`, with the result of `prepare` as `prepared`."""

    def analyse(self, belief: Belief, seen: Innovations, prepared: Any, draws: Draws) -> Analysed:
        return self(belief, seen, prepared, draws)

    def obstacle(self, use: Use) -> str | None:
        """Why it cannot be put to this use, if it cannot."""
        return None if use is Use.SMOOTHING else NO_TRANSFORM

    def expect(self, demands: Demands) -> None:
        """Called before `check`."""

    def inner_analyses(self) -> list[AnalysisStep]:
        """Those that it calls, and that the engine is to check and prepare."""
        return []

    def wants_states(self) -> bool:
        """Whether it takes the members and their H(x) as they are, and not only their moments."""
        return False

    def runs_users_code(self) -> bool:
        """Whether a subclass has its own `forward` or `weights`, which may draw random numbers."""
        return self.wants_states()

    def unscored(self, prepared: Any) -> Any:
        """`prepared` for a cycle whose density nobody reads, which may then be left out."""
        return prepared

    def matrix_width(self, rows: int, observations: int) -> int:
        """The width of the matrices that it forms beside a factor of so many rows."""
        return rows

    def held_per_state(self, rows: int) -> int:
        """The numbers that it holds at once for each state, beyond a few copies of the factor."""
        return 0

    def columns(self, team: Team, size: int) -> Columns:
        """The states that each process analyses."""
        return Columns.even(team, size)

    def nearby(
        self, prepared: Any, seen: Innovations, step: Tensor, size: int, each: int
    ) -> Iterator[Nearby]:
        """The sensors of `size` states, in chunks for a part that needs `each` numbers a state."""
        return everywhere(0, size, seen, each)


class OfMembers(AnalysisStep):
    """An analysis of an ensemble."""


class OfWeightedMembers(OfMembers):
    """An analysis that changes the members' weights."""

    def report_run(self, extras: Extras, start: int) -> None:
        """Warns of what went wrong from the step `start` on."""


class Localized(AnalysisStep):
    """An analysis in which each state sees only some of the observations."""


def announce(analysis: AnalysisStep, demands: Demands) -> None:
    """Tells the analysis, and each that it holds."""
    for part in analysis.modules():
        if isinstance(part, AnalysisStep):
            part.expect(demands)


def is_localized(analysis: AnalysisStep) -> bool:
    return any(isinstance(part, Localized) for part in analysis.modules())
