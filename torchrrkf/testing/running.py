"""Choose checks, run them, and say what failed."""

from collections.abc import Callable, Iterable

from torchrrkf.engine.filter import Filter
from torchrrkf.systems.system import System
from torchrrkf.testing import contract, invariance, linear, machine
from torchrrkf.testing.check import Check, NotApplicable
from torchrrkf.testing.subject import Subject

_ALL = {
    name: own
    for module in (contract, machine, invariance, linear)
    for name, own in vars(module).items()
    if isinstance(own, Check)
}
INVARIANCES = tuple(name for name in _ALL if name in vars(invariance))
CHECKS = tuple(name for name in _ALL if name not in (*INVARIANCES, "exact", "calibrated"))
"""The names of the checks that `check_filter` runs by default."""


def check_filter(
    make: Callable[[System], Filter],
    system: System | None = None,
    *,
    only: str | Iterable[str] | None = None,
    skip: str | Iterable[str] = (),
    invariant: bool = False,
    exact: bool = False,
    calibrated: bool = False,
) -> dict[str, str]:
    """Checks that a filter batches, resumes, differentiates and compiles as our own filters do.

        check_filter(lambda system: Filter(system, propagation=Members(20), analysis=Mine()))

    With pytest, parametrize a test by `CHECKS` and pass each name as `only`.

    Args:
        make: Builds the filter for a `System`. It is called many times, with PyTorch's generator
            seeded, so a network that it builds has the same weights each time. A module that it
            only refers to is cast to float64, so give it a copy.
        system: A small one without batch axes or inputs, for a method that needs a particular
            system. The checks keep its sizes, and if it is observed by `Select(range(n))`, they
            keep that too. By default it is Lorenz-96 with six states, of which four are observed.
        only: The name of a check, or several, to run in place of all of `CHECKS`.
        skip: The names of checks that the method is not meant to pass.
        invariant: Whether to add the checks that the result depends neither on units nor on the
            order of states and observations. A network or a serial filter does not pass them all.
        exact: Whether to add the check "exact": on a linear system, it is the Kalman filter.
        calibrated: Whether to add the check "calibrated": on a linear system, its errors are as
            large as its variance says. It allows for sampling error, so use 60 members or more.

    Returns:
        For each check "passed", "skipped", or "does not apply: " and the reason.

    Raises:
        AssertionError: Some checks failed. It says what is wrong in each, and the usual cause.
    """
    skipped = _names(skip)
    chosen = _names(CHECKS if only is None else only)
    chosen += [*INVARIANCES] * invariant + ["exact"] * exact + ["calibrated"] * calibrated
    subject = Subject(make, system)
    # A filter that cannot run at all would fail every check, and its own error says more.
    subject.build()(subject.observations(steps=3))
    results: dict[str, str] = {}
    failures: dict[str, Exception] = {}
    for name in dict.fromkeys(chosen):
        try:
            if name not in skipped:
                _ALL[name](subject)
            results[name] = "skipped" if name in skipped else "passed"
        except NotApplicable as reason:
            results[name] = f"does not apply: {reason}"
        except Exception as error:  # The method's own code may raise anything.
            failures[name] = error
    if failures:
        count = f"{len(failures)} of {len(failures) + len(results)} checks failed."
        reports = (f"{name}: {_ALL[name].explain(error)}" for name, error in failures.items())
        raise AssertionError("\n\n".join([count, *reports])) from next(iter(failures.values()))
    return results


def _names(given: str | Iterable[str]) -> list[str]:
    names = [given] if isinstance(given, str) else list(given)
    if unknown := [name for name in names if name not in _ALL]:
        raise ValueError(f"there is no check {unknown[0]!r}; there are {', '.join(_ALL)}")
    return names
