"""Pictures of the sections that have one."""

from pathlib import Path

from matplotlib.figure import Figure

from benchmarks.speed import Row


def draw(section: str, rows: list[Row], path: Path) -> None:
    if section == "throughput":
        figure = Figure((7.5, 0.24 * len(rows) + 0.8), layout="constrained")
        axes = figure.subplots()
        own = [row["library"] == "torchrrkf" for row in rows]
        labels = [
            f"{r['filter']}: {r['library']}" if o else r["library"]
            for r, o in zip(rows, own, strict=True)
        ]
        colours = ["#d1495b" if flag else "#9aa5b1" for flag in own]
        bars = axes.barh(
            range(len(rows)),
            [row["µs"] for row in rows],
            color=colours,
            tick_label=labels,
            log=True,
        )
        axes.bar_label(
            bars,
            [f" {r['times slower']:.1f}×" if "times slower" in r else "" for r in rows],
            size=8,
        )
        axes.set(
            xlabel="µs per experiment and cycle (shorter is faster)",
            xlim=(1, 4 * axes.get_xlim()[1]),
        )
        axes.set_ylim(len(rows) - 0.4, -0.6)
    elif section == "truncations":
        figure = Figure((5.5, 3.2), layout="constrained")
        axes = figure.subplots()
        for name in list(rows[0])[1:]:
            axes.semilogx(
                [row["sensors"] for row in rows], [row[name] for row in rows], "o-", label=name
            )
        axes.set(xlabel="sensors", ylabel="seconds per cycle", ylim=(0, None))
        axes.legend(ncols=2)
    else:
        return
    axes.spines[["top", "right"]].set_visible(False)
    figure.savefig(path, dpi=110)
