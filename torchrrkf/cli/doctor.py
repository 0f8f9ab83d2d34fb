"""`torchrrkf doctor`: its arguments and its report."""

import argparse
import math
import shutil
import textwrap
import warnings

import torch

from torchrrkf.doctor.cases import CASES
from torchrrkf.doctor.installation import describe
from torchrrkf.doctor.trials import TOLERANCES, Verdict, verdicts
from torchrrkf.runtime.resources import usable_device

_ROW = "{:<20}{:>10}{:>10}{:>10}{:>10}  {}"


def main(argv: list[str]) -> None:
    options = _parser().parse_args(argv)
    device = usable_device(options.device)
    for topic, text in describe(device):
        _say(text, f"{topic:<11}")
    print()
    _say(
        f"The fast path on {device}{', compiled,' * options.compile} against plain PyTorch in "
        "float64 on the CPU. Differences are relative, and may reach "
        f"{TOLERANCES[torch.float64]:.0e} in float64 and {TOLERANCES[torch.float32]:.0e} in "
        "float32. The runs are small, so their times say little about large ones."
    )
    print("\n" + _ROW.format("", "plain, ms", "fast, ms", "float64", "float32", "").rstrip())
    found = []
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "torchrrkf('s C| runs without)|CXX=")  # said above
        for verdict in verdicts(device, ["ETKF"] if options.compile else [*CASES], options.compile):
            found.append(verdict)
            _print_row(verdict)
    print()
    if wrong := [verdict.name for verdict in found if not verdict.agrees]:
        way_out = "Set TORCHRRKF_NATIVE=0" if device.type == "cpu" else "Use the CPU"
        way_out = "Do without compile()" if options.compile else way_out
        _say(
            f"{len(wrong)} of {len(found)} checks FAILED: {'; '.join(wrong)}. Do not trust the "
            f"fast path here. {way_out}, and report this output."
        )
        raise SystemExit(1)
    print(f"All {len(found)} checks agree." if len(found) > 1 else "The check agrees.")


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        "torchrrkf doctor",
        description="Say what this installation will use, check its fast path against the plain "
        "one, and time both. The exit status is 1 if they disagree. The first run builds the C++ "
        "kernels, in some seconds each.",
        allow_abbrev=False,
    )
    parser.add_argument("--device", default="cpu", help="cpu (the default), cuda, cuda:N or mps")
    parser.add_argument("--compile", action="store_true", help="check a compiled filter instead")
    return parser


def _say(text: str, lead: str = "") -> None:
    width = max(60, shutil.get_terminal_size((100, 24)).columns)
    lines = textwrap.wrap(text, width - len(lead), break_long_words=False, break_on_hyphens=False)
    print(lead + f"\n{' ' * len(lead)}".join(lines), flush=True)


def _print_row(verdict: Verdict) -> None:
    times = [
        "-" if math.isnan(seconds) else f"{1000 * seconds:.1f}"
        for seconds in (verdict.plain_seconds, verdict.fast_seconds)
    ]
    errors = [f"{verdict.errors[d]:.0e}" if d in verdict.errors else "-" for d in TOLERANCES]
    print(_ROW.format(verdict.name, *times, *errors, "ok" if verdict.agrees else "FAILED"))
    if verdict.failure:
        _say(verdict.failure[:500], "    ")
