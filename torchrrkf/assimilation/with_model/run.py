"""From observations and a config to an analysis."""

import os
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchrrkf.assimilation.analysis import Analysis
from torchrrkf.assimilation.bounds import ValidRange
from torchrrkf.assimilation.clock import MOST_STEPS
from torchrrkf.assimilation.saving import locking_restart, team_for
from torchrrkf.assimilation.screening import Period, draw_sites
from torchrrkf.assimilation.settings import Settings
from torchrrkf.assimilation.with_model.checkpoint import ModelRestart, fingerprint
from torchrrkf.assimilation.with_model.description import ModelConfig
from torchrrkf.assimilation.with_model.filtering import ModelPass, Problem
from torchrrkf.assimilation.with_model.parts import build_parts, filter_entry, noise_stds
from torchrrkf.assimilation.with_model.records import Records, Unkept
from torchrrkf.assimilation.with_model.result import Result
from torchrrkf.assimilation.with_model.screening import (
    notice_reach,
    observations_of,
    query_for,
    screen,
)
from torchrrkf.assimilation.with_model.space import Space, build_space
from torchrrkf.assimilation.with_model.withholding import site_numbers
from torchrrkf.config.building import Builder
from torchrrkf.config.errors import ConfigError, brief
from torchrrkf.config.names import call
from torchrrkf.config.reading import ConfigSource
from torchrrkf.io.observations.reading import Source, observation_table
from torchrrkf.io.tables import TableFormat
from torchrrkf.runtime.memory import require_memory
from torchrrkf.runtime.team import first_of
from torchrrkf.steps.analysis.base import Use
from torchrrkf.warnings import SetupWarning, warn

_LONGEST_GAP = 5000  # steps


@locking_restart
def assimilate_model(
    observations: Source,
    config: ConfigSource,
    settings: Settings | None = None,
    *,
    overrides: Mapping[str, Any] | None = None,
    table_format: TableFormat | None = None,
    variable: str | None = None,
    stations: pd.DataFrame | None = None,
    restart: str | os.PathLike[str] | None = None,
    resume: bool = False,
    progress: Callable[[int, int], None] | None = None,
    distribute: bool = False,
) -> Analysis:
    """Estimate a model's state from observations at any times and places; see docs/model-config.md.

    Args:
        observations: One file or several, or a pandas table with `time`, a column for each axis
            of the grid, `value`, and optionally `error`, `variable` and `station`.
        config: A YAML file or a mapping, with the grid, the clock, the system and the filter.
            It is code: give only one that you trust.
        settings: Smoothing, the observations' error, rejection and the like.
        overrides: New values for keys of the config by dotted path, as for `load_config`.
        table_format: Settles what a file leaves open, and chooses its rows.
        variable: What the observations measure, where they do not say.
        stations: Positions of named stations, as `read_stations` returns them.
        restart: A file to which the work is saved as it goes, with `restart` + ".records".
            It is refused while another run uses it.
        resume: Go on from `restart`; `observations` add to the earlier ones.
        progress: Called after each window with the steps done and their total.
        distribute: Divide the ensemble among the processes that torchrun or srun started. All make
            this same call, with a `restart` that all can reach.

    Returns:
        The estimate and its standard deviation at each step of the clock, on the grid. Above 32 MB
        its fields stay on disk until they are used.

    Raises:
        ValueError: The input is at fault, or the run blew up.
    """
    settings = settings or Settings()
    _refuse_misplaced(settings, restart, resume)
    team = team_for(restart) if distribute else None
    description = ModelConfig.load(config, overrides)
    builder, clock = Builder(description.config), description.clock
    space = build_space(description, builder)
    parts = build_parts(description, builder, space, team)
    bounds = _bounds(description, settings, space, parts["prior"].mean.detach().numpy())
    errors = noise_stds(description, builder, space)
    errors[:] = settings.noise_std or errors

    form = table_format or TableFormat()
    table = observation_table(observations, query_for(space, clock, form))
    period = Period(settings.start, settings.end, _LONGEST_GAP, form.date_order)
    screened, quality = screen(
        table, description, space, period, variable=variable, stations=stations, noise_stds=errors
    )
    used, checkpoint = screened.reset_index(drop=True), None
    if restart is not None:
        marks = first_of(team, lambda: fingerprint(description, settings, parts))
        checkpoint = ModelRestart(Path(restart), marks)
    if checkpoint and resume:
        used = checkpoint.load(used)
        if description.end is None:
            period.refuse_stray_date(used["step"].to_numpy(), clock, f"extending {restart}")
    problem = _problem(description, builder, space, parts, used, settings.forecast)
    if team:
        problem.filter.distribute()
    smooth = _smoothing(problem, description.config["filter"].get("smooth") or settings.smooth)
    sites = site_numbers(used, list(space.axes))
    chosen = draw_sites(sites, settings.withhold, settings.seed) if settings.withhold else None

    kind = Unkept if team and team.rank else Records
    records = kind(space.grid.size, None if restart is None else Path(f"{restart}.records"))
    filtering = ModelPass(problem, records, settings.reject)
    if checkpoint and resume:
        checkpoint.restore(filtering, used)
    resumed_at = filtering.done
    _filter(filtering, used, checkpoint, progress or (lambda *_: None))
    if team:
        problem.agreed(records.secure)
    if isinstance(records, Unkept):
        records.follow()

    result = Result(filtering, used, space, bounds)
    method = type(problem.filter).__name__ + ", smoothed" * bool(smooth)
    estimates = _smoothed(filtering, smooth) if smooth else records
    analysis = result.analysis(estimates, method, quality, screened)
    if resumed_at:
        analysis.summary["analysis"] += f"; resumed after step {resumed_at:,}"
    if chosen is not None:
        result.add_scores(analysis, np.isin(sites, chosen), len(chosen), smooth)
    return analysis


def _refuse_misplaced(settings: Settings, restart: object, resume: bool) -> None:
    if resume and restart is None:
        raise ValueError("resume needs the restart file to go on from")
    instead = {"rank": "; set --filter.rank", "step": "; set --clock.step"}
    for name in ("rank", "step", "keep_far", "drop_far"):
        if getattr(settings, name):
            option = name.replace("_", "-")
            raise ValueError(f"--{option} goes with --history{instead.get(name, '; see --reject')}")


def _bounds(
    description: ModelConfig, settings: Settings, space: Space, start: np.ndarray
) -> list[ValidRange]:
    """As the option says, or else the config, or else each field's standard name."""
    given = description.config.get("bounds") or {}
    given = given if isinstance(given, dict) else dict.fromkeys(space.names, given)
    stated, bounds = space.each(given, "bounds", ()), []
    for number, layout in enumerate(space.layouts()):
        if sides := settings.bounds or stated[number]:
            bounds.append(ValidRange(*call(Settings, [], {"bounds": sides}, "bounds").bounds))
        else:
            implied = ValidRange.of_name(
                *(str(layout.attrs.get(k, "")) for k in ("standard_name", "units"))
            )
            own = start[space.owners == number]
            bounds.append(implied.unless_passed(own, 1e-4 * abs(own).max(initial=0)))
    return bounds


def _problem(
    description: ModelConfig,
    builder: Builder,
    space: Space,
    parts: dict[str, Any],
    used: pd.DataFrame,
    forecast: int,
) -> Problem:
    steps = 1 + max(int(used["step"].max()) + forecast, description.end or 0)
    if steps > MOST_STEPS:
        raise ValueError(
            f"an analysis of {steps:,} steps of {description.clock} is over the limit of "
            f"{MOST_STEPS:,}: check the clock, or let one call of the model take a longer step"
        )
    if (first := int(used["step"].min())) > _LONGEST_GAP:
        warn(f"the first observation is {first:,} steps after clock.start", SetupWarning)
    observed = observations_of(used, space, steps)
    sensors = {"observation": observed.operator, "observation_noise": observed.noise}
    chosen = builder.filter(filter_entry(description, builder, space), "filter", parts | sensors)
    if "coordinates" not in (description.config["filter"].get("init_args") or {}):
        notice_reach(observed, chosen)
    return Problem(chosen, observed, _inputs(description, builder, steps), description.clock)


def _inputs(description: ModelConfig, builder: Builder, steps: int) -> Tensor | None:
    if description.config.get("inputs") is None:
        return None
    given = builder.reference("inputs", "inputs")
    inputs = call(torch.as_tensor, [given], {"dtype": torch.float64}, "inputs")
    if inputs.ndim not in (1, 2) or len(inputs) < steps:
        raise ConfigError(
            f"inputs needs a row for each of the {steps:,} steps from clock.start, but has shape "
            f"{brief(tuple(inputs.shape))}"
        )
    return inputs[:steps].reshape(steps, -1)


def _smoothing(problem: Problem, smooth: bool | int) -> bool | int:
    """Refuse before the work of the filter."""
    chosen, name = problem.filter, type(problem.filter).__name__
    if smooth and (reason := chosen.analysis.obstacle(Use.SMOOTHING)):
        raise ValueError(f"{name} cannot smooth: {reason}")
    if smooth and problem.team:
        raise ValueError(f"a distributed {name} cannot smooth: run it in one process")
    if smooth and smooth is not True and not chosen.has_members:
        raise ConfigError(f"filter.smooth: {name} has no members, so it takes true and no lag")
    if smooth:
        what, way_out = f"smoothing {problem.steps:,} steps", "shorten the run, or do not smooth"
        require_memory(problem.steps * chosen.memory_estimate() / 3, what, way_out)
    return smooth


def _filter(
    filtering: ModelPass,
    used: pd.DataFrame,
    checkpoint: ModelRestart | None,
    progress: Callable[[int, int], None],
) -> None:
    """The restart file stops short of the last observed step, which may get new observations."""
    steps = filtering.problem.steps

    def save_if_due() -> None:
        if checkpoint and filtering.problem.agreed(lambda: checkpoint.pace.due):
            checkpoint.save(filtering, used)
        progress(filtering.done, steps)

    filtering.advance(int(used["step"].max()), save_if_due)
    if checkpoint:
        checkpoint.save(filtering, used)
    filtering.advance(steps, lambda: progress(filtering.done, steps))


def _smoothed(filtering: ModelPass, smooth: bool | int) -> Records:
    problem, records = filtering.problem, Records(filtering.records.size)
    estimate = problem.run(slice(0, problem.steps), None, filtering.rejected, None, smooth)
    problem.require_whole(estimate)
    records.append(estimate.mean.numpy(), estimate.variance.numpy())
    return records
