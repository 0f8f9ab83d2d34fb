"""What every analysis provides."""

from collections.abc import Iterator
from typing import Any, NamedTuple

from torch import Tensor

from torchrrkf.runtime.team import Columns, Team
from torchrrkf.steps.belief import Belief, Innovations
from torchrrkf.steps.localization.nearby import Nearby, everywhere
from torchrrkf.steps.part import Part
from torchrrkf.systems.draws import Draws


class Analysed(NamedTuple):
    """The result of an analysis."""

    belief: Belief
    density: Tensor  # (*batch): the log density of the whitened innovation, less its constant
    reached: Tensor | None = None  # (..., n): the states that data could change; None for all


class AnalysisStep(Part):
    """Base of analyses. `forward` gets the result of `prepare` as `prepared`."""

    needs_members = False
    needs_slope = False  # Whether it reads `Innovations.slope`.
    local = False  # Whether each state sees only some of the sensors.
    squares_members = False  # Whether it forms members × members matrices even for few sensors.
    keeps_members = False  # Whether each new member is the update of the forecast's in its row.
    lists_nearby = False  # Set by whoever will call `nearby`, before `check`.
    spreads = False  # Whether it can analyse some `columns` of an ensemble without the others.
    team: Team | None = None  # The processes of a distributed filter; set before `check`.
    lag: int | None = None  # The length of its window, if it runs the model itself.
    own_rows = 0  # Those of a factor that it brings with it.
    no_smoother: str | None = None  # Why smoothing has no meaning, if it has none.

    def forward(self, belief: Belief, seen: Innovations, prepared: Any, draws: Draws) -> Analysed:
        raise NotImplementedError

    def unscored(self, prepared: Any) -> Any:
        """`prepared` for a cycle whose density nobody reads, which may then be left out."""
        return prepared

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
