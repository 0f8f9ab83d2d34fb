"""A prior that is given as members."""

from collections.abc import Sequence
from functools import cached_property

import torch
from torch import Tensor, nn

from torchrrkf.linalg import cholesky_rows, diagonal
from torchrrkf.runtime import large
from torchrrkf.runtime.team import Team, is_sharded
from torchrrkf.systems.angles import Circle
from torchrrkf.systems.changes import Watched
from torchrrkf.systems.covariances import Covariance, Gaussian
from torchrrkf.systems.modules import pure
from torchrrkf.systems.roots import DenseRoot
from torchrrkf.systems.settings import Setting, Value


@pure
class Sample(Covariance):
    """The covariance of `members` (..., N, n). Its root has one row for each of them."""

    def __init__(self, members: Tensor) -> None:
        super().__init__()
        self._members, self.size = [members], members.shape[-1]

    @cached_property
    def definite(self) -> bool:  # type: ignore[override]
        (members,) = self._members
        if members.shape[-2] <= members.shape[-1] or members.is_meta:
            return members.is_meta
        return bool((diagonal(cholesky_rows(self.root(members).factor.detach())) > 0).all())

    def own_members(self, team: Team) -> Tensor:
        return team.own_rows(self._members[0])

    def root(self, like: Tensor) -> DenseRoot:
        members = self._members[0].to(like.dtype)
        anomalies = large.subtract(members, members.mean(-2, keepdim=True))
        return DenseRoot(anomalies.mul_((members.shape[-2] - 1) ** -0.5))


@pure
class DistributedSample(Covariance):
    """The same for a DTensor of members, of which this process has only its own."""

    definite = False

    def __init__(self, members: Tensor) -> None:
        super().__init__()
        self._members, self.size = [members], members.shape[-1]

    def own_members(self, team: Team) -> Tensor:
        return team.own_rows(self._members[0])

    def root(self, like: Tensor) -> DenseRoot:
        raise ValueError("the prior's members are a DTensor, which only a distributed filter takes")


@pure
class Ensemble(Gaussian, Watched):
    """A prior that is an ensemble, such as snapshots of a free run or a model's restart files.

    Ensemble filters start from exactly these members, so their `members=` may be left out. Other
    filters, and `simulate`, take the members' mean and sample covariance.

    Args:
        members: `(*batch, N, n)`, with N of at least 2. It sets the system's dtype and device.
            `grid.flatten` makes it from fields. For a distributed filter it may be a DTensor that
            is sharded by member.
    """

    centre: Tensor
    _distributed: Sequence[Tensor] = ()

    def __init__(self, members: Value) -> None:
        nn.Module.__init__(self)
        if isinstance(members, Tensor) and is_sharded(members):
            self._distributed = [members]  # Their mean stands in for them.
            members = members.sum(-2, keepdim=True).full_tensor() / members.shape[-2]  # type: ignore[attr-defined]
        self.members = Setting(members, "the prior's members", event_dims=2)
        self.count, self.size = (self._distributed[0] if self._distributed else self.members).shape[
            -2:
        ]
        if self.count < 2:
            raise ValueError(
                f"an Ensemble needs at least 2 members, (..., members, states), but got shape "
                f"{tuple(self.members.shape)}"
            )
        self.register_buffer("centre", self.members.value.detach().mean(-2), persistent=False)

    @torch.inference_mode(False)
    def refresh(self) -> None:
        self.centre = self.members.value.detach().mean(-2)

    def __setattr__(self, name: str, value: object) -> None:
        if name in ("mean", "covariance"):
            raise AttributeError(f"an Ensemble's {name} is that of its members; give a new prior")
        super().__setattr__(name, value)

    @property
    def mean(self) -> Tensor:
        members = self.members.value
        return (
            members.mean(-2)
            if members.requires_grad or self.members.replacements is not None
            else self.centre
        )

    @property
    def covariance(self) -> Covariance:  # type: ignore[override]
        return (
            DistributedSample(*self._distributed)
            if self._distributed
            else Sample(self.members.value)
        )

    def moments(self, circle: Circle | None) -> tuple[Tensor, Covariance]:
        if circle is None or self._distributed:
            return self.mean, self.covariance
        members = circle.gathered(self.members.value)
        return members.mean(-2), Sample(members)
