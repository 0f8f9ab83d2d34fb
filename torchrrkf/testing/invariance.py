"""Checks that the way in which a system is written down changes no result."""

from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from torchrrkf.systems.covariances import Zero
from torchrrkf.systems.operators import Select
from torchrrkf.testing.check import (
    NotApplicable,
    Violation,
    check,
    require,
    require_all_close,
    require_close,
)
from torchrrkf.testing.rewriting import Rewriting
from torchrrkf.testing.subject import Subject, random, remembered

Results = dict[str, Tensor]
Compared = Callable[[Results], Results]  # Picks what the method promises to keep.

_ABSOLUTE = (
    "a number that has units, such as an epsilon, a threshold, a clamp or the scale of a "
    "network's input. Make it relative to the spread or to `data.variance`."
)
_BY_DESIGN = "If the method is meant to, as {}, skip this check."


def _everything(results: Results) -> Results:
    return results


def _moments(results: Results) -> Results:
    """A local analysis has an approximate likelihood, which takes the observations in turn."""
    return {name: values for name, values in results.items() if name != "log_likelihood"}


@remembered
def _plain(subject: Subject) -> Rewriting:
    return Rewriting.plain(subject.system)


@remembered
@torch.no_grad()
def _results(subject: Subject, rewriting: Rewriting, missing: int | None) -> Results:
    """Of the rewritten system, in the original's terms. One observation may be always `missing`."""
    filt, y = subject.rewritten(rewriting), subject.observations(2, 3)
    if missing is not None:
        y[..., missing] = torch.nan
    written = rewriting.write_observations(y)
    runs = {"": filt(written), **({"smoothed_": filt.smooth(written)} if subject.smooths else {})}
    results = {}
    for kind, run in runs.items():
        require(run.mean.dtype == rewriting.dtype, f"the mean is {run.mean.dtype}")
        require(not run.failed.any(), "an experiment failed")
        results[f"{kind}mean"] = rewriting.read(run.mean)
        results[f"{kind}spread"] = rewriting.read(run.variance.sqrt())
    change = rewriting.observation_units.log()[rewriting.observations] * written.isfinite()
    return results | {"log_likelihood": runs[""].log_likelihood + change.sum((-2, -1))}


def _require_invariant(
    subject: Subject,
    rewriting: Rewriting,
    compared: Compared,
    tolerance: float = 1e-8,
    missing: int | None = None,
) -> None:
    found, expected = (_results(subject, own, missing) for own in (rewriting, _plain(subject)))
    require_all_close(compared(found), compared(expected), tolerance)


def _require_invariant_unless_random(
    subject: Subject, rewriting: Rewriting, compared: Compared, missing: int | None = None
) -> None:
    """In another order, each state or observation gets other random numbers."""
    try:
        _require_invariant(subject, rewriting, compared, missing=missing)
    except Violation:
        if _draws_in_its_analysis(subject):
            raise NotApplicable("the analysis draws random numbers, in this order") from None
        raise


def _draws_in_its_analysis(subject: Subject) -> bool:
    """Whether two experiments with one forecast and the same observations come out apart."""
    filt, y = subject.own_copy(), subject.observations(2, 3)[0, :1]
    state = filt(y).state
    filt.system.process_noise = Zero()
    pair = [
        filt(y, state=replace(state, experiment_ids=state.experiment_ids + k)).state for k in (0, 1)
    ]
    return not (pair[0].mean.equal(pair[1].mean) and pair[0].factor.equal(pair[1].factor))


def _observes_each_state(subject: Subject) -> bool:
    """Whether the user's own system does, so that the method may count on it."""
    own = subject.system.observation
    in_order = isinstance(own, Select) and own.indices.tolist() == [*range(subject.system.size)]
    return subject.keeps_sizes and in_order


def _require_free_observations(subject: Subject) -> None:
    if _observes_each_state(subject):
        raise NotApplicable("the system's observations are its states, in their order and units")


def _in_units(subject: Subject, states: Tensor, observations: Tensor | float) -> Rewriting:
    """Selected states are observed in their own units."""
    plain, own = _plain(subject), subject.system.observation
    if isinstance(own, Select):
        observations = states.expand(subject.system.size)[own.indices]
    units = observations * plain.observation_units
    return replace(plain, state_units=states, observation_units=units)


def _cycled(values: list[float], count: int) -> Tensor:
    return torch.tensor(values, dtype=torch.float64)[torch.arange(count) % len(values)]


def _shuffled(count: int) -> Tensor:
    """Each moves, and most get other neighbours."""
    order = random(count).argsort()
    return order.roll(1)[order.argsort()]


@check("Multiplying all values by 1e-9 or 1e9 changes more than their units.", _ABSOLUTE)
@torch.no_grad()
def units(subject: Subject) -> None:
    def mean(unit: float) -> Tensor:
        rewriting = _in_units(subject, torch.tensor(unit, dtype=torch.float64), unit)
        y = rewriting.write_observations(subject.observations(steps=3))
        return rewriting.read(subject.rewritten(rewriting)(y).mean)

    expected = mean(1.0)
    for unit in (1e-9, 1e9):
        require_close(mean(unit), expected, f"the mean, times {unit:g} and back,", 1e-8)


@check(
    "The results depend on the units of single states.",
    f"a sum or a norm over states that differ in their units; or {_ABSOLUTE} "
    + _BY_DESIGN.format("a truncation by eigenvectors is"),
)
def units_of_each_state(
    subject: Subject, compared: Compared = _everything, *, decades: float = 5
) -> None:
    factors = 10 ** (decades * _cycled([-0.5, 1, -1, 0, 0.5], subject.system.size))
    _require_invariant(subject, _in_units(subject, factors, 1.0), compared, 1e-6)


@check(
    "The results depend on the units of single observations.",
    "innovations that are summed or compared without dividing each by its error, the root of "
    "`data.variance`; or innovations that are added to states as they are.",
)
def units_of_each_observation(subject: Subject, compared: Compared = _everything) -> None:
    _require_free_observations(subject)
    factors = _cycled([1e7, 1e-9, 3], len(_plain(subject).observations))
    _require_invariant(subject, replace(_plain(subject), observation_units=factors), compared)


@check(
    "The results depend on the order of the states.",
    "an index that is taken for a place, or a state's index for an observation's. "
    + _BY_DESIGN.format("a convolution is, or a localization with coordinates of its own"),
)
def order_of_states(subject: Subject, compared: Compared = _everything) -> None:
    rewriting = replace(_plain(subject), states=_shuffled(subject.system.size))
    if _observes_each_state(subject):
        rewriting, compared = replace(rewriting, observations=rewriting.states), _moments
    _require_invariant_unless_random(subject, rewriting, compared)


@check(
    "The results depend on the order of the observations.",
    "an observation's index that is taken for a state's. "
    + _BY_DESIGN.format("a serial filter is, or a network on all innovations at once"),
)
def order_of_observations(subject: Subject, compared: Compared = _moments) -> None:
    _require_free_observations(subject)
    rewriting = replace(_plain(subject), observations=_shuffled(len(_plain(subject).observations)))
    _require_invariant_unless_random(subject, rewriting, compared)


@check(
    "An observation that is always missing is not the same as one that the system lacks.",
    "a mean over the observations, or their count, which includes the missing ones. Count with "
    "`data.present`.",
)
def missing_equals_absent(subject: Subject, compared: Compared = _everything) -> None:
    if subject.keeps_sizes:
        raise NotApplicable("it would change the size of the given system")
    every = _plain(subject).observations
    without = replace(_plain(subject), observations=every[every != 1])
    _require_invariant_unless_random(subject, without, compared, missing=1)


@check(
    "In float32, with states of different sizes, the results lose more than three digits.",
    "a covariance that is formed and inverted, where its factor would do; or a small variance "
    "that is found as the difference of two large ones.",
)
def single_precision_in_mixed_units(subject: Subject, compared: Compared = _everything) -> None:
    sizes = [30, 0.01, 1, 100, 0.1]
    counts = subject.system.size, len(_plain(subject).observations)
    mixed = _in_units(subject, _cycled(sizes, counts[0]), _cycled(sizes, counts[1]) ** 2)
    _require_invariant(subject, replace(mixed, dtype=torch.float32), compared, 1e-3)
