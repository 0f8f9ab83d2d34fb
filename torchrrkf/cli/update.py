"""`torchrrkf update`: arguments and messages."""

import argparse
from typing import Any

from torchrrkf.cli.inputs import Parser, add_table_options, expand, notes, table_format

_AS_GIVEN = (
    *("half_width", "vertical_half_width", "noise_std", "inflation", "reject", "variable"),
    *("grid", "land", "record", "member_axis", "tile_size", "seed"),
)


def _parser() -> argparse.ArgumentParser:
    parser = Parser(
        prog="torchrrkf update",
        usage="%(prog)s MEMBERS... --observations OBS --half-width KM --out DIR [options]",
        description="One LETKF analysis of an ensemble on disk, for your model to restart from.",
        epilog="After a kill, the same command resumes. Processes of torchrun or srun share it.",
        formatter_class=lambda prog: argparse.HelpFormatter(prog, max_help_position=30),
    )
    many: dict[str, Any] = {"nargs": "+", "action": "extend"}
    add = parser.add_argument
    add(
        "members",
        metavar="MEMBERS",
        nargs="+",
        help="a NetCDF file or Zarr store each, or one for all",
    )
    add(
        "--observations",
        metavar="OBS",
        action="append",
        required=True,
        help="lat, lon (or x, y), value; error, variable, depth",
    )
    add(
        "--half-width", type=float, metavar="KM", required=True, help="the taper ends at twice this"
    )
    add("--out", metavar="DIR", required=True, help="for the new members and update.png")
    add("--noise-std", type=float, metavar="X", help="the error of rows that state none")
    add("--variable", metavar="NAME", help="the field observed by rows that name none")
    add(
        "--vertical-half-width", type=float, metavar="X", help="in the levels' unit (default: none)"
    )
    add("--inflation", type=float, metavar="X", default=1.0, help="of the new spread (default: 1)")
    add("--transform", metavar="NAME", help="such as HalfGain, or module.name of your own")
    add("--seed", type=int, metavar="N", default=0, help="of the transform's draws (default: 0)")
    add("--reject", type=float, metavar="X", help="innovations over X std (default: keep all)")
    add("--bounds", metavar="NAME=LOW,HIGH", action="append", help="such as salt=0,none")
    add("--only", metavar="NAME", **many, help="fields to update (default: all that differ)")
    add("--skip", metavar="NAME", **many, help="fields to leave as they are")
    add("--no-plot", action="store_true", help="do not draw the figure")
    add("--tile-size", type=int, metavar="N", help="states in a tile (default: for 0.2 GB)")
    add("--quiet", action="store_true", help="do not show the progress")
    # Abbreviations that --seed and --transform would make ambiguous.
    add("--s", dest="skip", **many, help=argparse.SUPPRESS)
    add("--t", dest="tile_size", type=int, help=argparse.SUPPRESS)

    add = parser.add_argument_group("where the members leave it open").add_argument
    add("--record", type=int, metavar="N", help="which time to update; -1 is the last")
    add("--member-axis", metavar="NAME", help="the axis of members")
    add("--grid", metavar="FILE", help="a file or store with the coordinates")
    add("--land", type=float, metavar="X", help="a value that marks land, such as 0")
    add("--period", metavar="AXIS=LENGTH", action="append", help="where x or y wraps around")

    add_table_options(parser)
    return parser


def main(argv: list[str]) -> None:
    """Run the command. Bad input raises ValueError or OSError, and writes nothing."""
    arguments = _parser().parse_intermixed_args(argv)
    # Loaded here so that --help is quick.
    from torchrrkf.assimilation import update
    from torchrrkf.runtime.launching import is_first_process

    bounds = _pairs(arguments.bounds, "--bounds takes NAME=LOW,HIGH, such as salt=0,none", 2)
    period = _pairs(arguments.period, "--period takes AXIS=LENGTH, such as x=40", 1)
    with notes():
        report = update(
            expand(arguments.members, folders=True),
            expand(arguments.observations),
            arguments.out,
            bounds=bounds,
            period={axis: length or 0 for axis, (length,) in period.items()},
            only=[name for names in arguments.only or () for name in names.split(",")],
            skip=[name for names in arguments.skip or () for name in names.split(",")],
            table_format=table_format(arguments),
            transform=None if arguments.transform is None else _transform(arguments.transform),
            plot=not arguments.no_plot,
            progress=not arguments.quiet,
            **{name: getattr(arguments, name) for name in _AS_GIVEN},
        )
    if is_first_process():
        print(report)


def _transform(name: str) -> Any:
    """An `EnsembleTransform` from its name, or from that of a class or function that gives one."""
    from torch.nn import Module

    from torchrrkf.config import names
    from torchrrkf.steps import EnsembleTransform

    found = names.look_up(name, "--transform")
    other_class = isinstance(found, type) and not issubclass(found, EnsembleTransform)
    if callable(found) and not (other_class or isinstance(found, Module)):
        found = names.call(found, [], {}, f"--transform {name}")
    if not isinstance(found, EnsembleTransform):
        raise ValueError(
            f"--transform: {name} is no EnsembleTransform, such as HalfGain or Perturbed, nor a "
            "function that gives one"
        )
    return found


def _pairs(given: list[str] | None, usage: str, count: int) -> dict[str, list[float | None]]:
    found = {}
    for pair in given or ():
        name, _, text = pair.partition("=")
        try:
            found[name] = [None if x.lower() in ("", "none") else float(x) for x in text.split(",")]
        except ValueError:
            found[name] = []
        if len(found[name]) != count:
            raise ValueError(f"{usage}, not {pair!r}")
    return found
