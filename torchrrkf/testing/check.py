"""What a check is, and how it compares results."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchrrkf.engine.results import Estimate


class NotApplicable(Exception):
    """The check can say nothing of this filter or this system."""


class Violation(AssertionError):
    """What a check found."""


@dataclass(frozen=True)
class Check:
    """A function of a `Subject`, with what is `wrong` if it raises, and the usual `cause`."""

    function: Callable[..., None]
    wrong: str
    cause: str

    def __call__(self, *arguments: Any, **options: Any) -> None:
        self.function(*arguments, **options)

    def explain(self, error: Exception) -> str:
        found = str(error).strip().partition("\n")[0]
        if not isinstance(error, Violation):
            found = f"it raised {type(error).__name__}: {found}"
        return f"{self.wrong}\n  Found: {found}\n  Usual cause: {self.cause}"


def check(wrong: str, cause: str) -> Callable[[Callable[..., None]], Check]:
    return partial(Check, wrong=wrong, cause=cause)


def require(holds: Any, otherwise: str) -> None:
    """Unlike `assert`, it also works under `python -O`."""
    if not holds:
        raise Violation(otherwise)


def require_close(
    found: Tensor, expected: Tensor, what: str, rtol: float = 1e-9, atol: float | None = None
) -> None:
    """`atol` is for values between 1 and 100, and is scaled to others. NaN must match NaN."""
    require(
        (found.shape, found.dtype) == (expected.shape, expected.dtype),
        f"{what} is {found.dtype} {tuple(found.shape)}, not {expected.dtype} "
        f"{tuple(expected.shape)}",
    )
    found, expected = found.detach(), expected.detach()
    size = float(expected.nan_to_num(0, 0, 0).abs().max()) or 1
    atol = (rtol if atol is None else atol) * size / min(max(size, 1), 100)
    if (apart := ~torch.isclose(found, expected, rtol, atol, equal_nan=True)).any():
        worst = (found - expected)[apart].abs().argmax()
        raise Violation(
            f"{what} is {found[apart][worst]:.9g} where it should be {expected[apart][worst]:.9g}; "
            f"{int(apart.sum())} of its {apart.numel()} values differ"
        )


def require_all_close(
    found: Mapping[str, Tensor], expected: Mapping[str, Tensor], tolerance: float = 1e-9
) -> None:
    for name, values in expected.items():
        require_close(found[name], values, f"the {name.replace('_', ' ')}", tolerance)


def require_same(found: Estimate, expected: Estimate, index: Any = ...) -> None:
    """All that was recorded and the log-likelihood, of the experiments of `found` at `index`."""
    own, other = (e.records | {"log_likelihood": e.log_likelihood} for e in (found, expected))
    require_all_close({name: values[index] for name, values in own.items()}, other)
