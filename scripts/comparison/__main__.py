"""Runs the checkout beside an earlier commit, with the same Python, and prints Markdown tables."""

import argparse
import sys
from pathlib import Path

from benchmarks.__main__ import table
from benchmarks.ours import STANDARD
from benchmarks.releases import CHECKOUT, NoPackage, beside
from benchmarks.scale import LARGE

from comparison.cases import CASES
from comparison.commands import commands
from comparison.timing import scale, speed

LAST_RELEASE = "5388b5b"
DATA = CHECKOUT.parent / "shared" / "data" / "pacific_sst"
TIMINGS = {section.__name__: section for section in (speed, scale)}
FILTERS = {"speed": [*STANDARD, "KF"], "scale": list(LARGE)}


def count(text: str) -> int:
    if int(text) < 1:
        raise argparse.ArgumentTypeError("must be at least 1")
    return int(text)


def make_parser() -> argparse.ArgumentParser:
    cases, timings = (
        "\n".join(f"  {name:15}{part.__doc__}" for name, part in parts.items())
        for parts in (CASES, TIMINGS)
    )
    parser = argparse.ArgumentParser(
        "scripts/against_release",
        usage="%(prog)s [NAME ...] [options]",
        description=f"{__doc__}\nTimes want a quiet machine. "
        "A ratio above 1 means that the checkout takes more.",
        epilog=f"whole commands, which run by default:\n{cases}\n\n"
        f"filters alone, for five minutes each:\n{timings}",
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    add = parser.add_argument
    add("names", nargs="*", metavar="NAME", help="what to run, from the lists below")
    add("--commit", default=LAST_RELEASE, help="the other side (the last release, %(default)s)")
    add("--rounds", type=count, metavar="N", help="runs of each side (2; in speed, 5)")
    add("--data", type=Path, default=DATA, metavar="DIR", help="(../shared/data/pacific_sst)")
    add("--filters", nargs="+", metavar="NAME", help="in speed and scale, time only these")
    add("--batch", type=count, default=256, metavar="N", help="experiments in speed (256)")
    add("--size", type=count, default=10**6, metavar="N", help="states in scale (a million)")
    add("--eager", action="store_true", help="leave the compiled runs out of speed")
    return parser


def main() -> None:
    parser = make_parser()
    options = parser.parse_intermixed_args()
    names = list(dict.fromkeys(options.names or CASES))
    if unknown := set(names) - {*CASES, *TIMINGS}:
        parser.error(f"no {', '.join(sorted(unknown))}: choose from {', '.join(CASES | TIMINGS)}")
    options.cases = [name for name in names if name in CASES]
    sections = [commands] * bool(options.cases) + [TIMINGS[n] for n in names if n in TIMINGS]
    known = [filt for name in names for filt in FILTERS.get(name, ())]
    if unknown := set(options.filters or ()) - set(known):
        choices = ", ".join(dict.fromkeys(known)) or "none"
        parser.error(f"no filter {', '.join(sorted(unknown))}: these sections time {choices}")
    failed = []
    try:
        with beside(options.commit) as trees:
            for section in sections:
                print(f"\n## {section.__doc__}\n", flush=True)
                if rows := section(trees, options):
                    print(table(rows), flush=True)
                failed += [row["case"] for row in rows if "failed" in row]
    except NoPackage as error:
        parser.error(str(error))
    if failed:
        sys.exit(f"these ended with an error, which is shown above: {', '.join(failed)}")


if __name__ == "__main__":
    main()
