"""Tests of a fast result that do not make the host wait for a GPU.

A kernel asks `holds(flag)` where it would branch on a value. On a CPU that reads the flag. Inside
`Checks.run` it guesses and keeps the flag on the device; all are read together afterwards, and the
work is done again if a guess was too hopeful.
"""

from __future__ import annotations

import os
from collections import defaultdict
from collections.abc import Callable, Hashable
from contextvars import ContextVar
from typing import TypeVar

import torch
from torch import Tensor

Result = TypeVar("Result")

_running: ContextVar[Checks | None] = ContextVar("checks", default=None)


def is_remote(tensor: Tensor) -> bool:
    """Whether to treat its values as costly to read. TORCHRRKF_NATIVE=0 makes a CPU act so."""
    return not tensor.is_cpu or os.environ.get("TORCHRRKF_NATIVE") == "0"


def may_read(tensor: Tensor) -> bool:
    """Whether a value may be read here, say to stop an iteration early."""
    if torch.compiler.is_compiling() or tensor.is_meta:
        return False
    checks = _running.get()
    return checks is None or checks.reading


def holds(flag: Tensor, site: Hashable = None) -> bool:
    """Whether all of `flag` is true, or may be taken to be. For code that is not compiled.

    Args:
        flag: Says that a fast result is good.
        site: Names this test, if what follows a False is right in any case. Once it has failed,
            the guess is False. After a failure without a name, all flags are read one by one.
    """
    if flag.is_meta:
        return True
    checks, flag = _running.get(), flag.all() if flag.ndim else flag
    if checks is None:
        return bool(flag)
    checks.flags[site].append(flag)
    return bool(flag) if checks.reading else site not in checks.failing


def may_skip(flag: Tensor, site: Hashable) -> bool:
    """Whether to leave out work that is needless where `flag` holds. Compiled code does it all."""
    return not torch.compiler.is_compiling() and holds(flag, site)


def settled(flag: Tensor, done: int, site: Hashable) -> bool:
    """Whether an iteration may stop after `done` steps. Guesses try 4, 8, 16 and so on."""
    if may_read(flag):
        return bool(flag.all())
    return done >= 4 and done.bit_count() == 1 and holds(flag, (site, done))


class Checks:
    """Runs pieces of work on guesses, each guess being how its test went in the piece before."""

    def __init__(self) -> None:
        self.flags: dict[Hashable, list[Tensor]] = defaultdict(list)
        self.failing: set[Hashable] = set()

    @property
    def reading(self) -> bool:
        return None in self.failing

    def run(self, work: Callable[[], Result]) -> Result:
        """The result of `work`, which must leave no trace, since it may be called again."""
        while True:
            self.flags.clear()
            token = _running.set(self)
            try:
                result = work()
            except Exception:  # What a wrong guess left may have upset a user's model.
                if self.reading or (failed := self._failed()) <= self.failing:
                    raise
                self.failing |= failed
                continue
            finally:
                _running.reset(token)
            failed = self._failed()
            if self.reading or failed <= self.failing:
                self.failing = failed
                return result
            self.failing |= failed
            del result

    def _failed(self) -> set[Hashable]:
        if not self.flags:
            return set()
        passed = torch.stack([torch.stack(flags).all() for flags in self.flags.values()])
        self.flags, sites = defaultdict(list), list(self.flags)
        return {site for site, good in zip(sites, passed.tolist(), strict=True) if not good}
