"""Run the experiments of the five papers, print their tables and draw their figures."""

import argparse
import importlib
import sys
import time
from pathlib import Path

PAPERS = ("chandrasekar", "gillijns", "barrero", "ocran", "farrell")


def main() -> None:
    parser = argparse.ArgumentParser("scripts/reproduce", description=__doc__)
    parser.add_argument(
        "papers",
        nargs="*",
        metavar="PAPER",
        help=f"by first author, or by number in this list: {', '.join(PAPERS)} (default: all)",
    )
    parser.add_argument(
        "--out",
        type=Path,
        default=Path("runs/papers"),
        help="where to write; twin runs found there are resumed (default: %(default)s)",
    )
    parser.add_argument("--skip-mhd", action="store_true", help="leave out the two long MHD runs")
    options = parser.parse_args()
    by_number = {str(number): name for number, name in enumerate(PAPERS, 1)}
    names = [by_number.get(name, name.lower()) for name in options.papers] or list(PAPERS)
    if unknown := [name for name in names if name not in PAPERS]:
        parser.error(f"unknown paper {unknown[0]!r}: choose from {', '.join(PAPERS)}, or 1 to 5")

    # Imported late, so that --help is quick.
    from papers.report import Report

    for name in names:
        started = time.perf_counter()
        paper = importlib.import_module(f"papers.{name}")
        try:
            report = Report(options.out / name, str(paper.__doc__), options.skip_mhd)
            paper.reproduce(report)
        except (OSError, ValueError) as error:
            sys.exit(f"scripts/reproduce: {error}")
        except KeyboardInterrupt:
            sys.exit("Stopped. The same command goes on from here.")
        print(f"Wrote {report.folder} in {time.perf_counter() - started:.0f} s.\n")


if __name__ == "__main__":
    main()
