"""From a finished pass to an `Analysis`."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from torchrrkf.assimilation.analysis import Analysis
from torchrrkf.assimilation.bounds import ValidRange
from torchrrkf.assimilation.dataset import AnalysedField, fields_dataset
from torchrrkf.assimilation.innovations import InnovationStatistics
from torchrrkf.assimilation.screening import count_observations
from torchrrkf.assimilation.summary import describe_innovations, describe_period
from torchrrkf.assimilation.with_model.filtering import ModelPass
from torchrrkf.assimilation.with_model.records import Records, stored_field
from torchrrkf.assimilation.with_model.space import Space
from torchrrkf.assimilation.with_model.withholding import scores, withheld_errors
from torchrrkf.io.names import listed
from torchrrkf.observations.quality import SUSPECT, QualityControl, Status, describe_counts
from torchrrkf.observations.released import as_released
from torchrrkf.warnings import QualityControlWarning, warn

_BYTES_IN_MEMORY = 2**25
_DIVERGED = 3.0  # standard deviations


@dataclass(frozen=True)
class Result:
    """The `filtering` of the `observations`, with the `bounds` of each field of the `space`."""

    filtering: ModelPass
    observations: pd.DataFrame
    space: Space
    bounds: list[ValidRange]

    def analysis(
        self, records: Records, method: str, quality: QualityControl, screened: pd.DataFrame
    ) -> Analysis:
        """With the estimates in `records`, and what `screen` gave for this run's table."""
        filtering, space, clock = self.filtering, self.space, self.filtering.problem.clock
        steps, used = self.observations["step"].to_numpy(), ~filtering.rejected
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
        counts = self._conclude(quality, screened)
        released = as_released(counts, "model")
        dataset.attrs |= {"method": method, "observations": describe_counts(released)}
        summary = {"model": f"{space}; steps of {clock}", "observations": describe_counts(counts)}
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
        observed, table = self._observed(used), quality.outcome()
        return Analysis(dataset, released, innovations.normalized, observed, summary, table)

    def add_scores(
        self, analysis: Analysis, withheld: np.ndarray, sites: int, smooth: bool | int
    ) -> None:
        """Score a second analysis on the `withheld` observations, which are of so many `sites`."""
        mean, variance, free = withheld_errors(self.filtering, withheld, smooth)
        analysis.dataset.attrs["withheld_sites"], lines = sites, {}
        for number, (name, bounds) in enumerate(zip(self.space.names, self.bounds, strict=True)):
            own = self._own(number) & withheld & ~self.filtering.rejected
            if own.any():
                near, far = (bounds.clip(values[own]) for values in (mean, free))
                found = scores(self.observations[own], near, variance[own], far)
                prefix = f"{name}_" * (len(self.bounds) > 1)
                analysis.dataset.attrs |= {prefix + key: value for key, value in found.items()}
                lines[number] = (
                    f"RMSE {found['withheld_rmse']:.3g} (the model alone "
                    f"{found['withheld_free_rmse']:.3g}), the 90% interval covers "
                    f"{found['withheld_coverage']:.0%}"
                )
        analysis.summary["withheld"] = f"{sites} sites: {self._by_variable(lines)}"

    def _conclude(self, quality: QualityControl, screened: pd.DataFrame) -> dict[str, int]:
        """Adds the filter's verdicts, and gives the counts, which include an earlier run's."""
        rejected = self.filtering.rejected
        analysed: dict[str, int] = {Status.OUTLIER: rejected.sum(), Status.USED: (~rejected).sum()}
        counts = count_observations(quality.counts, len(rejected) - len(screened), analysed)
        if rejected.any():
            own, outliers = map(pd.MultiIndex.from_frame, (screened, self.observations[rejected]))
            quality.leave_out(Status.OUTLIER, screened.index[own.isin(outliers)])
        return counts

    def _own(self, number: int) -> np.ndarray:
        return (self.observations["variable"] == self.space.names[number]).to_numpy()

    def _by_variable(self, lines: dict[int, str]) -> str:
        names = [f"{name}: " * (len(self.bounds) > 1) for name in self.space.names]
        return "\n".join(names[number] + line for number, line in lines.items())

    def _observed(self, used: np.ndarray) -> np.ndarray:
        """Whether each cell is the nearest to some observation."""
        geometry = self.space.grid.geometry
        places = self.observations[list(self.space.axes)][used].drop_duplicates().to_numpy()
        cells, weights = geometry.locate(places)
        nearest = cells[np.arange(len(cells)), weights.argmax(1)]
        return np.isin(np.arange(np.prod(geometry.shape)), nearest)

    def _warn_of(self, innovations: InnovationStatistics) -> None:
        """A filter that has lost its way, or a site in other units, still gives finite numbers."""
        used = self.observations[innovations.used].assign(size=abs(innovations.normalized))
        by_site = used.groupby("station")["size"].agg(["median", "size"]).drop("", errors="ignore")
        far = by_site[(by_site["median"] > SUSPECT) & (by_site["size"] >= 3)]
        far = far.sort_values("median", ascending=False)
        if len(far):
            warn(
                f"most observations of {listed(far.index.tolist())} lie over {SUSPECT:g} standard "
                "deviations from their forecasts. Are they in the model's units? They are used "
                f"all the same; --reject {SUSPECT:g} leaves out such observations.",
                QualityControlWarning,
            )
        if (
            size := np.mean((innovations.value / innovations.expected_std) ** 2) ** 0.5
        ) > _DIVERGED:
            warn(
                f"the innovations are {size:.3g} times as large as the filter expected. Unless a "
                "few outliers cause that, its standard deviations are too small: check the units, "
                "or raise process_noise, the observations' error or the inflation.",
                QualityControlWarning,
            )
