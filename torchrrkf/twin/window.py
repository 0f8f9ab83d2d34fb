"""One window of steps for one chunk of experiments: its truth, and a filter's scores on it."""

import time
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

import torchrrkf as rk
from torchrrkf.config.errors import ConfigError
from torchrrkf.config.names import explain
from torchrrkf.engine.distributed.scoring import summed_over_states
from torchrrkf.filters import Estimate, FilterState, Snapshot
from torchrrkf.runtime.devices import Stopwatch, wait_for
from torchrrkf.systems.angles import Circle, near
from torchrrkf.twin.scores import crps_ensemble, crps_gaussian, rank_histogram
from torchrrkf.twin.setup import FREE, Candidate, Setup


@dataclass(frozen=True)
class TruthWindow:
    """The true `states` `(experiments, steps, n)` and their `observations`."""

    experiments: range
    steps: range
    states: Tensor
    observations: Tensor
    next_state: Tensor | None


def simulate_window(
    setup: Setup, experiments: range, steps: range, initial: Tensor | None, spin_up: int = 0
) -> TruthWindow:
    """Run the truth over `steps`, from `initial` or else from the config's start."""
    try:
        truth = rk.simulate(
            setup.truth,
            len(steps),
            seed=setup.config["seed"],
            inputs=_during(setup.truth_inputs, steps),
            initial=setup.initial if initial is None else initial,
            spin_up=spin_up,
            experiment_ids=_numbers(experiments),
            start=steps.start,
        )
    except Exception as error:  # the model may be the user's
        raise ConfigError(f"the truth: {explain(error)}") from error
    _check_shape(truth.states, (len(experiments), len(steps), setup.size), "the truth")
    if not truth.states.isfinite().all():
        experiment, step = truth.states.isfinite().all(-1).logical_not().nonzero()[0].tolist()
        raise ConfigError(
            f"the truth of experiment {experiments[experiment]} is not finite at step "
            f"{steps[step]}. Check the model's time step and the size of its noise."
        )
    return TruthWindow(experiments, steps, truth.states, truth.observations, truth.next_state)


def score_window(
    setup: Setup, candidate: Candidate, window: TruthWindow, carried: dict[str, Any] | None
) -> tuple[dict[str, Any], dict[str, Any]]:
    """Run a filter over `window`. Returns its scores per step, and what the next window needs.

    Every tensor of scores starts with the axes (label, experiment).
    """
    circle = setup.truth.circle("states") or candidate.filter.system.circle("states")
    members = _MemberScores(setup, window, circle, candidate.filter.weighted)
    started = now(setup.device)
    try:
        estimate = _estimate(setup, candidate, window, carried, members)
    except Exception as error:
        raise ConfigError(f"{candidate.variant.where}: {explain(error)}") from error
    seconds = now(setup.device) - started - members.stopwatch.seconds()

    batch = (len(candidate.labels), len(window.experiments))
    sweep = batch[:1] if candidate.variant.batched else ()
    _check_shape(estimate.mean, (*sweep, *window.states.shape), candidate.variant.where)
    scale = 1.0 if setup.scale is None else setup.scale
    residual = estimate.mean - near(window.states, estimate.mean, circle)
    squared, variance = (residual / scale).square(), estimate.variance / scale**2
    series = {"rmse": squared.mean(-1).sqrt(), "spread": variance.mean(-1).sqrt()}
    records = estimate.records
    if "member_scores" in records:
        series["crps"] = records["member_scores"][..., 0]
    elif setup.config["scores"]["crps"]:
        series["crps"] = (crps_gaussian(residual, estimate.variance, 0 * residual) / scale).mean(-1)
    if "retained_variance" in records:
        series["retained_variance"] = records["retained_variance"]
    if setup.regions:
        regional = [squared[..., region].mean(-1).sqrt() for region in setup.regions.values()]
        series["region_rmse"] = torch.stack(regional, -1)
    if setup.config["save_states"]:
        series |= {"mean": estimate.mean, "std": estimate.variance.sqrt()}

    scored = slice(max(setup.burn_in - window.steps.start, 0), None)
    sums = {"squared_error": residual[..., scored, :].square().sum(-2)}
    if "member_scores" in records:
        sums["ranks"] = records["member_scores"][..., scored, 1:].sum(-2)
    last = {"residual": residual[..., -1, :], "failed_at": estimate.failed_at}
    if setup.fields:
        truth = window.states[:, -1].expand_as(last["residual"])
        last |= {"std": estimate.variance[..., -1, :].sqrt(), "truth": truth}

    def stored(group: dict[str, Tensor]) -> dict[str, Tensor]:
        # Copies: saving a view would write all of the tensor behind it.
        shaped = {name: value if sweep else value.unsqueeze(0) for name, value in group.items()}
        return {name: value.to("cpu", copy=True) for name, value in shaped.items()}

    sums = {
        name: value.double() + (carried["sums"][name] if carried else 0)
        for name, value in stored(sums).items()
    }
    state = estimate.state.to_dict() if window.steps.stop < setup.steps else None
    scores = {"series": stored(series), "seconds": seconds}
    return scores, {"state": state, "sums": sums, "last": stored(last)}


def now(device: torch.device) -> float:
    """The clock, once the device has done what it was asked."""
    wait_for(device)
    return time.perf_counter()


class _MemberScores:
    """CRPS and rank counts of each step's members, so that no window of members is kept."""

    def __init__(
        self, setup: Setup, window: TruthWindow, circle: Circle | None, weighted: bool
    ) -> None:
        self.setup, self.window, self.circle = setup, window, circle
        self.weighted, self.stopwatch = weighted, Stopwatch(setup.device)

    def __call__(self, snapshot: Snapshot) -> Tensor:
        with self.stopwatch.running():
            return self._scores(snapshot)

    def _scores(self, snapshot: Snapshot) -> Tensor:
        truth = near(self.window.states[:, snapshot.index], snapshot.mean, self.circle)
        weights, scale = snapshot.weights if self.weighted else None, self.setup.scale

        def score(members: Tensor, states: slice) -> Tensor:
            crps = crps_ensemble(members, truth[..., states], weights=weights)
            crps = crps if scale is None else crps / scale.expand(self.setup.size)[states]
            ranks = rank_histogram(members, truth[..., states], weights=weights)
            return torch.cat([crps.sum(-1, keepdim=True) / self.setup.size, ranks], -1)

        return summed_over_states(snapshot, score)


def _estimate(
    setup: Setup,
    candidate: Candidate,
    window: TruthWindow,
    carried: dict[str, Any] | None,
    members: _MemberScores,
) -> Estimate:
    filt = candidate.filter
    record: dict[str, Any] = {"mean": None, "variance": None}
    if filt.lossy_truncation is not None and candidate.variant.where != FREE:
        record["retained_variance"] = None
    if setup.config["scores"]["crps"] and filt.has_members:
        record["member_scores"] = members
    options: dict[str, Any] = {
        "inputs": _during(setup.inputs, window.steps),
        "experiment_ids": _numbers(window.experiments),
        "record": record,
    }
    if carried:
        options["state"] = FilterState.from_dict(carried["state"]).to(window.states)
    if candidate.smooths:
        lag = None if candidate.smooth is True else candidate.smooth
        estimate = filt.smooth(window.observations, lag=lag, **options)
    else:
        estimate = filt(window.observations, **options)
    filt.reset()  # so that only one filter's state is in memory at a time
    return estimate


def _during(inputs: Tensor | None, steps: range) -> Tensor | None:
    return None if inputs is None else inputs[steps.start : steps.stop]


def _numbers(experiments: range) -> Tensor:
    return torch.arange(experiments.start, experiments.stop)


def _check_shape(states: Tensor, expected: tuple[int, ...], who: str) -> None:
    if states.shape[-1] != expected[-1]:
        raise ConfigError(f"{who} has {states.shape[-1]} states, and the truth {expected[-1]}")
    if states.shape != expected:
        raise ConfigError(
            f"{who}: a list stands where a number is expected. Write variances per state as "
            "{class_path: Diagonal, args: [[...]]}, a matrix with Dense, and a filter's "
            "alternatives as {sweep: [...]}."
        )
