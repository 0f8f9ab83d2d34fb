"""What an update did."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from torchrrkf.observations.quality import Status, describe_counts


@dataclass(frozen=True)
class Report:
    """What `update` did. Printed, it is the command's summary.

    Attributes:
        files: The new members, in the order of the old.
        figure: Its path, if one was drawn.
        observations: A row for each observation: its place, `variable`, `value` and `error`; the
            members' mean and standard deviation there as `forecast`, `forecast_spread`, `analysis`
            and `analysis_spread`; and its `status`, "used" or why it was left out. The user's other
            columns are kept, and so is a place as it was given, if it was put on the model's axes.
        fields: A row for each updated field: its `coordinates`, its `cells` off land, how many were
            `reached`, and over those the RMS `change` of the mean, and the spread `before` and
            `after`; how many values were `bounded`, and `clipped` to what the file can hold.
        method: The members and the settings, in words.
        tiles: How many tiles the fields were cut into.
        resumed: How many of them an earlier run had finished.
    """

    files: list[Path]
    figure: Path | None
    observations: pd.DataFrame
    fields: pd.DataFrame
    method: str
    tiles: int
    resumed: int

    @property
    def left_out(self) -> dict[str, int]:
        """How many observations were not used, by reason."""
        counts = self.observations["status"].value_counts().to_dict()
        return {status: count for status, count in counts.items() if status != Status.USED}

    @property
    def innovations(self) -> pd.DataFrame:
        """For each variable, the statistics of the used observations less the members' mean."""
        rows, used = {}, self.observations[self.observations["status"] == Status.USED]
        for name, own in used.groupby("variable", sort=False):
            before, after = own["value"] - own["forecast"], own["value"] - own["analysis"]
            rows[name] = {
                "count": len(own),
                "mean before": before.mean(),
                "mean after": after.mean(),
                "RMS before": _rms(before),
                "RMS after": _rms(after),
                "expected RMS before": _rms(np.hypot(own["forecast_spread"], own["error"])),
            }
        return pd.DataFrame.from_dict(rows, orient="index")

    def __str__(self) -> str:
        total, lost = len(self.observations), self.left_out
        lines = [
            ("analysis", self.method),
            ("observations", f"{total - sum(lost.values()):,} of {total:,} used"),
            ("left out", f"{sum(lost.values()):,}: {describe_counts(lost)}" if lost else "none"),
        ]
        lines += [
            (
                "innovations",
                f"{name} ({own['count']:,.0f}): RMS {own['RMS before']:.3g} before (expected "
                f"{own['expected RMS before']:.3g}), {own['RMS after']:.3g} after; mean "
                f"{own['mean before']:.2g} before, {own['mean after']:.2g} after",
            )
            for name, own in self.innovations.iterrows()
        ]
        for name, own in self.fields.iterrows():
            text = f"{name} ({own.coordinates}): {own.reached:,} of {own.cells:,} cells"
            if own.reached:
                text += f", RMS change {own.change:.3g}, spread {own.before:.3g} to {own.after:.3g}"
            lines.append(
                ("updated", text + f", {own.bounded:,} values bounded" * bool(own.bounded))
            )
        shown = self.files if len(self.files) < 3 else [self.files[0], "...", self.files[-1]]
        lines.append(("wrote", ", ".join(str(path) for path in [*shown, self.figure] if path)))
        topics = [topic for topic, _ in lines]
        return "\n".join(
            f"{topic if topics.index(topic) == number else '':13} {text}"
            for number, (topic, text) in enumerate(lines)
        )


def _rms(values: pd.Series) -> float:
    return float(np.sqrt(np.mean(np.square(values))))
