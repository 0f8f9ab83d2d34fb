"""What a distributed filter cannot do, and what its processes must agree on."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchrrkf.engine.method import Method
from torchrrkf.engine.request import Request
from torchrrkf.runtime.team import Team
from torchrrkf.steps.analysis.base import Use
from torchrrkf.steps.inflation.base import Inflation
from torchrrkf.systems.modules import is_distributable


def obstacle(method: Method) -> str | None:
    """Why the filter cannot be distributed over processes, if it cannot."""
    system, analysis, propagation = method.system, method.analysis, method.propagation
    if not method.has_members:
        return "it has no members to share out"
    if reason := analysis.obstacle(Use.DISTRIBUTION):
        return reason
    if not is_distributable(propagation):
        return f"its propagation ({type(propagation).__name__}) may need all the members at once"
    if propagation.replace_lost:
        return "replace_lost draws a member from all the others"
    if system.cross_covariance is not None or system.circle("states") is not None:
        return "its system has a cross_covariance, or angles among its states"
    for part in () if method.inflation is None else method.inflation.modules():
        if isinstance(part, Inflation) and not is_distributable(part):
            return (
                f"its inflation ({type(getattr(part, 'module', part)).__name__}) may need all the "
                "members at once"
            )
    return None


def refuse_obstacle(method: Method) -> None:
    if reason := obstacle(method):
        raise ValueError(f"{type(method).__name__} cannot be distributed: {reason}")


def require_same_call(team: Team, method: Method, request: Request) -> None:
    """Processes that were given different problems would blend them without a word."""
    state = request.state
    given = {
        "y": request.y,
        "inputs": request.inputs,
        "experiment_ids": request.experiment_ids,
        "seeds": method.seed,
        "filters": (type(method).__name__, method.propagation.members, request.batch),
        "steps": None if state is None else state.step,
        "means": method.system.prior.mean if state is None else state.mean,
    }
    everyone = team.collected({name: _summary(value) for name, value in given.items()})
    for name in given:
        if any(not _alike(each[name], everyone[0][name]) for each in everyone):
            raise ValueError(
                f"the processes of a distributed filter must make the same call, but their {name} "
                "differ"
            )


class _Summary(NamedTuple):
    shape: tuple[int, ...]
    gaps: int
    moment: float
    scale: float


def _summary(value: object) -> object:
    """Of a tensor, what a mistake would change and another machine's rounding would not."""
    if not isinstance(value, Tensor):
        return value
    numbers = value.detach().flatten().cpu().double()
    weighted = numbers.nan_to_num(0, 0, 0) * torch.linspace(1, 2, len(numbers), dtype=torch.float64)
    gaps = int(numbers.isnan().sum())
    return _Summary(tuple(value.shape), gaps, float(weighted.sum()), float(weighted.norm()))


def _alike(one: object, other: object) -> bool:
    if isinstance(one, _Summary) and isinstance(other, _Summary):
        return one[:2] == other[:2] and abs(one.moment - other.moment) <= 1e-6 * one.scale
    return one == other
