"""The stages of one update, which all its processes go through together."""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from importlib.metadata import version
from pathlib import Path

import pandas as pd

from torchrrkf.assimilation.on_members import columns, plots
from torchrrkf.assimilation.on_members.analysis import moments
from torchrrkf.assimilation.on_members.catalogue import Catalogue
from torchrrkf.assimilation.on_members.destination import FIGURE, Destination
from torchrrkf.assimilation.on_members.ensemble import MemberFiles
from torchrrkf.assimilation.on_members.method import UpdateMethod
from torchrrkf.assimilation.on_members.observing import observe
from torchrrkf.assimilation.on_members.options import Options
from torchrrkf.assimilation.on_members.report import Report
from torchrrkf.assimilation.on_members.survey import Survey, check_contents
from torchrrkf.assimilation.on_members.tiles import summary
from torchrrkf.assimilation.on_members.tiles.assembly import assemble
from torchrrkf.assimilation.on_members.tiles.journal import Journal, discard
from torchrrkf.assimilation.on_members.tiles.plan import Tiling
from torchrrkf.assimilation.on_members.tiles.updating import update_tiles
from torchrrkf.io import TableFormat
from torchrrkf.io.observations.format import ObservationQuery
from torchrrkf.io.observations.reading import observation_table
from torchrrkf.io.restart import changed_inputs, digest
from torchrrkf.io.stores import opening
from torchrrkf.observations.table import place_roles
from torchrrkf.runtime.pages import return_freed_memory


class Job:
    """Making one reads and checks all the inputs, and writes nothing."""

    def __init__(
        self,
        ensemble: MemberFiles,
        observations: pd.DataFrame | Sequence[Path],
        form: TableFormat,
        grids: Sequence[Path],
        out: Path,
        options: Options,
    ) -> None:
        self.ensemble, self.processes, paths = ensemble, ensemble.processes, list(ensemble.held)
        self.stamps = self.processes.first(lambda: [opening.stamp(path) for path in paths])
        check_contents(ensemble.held, ensemble.axes)
        placing = [item for path in grids for item in opening.contents(path).values()]
        tables = [] if isinstance(observations, pd.DataFrame) else observations
        self.destination = Destination(out, paths, [*tables, *grids])
        catalogue = Catalogue(ensemble.held[paths[0]], placing, ensemble.axes, options)
        names = [item.name for item in catalogue.held.values() if len(item.sizes) > 1]
        levels = catalogue.level_names
        query = ObservationQuery(
            form=form, variables=names, variable=options.variable, levels=levels, timed=False
        )
        table = observation_table(observations, query)
        fields = catalogue.fields(place_roles(table.rows))
        largest = max(math.prod(f.shape) * f.variable.dtype.itemsize for f in fields.values())
        copies = sum(size for size, _ in self.stamps)
        self.destination.require_room(copies + len(ensemble) * largest)

        self.survey = survey = Survey(ensemble, catalogue, fields, options)
        self.table, self.batches, predicted = observe(table, survey, options)
        del table  # Its converted columns are copies.
        return_freed_memory()
        self.method = UpdateMethod(survey, self.table, options)
        self.analysis = self.method.analysis(predicted)
        self.plan = Tiling(
            [fields[name] for name in survey.chosen], len(ensemble), options.tile_size
        )

    def run(self, plot: bool) -> Report:
        ensemble, destination, plan = self.ensemble, self.destination, self.plan
        with self._journal() as journal:
            resumed = update_tiles(ensemble, plan, self.method, self.analysis, journal)
            del self.analysis  # The next is as large.
            new = assemble(ensemble, plan, journal)
            mean, spread = moments(
                columns.predict(ensemble, self.batches, len(self.table), "reading back", new.get)
            )
            table = self.table.assign(analysis=mean, analysis_spread=spread)
            fields = self.processes.first(lambda: self._finish(journal, new, table, plot))
        files = [destination.folder / name for name in destination.names.values()]
        figure = destination.folder / FIGURE if plot else None
        return Report(files, figure, table, fields, str(self.method), len(plan.tiles), resumed)

    def _made_from(self) -> dict[str, str]:
        """All that the results depend on, by the names that a note gives them."""
        plan, table, options = self.plan, self.table, self.method.options
        held = [own[field.name] for own in self.ensemble.held.values() for field in plan.fields]
        grids = [own for field in self.survey.fields.values() for own in field.geometry_values]
        placing = [own for field in self.survey.fields.values() for own in field.coordinates]
        columns = [*place_roles(table), "depth", "value", "error", "variable"]
        rows = pd.util.hash_pandas_object(table[[c for c in columns if c in table]], index=False)
        masked = any(field.surface.has_masks_or_faces for field in self.survey.fields.values())
        return {
            "the program": version("torchrrkf"),
            "the members": digest(
                self.survey.prints,
                self.stamps,
                [(item.path, item.sizes, item.dtype.str, item.attrs) for item in held],
            ),
            "the grid": digest(
                *{id(own): own for own in grids}.values(), [(v.path, v.attrs) for v in placing]
            ),
            "the observations": digest(rows.to_numpy()),
            **(
                {"what they read of the grid": digest(table["forecast"].to_numpy())}
                if masked
                else {}
            ),
        } | options.recorded(plan.size)

    @contextmanager
    def _journal(self) -> Iterator[Journal]:
        destination, processes, made_from = self.destination, self.processes, self._made_from()
        task = made_from | {"--out": str(destination.folder)}
        for other in processes.gather(task) if processes.count > 1 else ():
            if differing := changed_inputs(other, task):
                raise ValueError(
                    f"the processes share one update, but differ in {', '.join(differing)}. In "
                    "Python, shared=False lets each make its own"
                )

        def begin() -> Journal:
            destination.claim()
            return Journal.begin(destination.stage, made_from)

        journal = None
        try:
            journal = processes.first(begin)
            yield journal
        except BaseException:
            if journal and processes.rank == 0 and not journal.pause():
                discard(destination.stage)
            raise
        finally:
            destination.release()

    def _finish(
        self, journal: Journal, new: dict[Path, Path], table: pd.DataFrame, plot: bool
    ) -> pd.DataFrame:
        for path, stamp in zip(new, self.stamps, strict=True):
            if opening.stamp(path) != stamp:
                journal.forget()
                raise ValueError(f"{path} has changed during the update. Run that again")
        fields, liveliest = summary.summarize(self.plan, journal, self.method)
        with journal.writing():
            if plot:
                layers = [
                    summary.layer(self.survey.fields[name], liveliest[name], self.plan, journal)
                    for name in self.method.shown
                ]
                plots.draw(layers, table, journal.scratch / FIGURE)
            self.destination.publish(new, journal.scratch)
        discard(self.destination.stage)
        return fields
