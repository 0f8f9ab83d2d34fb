"""Noticing that a user has replaced a part, or changed its values in place."""

from typing import TypeAlias

import torch
from torch import Tensor, nn

from torchrrkf.linalg import checks
from torchrrkf.runtime.internals import children_of

Revisions: TypeAlias = list[tuple[nn.Module, int]]


class Watched(nn.Module):
    """A module that works something out from values that the user may still hold."""

    revision = 0

    def refresh(self) -> None:
        """If those values have changed: checks them, works it out anew, and counts a revision."""
        raise NotImplementedError


def revisions(*parts: nn.Module) -> Revisions:
    """Refreshes the parts. Two results are equal if nothing changed in between."""
    modules = [module for part in parts for module in part.modules()]
    for module in modules:
        if isinstance(module, Watched):
            module.refresh()
    return [(module, module.revision if isinstance(module, Watched) else 0) for module in modules]


class Watch:
    """Tells quickly that `revisions(root)` would give what it gave when the watch was made.

    It does not hold `root`, which may then hold it without a circle.
    """

    def __init__(self, root: nn.Module) -> None:
        self.modules = list(root.modules())[1:]
        self.children = children_of([root, *self.modules])
        self.watched = [module for module in self.modules if isinstance(module, Watched)]
        self.revisions = [module.revision for module in self.watched]
        self.remote = any(map(checks.is_remote, root.buffers()))

    def sees_no_change(self, root: nn.Module) -> bool:
        if children_of([root, *self.modules]) != self.children:
            return False
        if self.remote:  # one wait for all of them
            checks.Checks().run(self._refresh)
        else:
            self._refresh()
        return [module.revision for module in self.watched] == self.revisions

    def _refresh(self) -> None:
        for module in self.watched:
            module.refresh()


def differs(now: Tensor, before: Tensor) -> bool:
    """By value, since a tensor does not know when NumPy writes into its memory."""
    if now.is_meta or now.shape != before.shape:
        return not now.is_meta
    return not (checks.holds(now == before) if checks.is_remote(now) else torch.equal(now, before))
