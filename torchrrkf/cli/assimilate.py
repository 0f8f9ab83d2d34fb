"""`torchrrkf assimilate`: arguments and messages."""

from __future__ import annotations

import argparse
import warnings
from collections.abc import Callable
from dataclasses import fields
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from torchrrkf.cli.inputs import (
    Parser,
    add_table_options,
    expand,
    note,
    notes,
    table_format,
)
from torchrrkf.cli.overrides import split_overrides
from torchrrkf.runtime.launching import is_first_process

if TYPE_CHECKING:
    import pandas as pd

    from torchrrkf.assimilation import Analysis
    from torchrrkf.assimilation.outputs import Outputs

# Those that are not options too.
_CONFIG_KEYS = ["dtype", "define", "grid", "states", "units", "clock", "system", "inputs", "filter"]
_CONFIG_KEYS += ["dynamics", "process_noise", "observation_noise", "prior"]


def _parser() -> argparse.ArgumentParser:
    parser = Parser(
        prog="torchrrkf assimilate",
        usage="%(prog)s OBS (--history FILE | --config MODEL.yaml) [options]",
        description="Estimate a field and its uncertainty from observations, with a model learned "
        "from its history, or with your own. Each input is a table, NetCDF or Zarr. A config is "
        "code: run only those that you trust.",
        epilog="With --config, --KEY VALUE sets any key of the config by its dotted path: "
        "--filter.members 40, --clock.end 2024-06-30.",
    )
    add = parser.add_argument
    add("observations", metavar="OBS", nargs="+", help="the observations, in one file or several")
    add("--history", metavar="FILE", nargs="+", action="extend", help="past fields")
    add("--config", metavar="FILE", help="your own model: its grid, clock, system and filter")
    add("--variable", metavar="NAME", help="which variable, if a file holds several")
    add("--stations", metavar="FILE", help="a table of station, lat and lon")
    add("--out", metavar="FILE", default="analysis.nc", help=".nc or .csv (default: analysis.nc)")
    add("--resume", action="store_true", help="go on after a kill, or add new observations")
    add("--no-plot", action="store_true", help="do not draw the figure beside the output")

    add = parser.add_argument_group("the analysis").add_argument
    add("--rank", type=int, metavar="N", help="N principal components, and no small scales")
    add("--noise-std", type=float, metavar="X", help="an observation's error (default: estimated)")
    add("--smooth", action="store_true", help="use later observations too, at every step")
    add("--forecast", type=int, metavar="N", default=0, help="steps past the last observation")
    add("--reject", type=float, metavar="X", help="reject innovations over X standard deviations")
    add("--withhold", type=float, metavar="X", help="also score on this fraction of the sites")
    add("--seed", type=int, metavar="N", default=0, help="picks the withheld sites")
    add("--step", metavar="LENGTH", help="such as 6h, 1d or 1mo (default: the history's)")
    add("--start", metavar="DATE", help="use no observation before this date's step")
    add("--end", metavar="DATE", help="use no observation after this date's step")
    add("--bounds", nargs="+", metavar="X", help="LOW HIGH, as in 0 none (default: the history's)")
    add("--keep-far", action="store_true", help="also use values that are far from the history")
    add("--drop-far", action="store_true", help="leave out a site that is far from it as a whole")

    add_table_options(parser)
    return parser


def main(argv: list[str]) -> None:
    """Run the command. Bad input raises ValueError or OSError, and overwrites nothing."""
    others, overrides = split_overrides(argv, _CONFIG_KEYS)
    parser = _parser()
    arguments = parser.parse_args(others)
    if bool(arguments.history) == bool(arguments.config):
        parser.error("give either --history FILE, to learn a model, or --config MODEL.yaml")
    if overrides and not arguments.config:
        parser.error(f"--{next(iter(overrides))} goes with --config")
    if is_first_process():
        with notes():
            _run(arguments, overrides)
    elif arguments.config:  # The first process speaks for all, and alone learns from a history.
        with warnings.catch_warnings(action="ignore"):
            _run(arguments, overrides)


def _run(arguments: argparse.Namespace, overrides: dict[str, Any]) -> None:
    # Loaded here so that --help is quick.
    from torchrrkf.assimilation import Settings
    from torchrrkf.assimilation.outputs import Outputs
    from torchrrkf.assimilation.saving import team_for
    from torchrrkf.assimilation.with_model.description import ModelConfig
    from torchrrkf.io import read_stations
    from torchrrkf.runtime.posix.locks import locked

    settings = Settings(**{item.name: getattr(arguments, item.name) for item in fields(Settings)})
    observed, sources = (
        expand(arguments.observations),
        expand(arguments.history or [arguments.config]),
    )
    if arguments.config:
        sources += ModelConfig.load(arguments.config, overrides).files()
    listed = expand([arguments.stations] if arguments.stations else [])
    outputs = Outputs.beside(Path(arguments.out), observed + sources + listed)
    stations = read_stations(listed[0], table_format(arguments)) if listed else None
    team = team_for(outputs.restart) if arguments.config else None
    with locked(outputs.restart, team, pass_on=True):
        if arguments.config:
            work = _with_model(arguments, overrides, observed, outputs)
        else:
            work = _from_history(arguments, observed, sources, stations, outputs)
        _analyse(partial(work, settings, stations=stations), arguments, outputs)


def _analyse(
    work: Callable[..., Analysis], arguments: argparse.Namespace, outputs: Outputs
) -> None:
    from rich.console import Console
    from rich.progress import Progress

    resume = arguments.resume and outputs.restart.exists()
    if arguments.resume and not resume and is_first_process():
        note(f"there is no {outputs.restart} to resume from; starting from the beginning")
    console = Console(stderr=True, quiet=not is_first_process())
    with Progress(console=console, transient=True, disable=not console.is_terminal) as bar:
        task = bar.add_task("Setting up" if arguments.config else "Fitting the history", total=None)
        analysis = work(
            restart=outputs.restart,
            resume=resume,
            progress=lambda done, steps: bar.update(
                task, description="Assimilating", completed=done, total=steps
            ),
        )
    if not is_first_process():
        return
    analysis.save(outputs.analysis)
    written = [outputs.analysis, outputs.restart]
    written += [Path(f"{outputs.restart}.records")] * bool(arguments.config)
    if not arguments.no_plot:
        analysis.plot(outputs.figure)
        written.insert(1, outputs.figure)
    for topic, text in (analysis.summary | {"wrote": ", ".join(map(str, written))}).items():
        print(f"{topic:13}", text.replace("\n", "\n" + 14 * " "))


def _from_history(
    arguments: argparse.Namespace,
    observed: list[Path],
    past: list[Path],
    stations: pd.DataFrame | None,
    outputs: Outputs,
) -> Callable[..., Analysis]:
    from torchrrkf.assimilation import assimilate
    from torchrrkf.assimilation.clock import Clock
    from torchrrkf.io.sources import read_with_history

    form, listed = table_format(arguments), () if stations is None else stations.index
    observations, history = read_with_history(
        observed,
        past,
        form,
        arguments.variable,
        listed,
        lambda times: Clock.of(times, arguments.step).dating,
    )
    outputs.refuse_other_data()
    if arguments.resume and not outputs.restart.exists():
        outputs.refuse_to_shorten(observations, history, arguments.step)
    return partial(assimilate, observations, history, table_format=form)


def _with_model(
    arguments: argparse.Namespace, overrides: dict[str, Any], observed: list[Path], outputs: Outputs
) -> Callable[..., Analysis]:
    from torchrrkf.assimilation import assimilate_model

    outputs.refuse_other_data()
    if arguments.resume and not outputs.restart.exists():
        outputs.refuse_to_start_over()
    reading = {"table_format": table_format(arguments), "variable": arguments.variable}
    given = (observed, arguments.config)
    return partial(assimilate_model, *given, overrides=overrides, distribute=True, **reading)
