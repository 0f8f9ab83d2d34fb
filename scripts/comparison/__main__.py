"""Runs the checkout beside an earlier commit, with the same Python, and prints Markdown tables."""

import argparse
from pathlib import Path

from benchmarks.__main__ import table
from benchmarks.ours import STANDARD
from benchmarks.releases import RELEASE, NoPackage, beside
from benchmarks.scale import LARGE

from comparison.results import numbers
from comparison.timing import scale, speed

SECTIONS = {section.__name__: section for section in (numbers, speed, scale)}
FILTERS = {"speed": [*STANDARD, "KF"], "scale": list(LARGE)}


def count(text: str) -> int:
    if int(text) < 1:
        raise argparse.ArgumentTypeError("must be at least 1")
    return int(text)


def make_parser() -> argparse.ArgumentParser:
    listing = "\n".join(f"  {name:9}{section.__doc__}" for name, section in SECTIONS.items())
    parser = argparse.ArgumentParser(
        "scripts/against_release",
        usage="%(prog)s [COMMIT] [numbers] [speed] [scale] [options]",
        description=__doc__,
        epilog=f"sections (speed and scale want a quiet machine, for five minutes):\n{listing}",
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    add = parser.add_argument
    add("words", nargs="*", metavar="COMMIT, SECTION", help=f"by default {RELEASE} and numbers")
    add("--data", type=Path, metavar="DIR", help="with observations.csv and history.nc")
    add("--filters", nargs="+", metavar="NAME", help="time only these")
    add("--rounds", type=count, metavar="N", help="timings of each side (speed 5, scale 2)")
    add("--batch", type=count, default=256, metavar="N", help="experiments in speed (256)")
    add("--size", type=count, default=10**6, metavar="N", help="states in scale (a million)")
    add("--eager", action="store_true", help="leave the compiled runs out of speed")
    return parser


def main() -> None:
    parser = make_parser()
    options = parser.parse_intermixed_args()
    names = [word for word in options.words if word in SECTIONS] or ["numbers"]
    commit, *others = [word for word in options.words if word not in SECTIONS] or [RELEASE]
    if others:
        parser.error(f"give one commit, and sections among {', '.join(SECTIONS)}")
    known = [filt for name in names for filt in FILTERS.get(name, ())]
    if unknown := set(options.filters or ()) - set(known):
        choices = ", ".join(dict.fromkeys(known)) or "none"
        parser.error(f"no filter {', '.join(sorted(unknown))}: these sections time {choices}")
    try:
        with beside(commit) as trees:
            for name in names:
                print(f"\n## {SECTIONS[name].__doc__}\n", flush=True)
                print(table(SECTIONS[name](trees, options)), flush=True)
    except NoPackage as error:
        parser.error(f"{commit} is no section, and {error}")


if __name__ == "__main__":
    main()
