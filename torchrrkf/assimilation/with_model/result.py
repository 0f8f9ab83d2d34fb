"""From a finished pass to an `Analysis`."""

from collections import Counter
from dataclasses import dataclass

import numpy as np
import pandas as pd

from torchrrkf.assimilation.analysis import Analysis
from torchrrkf.assimilation.bounds import ValidRange
from torchrrkf.assimilation.dataset import AnalysedField, fields_dataset
from torchrrkf.assimilation.innovations import InnovationStatistics
from torchrrkf.assimilation.summary import describe_fates, describe_innovations, describe_period
from torchrrkf.assimilation.with_model.filtering import ModelPass
from torchrrkf.assimilation.with_model.records import Records, stored_field
from torchrrkf.assimilation.with_model.space import Space
from torchrrkf.assimilation.with_model.withholding import scores, withheld_errors
from torchrrkf.io.names import listed
from torchrrkf.warnings import QualityControlWarning, warn

_BYTES_IN_MEMORY = 2**25
_FAR, _DIVERGED = 5.0, 3.0  # standard deviations


@dataclass(frozen=True)
class Result:
    """The `filtering` of the `readings`, with the `bounds` of each field of the `space`."""

    filtering: ModelPass
    readings: pd.DataFrame
    space: Space
    bounds: list[ValidRange]

    def analysis(self, records: Records, method: str, counts: Counter[str]) -> Analysis:
        """With the estimates in `records`, and the `counts` of readings that were left out."""
        filtering, space, clock = self.filtering, self.space, self.filtering.problem.clock
        steps, used = self.readings["step"].to_numpy(), ~filtering.rejected
        innovations = InnovationStatistics(
            steps, filtering.innovation, filtering.expected_std, used
        )
        fields = [
            AnalysedField(
                layout.assign_attrs(bounds.attributes()),
                stored_field(records, space, number, bounds),
                stored_field(records, space, number, None),
                innovations[self._own(number)],
            )
            for number, (layout, bounds) in enumerate(
                zip(space.layouts(), self.bounds, strict=True)
            )
        ]
        dataset = fields_dataset(fields, clock, "time", np.arange(records.count), innovations)
        if dataset.nbytes <= _BYTES_IN_MEMORY:
            dataset.load()
        fates = {**+(counts + Counter({"rejected as outliers": int((~used).sum())}))}
        fates["used"] = int(used.sum())
        dataset.attrs |= {"method": method, "observations": describe_fates(fates)}
        summary = {"model": f"{space}; steps of {clock}", "observations": describe_fates(fates)}
        summary["innovations"] = self._by_variable(
            {n: describe_innovations(f.innovations) for n, f in enumerate(fields) if f.innovations}
        )
        forecast = records.count - 1 - int(steps.max())
        summary["analysis"] = describe_period(dataset.attrs, records.count, forecast)
        if any(self.bounds):
            summary["bounds"] = self._by_variable(
                {n: str(b) for n, b in enumerate(self.bounds) if b}
            )
        self._warn_of(innovations)
        return Analysis(dataset, fates, innovations.normalized, self._observed(used), summary)

    def add_scores(
        self, analysis: Analysis, withheld: np.ndarray, sites: int, smooth: bool | int
    ) -> None:
        """Score a second analysis on the `withheld` readings, which are of so many `sites`."""
        mean, variance, free = withheld_errors(self.filtering, withheld, smooth)
        analysis.dataset.attrs["withheld_sites"], lines = sites, {}
        for number, (name, bounds) in enumerate(zip(self.space.names, self.bounds, strict=True)):
            own = self._own(number) & withheld & ~self.filtering.rejected
            if own.any():
                near, far = (bounds.clip(values[own]) for values in (mean, free))
                found = scores(self.readings[own], near, variance[own], far)
                prefix = f"{name}_" * (len(self.bounds) > 1)
                analysis.dataset.attrs |= {prefix + key: value for key, value in found.items()}
                lines[number] = (
                    f"RMSE {found['withheld_rmse']:.3g} (the model alone "
                    f"{found['withheld_free_rmse']:.3g}), the 90% interval covers "
                    f"{found['withheld_coverage']:.0%}"
                )
        analysis.summary["withheld"] = f"{sites} sites: {self._by_variable(lines)}"

    def _own(self, number: int) -> np.ndarray:
        return (self.readings["variable"] == self.space.names[number]).to_numpy()

    def _by_variable(self, lines: dict[int, str]) -> str:
        names = [f"{name}: " * (len(self.bounds) > 1) for name in self.space.names]
        return "\n".join(names[number] + line for number, line in lines.items())

    def _observed(self, used: np.ndarray) -> np.ndarray:
        """Whether each cell is the nearest to some reading."""
        geometry = self.space.grid.geometry
        places = self.readings[list(self.space.axes)][used].drop_duplicates().to_numpy()
        cells, weights = geometry.locate(places)
        nearest = cells[np.arange(len(cells)), weights.argmax(1)]
        return np.isin(np.arange(np.prod(geometry.shape)), nearest)

    def _warn_of(self, innovations: InnovationStatistics) -> None:
        """A filter that has lost its way, or a site in other units, still gives finite numbers."""
        used = self.readings[innovations.used].assign(size=abs(innovations.normalized))
        by_site = used.groupby("station")["size"].agg(["median", "size"]).drop("", errors="ignore")
        far = by_site[(by_site["median"] > _FAR) & (by_site["size"] >= 3)]
        far = far.sort_values("median", ascending=False)
        if len(far):
            warn(
                f"most readings of {listed(far.index.tolist())} lie over {_FAR:g} standard "
                "deviations from their forecasts. Are they in the model's units? They are used "
                f"all the same; --reject {_FAR:g} leaves out such readings.",
                QualityControlWarning,
            )
        if (
            size := np.mean((innovations.value / innovations.expected_std) ** 2) ** 0.5
        ) > _DIVERGED:
            warn(
                f"the innovations are {size:.3g} times as large as the filter expected. Unless a "
                "few outliers cause that, its standard deviations are too small: check the units, "
                "or raise process_noise, the readings' error or the inflation.",
                QualityControlWarning,
            )
