"""Times the filters beside their peers, and prints Markdown tables."""

import argparse
import json
import sys
import time
import traceback
from pathlib import Path

import torch

from benchmarks import busy, fields, linear, methods, ocean, scale, speed, spread, update
from benchmarks.plots import draw

SECTIONS = {
    section.__name__: section
    for section in (
        speed.throughput,
        speed.variants,
        speed.single,
        speed.tracks,
        linear.linear,
        speed.training,
        methods.methods,
        ocean.ocean,
        fields.fields,
        scale.scale,
        scale.truncations,
        scale.noise,
        scale.localization,
        scale.moving,
        spread.spread,
        spread.spread_memory,
        busy.busy,
        update.update,
    )
}


def cell(value: object) -> str:
    if isinstance(value, float):
        return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"
    return f"{value:,}" if isinstance(value, int) else str(value)


def table(rows: list[speed.Row]) -> str:
    columns = list(dict.fromkeys(key for row in rows for key in row))
    lines = [
        columns,
        ["---"] * len(columns),
        *([cell(row.get(c, "")) for c in columns] for row in rows),
    ]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def report(name: str, device: str, out: Path) -> None:
    print(f"\n## {SECTIONS[name].__doc__}\n", flush=True)
    started = time.monotonic()
    rows = SECTIONS[name](device)
    print(f"{table(rows)}\n\n`{name}` took {time.monotonic() - started:.0f} s.", flush=True)
    (out / f"{name}.json").write_text(json.dumps(rows, indent=1))
    draw(name, rows, out / f"{name}.png")


def main() -> None:
    listing = "\n".join(f"  {name:14}{section.__doc__}" for name, section in SECTIONS.items())
    parser = argparse.ArgumentParser(
        "scripts/benchmark",
        description=__doc__,
        epilog=f"sections:\n{listing}",
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("sections", nargs="*", help="by default throughput; or all")
    parser.add_argument("--device", default="cpu", help="for torchrrkf, torch-kf and JAX")
    parser.add_argument(
        "--out", type=Path, default=Path("runs/benchmark"), help="for JSON and plots"
    )
    arguments = parser.parse_args()
    names = (
        list(SECTIONS) if arguments.sections == ["all"] else arguments.sections or ["throughput"]
    )
    if unknown := set(names) - set(SECTIONS):
        parser.error(f"no section {', '.join(sorted(unknown))}")
    if arguments.device.startswith("cuda") and not torch.cuda.is_available():
        parser.error("--device cuda: PyTorch finds no CUDA device")
    arguments.out.mkdir(parents=True, exist_ok=True)
    failed = []
    for name in names:
        try:
            report(name, arguments.device, arguments.out)
        except Exception:  # The other sections are still worth their minutes.
            traceback.print_exc()
            failed.append(name)
    if failed:
        sys.exit(f"these sections failed: {' '.join(failed)}")


if __name__ == "__main__":
    main()
