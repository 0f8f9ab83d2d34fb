"""One process's members of an ensemble that is distributed over several."""

from collections.abc import Callable
from typing import NamedTuple

from torch import Tensor

from torchrrkf import linalg
from torchrrkf.runtime import large
from torchrrkf.runtime.team import Team, even_parts


class Share(NamedTuple):
    """Its belief has the whole mean, and only its own rows of the factor."""

    team: Team
    total: int  # the members of all processes

    @property
    def heights(self) -> list[int]:
        return even_parts(self.total, self.team.count)

    @property
    def own(self) -> slice:
        return self.team.own(self.heights)

    def members(self, mean: Tensor, factor: Tensor) -> Tensor:
        return large.add(mean.unsqueeze(-2), factor, (self.total - 1) ** 0.5)

    def moments(self, members: Tensor) -> tuple[Tensor, Tensor]:
        mean = self.team.sum(members.sum(-2)) / self.total
        return mean, large.subtract(members, mean.unsqueeze(-2)).mul_((self.total - 1) ** -0.5)

    def gathered(self, rows: Tensor) -> Tensor:
        """The rows of all processes."""
        return self.team.joined(rows, self.heights, -2)

    def mapped(self, function: Callable[[Tensor], Tensor], rows: Tensor, spare: Tensor) -> Tensor:
        """`function(rows)`. A process with no member learns the result's shape from `spare`."""
        if rows.shape[-2]:
            return function(rows)
        spare = spare.unsqueeze(-2).expand(*rows.shape[:-2], 1, -1)
        return function(spare.clone())[..., :0, :]


def variance_of(factor: Tensor, share: Share | None) -> Tensor:
    """The variances (..., n) of a factor, or of all its shares."""
    own = linalg.column_squares(factor)
    return own if share is None else share.team.sum(own)
