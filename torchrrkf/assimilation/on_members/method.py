"""What the options mean for these fields and observations."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import torch

from torchrrkf.assimilation.on_members import levels, plots
from torchrrkf.assimilation.on_members.analysis import whiten
from torchrrkf.assimilation.on_members.fields import Field, require_field
from torchrrkf.assimilation.on_members.options import Options
from torchrrkf.assimilation.on_members.survey import Survey
from torchrrkf.io.names import listed
from torchrrkf.io.units import METRES
from torchrrkf.observations.quality import Status
from torchrrkf.observations.table import place_roles
from torchrrkf.steps.analysis.local.streamed import StreamedAnalysis
from torchrrkf.steps.localization.taper import GaspariCohn
from torchrrkf.systems.coordinates import Coordinates
from torchrrkf.warnings import SetupWarning, warn


class UpdateMethod:
    """`shown` names the fields of the figure."""

    def __init__(self, survey: Survey, table: pd.DataFrame, options: Options) -> None:
        self.survey, self.table, self.options, fields = survey, table, options, survey.fields
        self.bounds = {require_field(n, fields, "--bounds"): b for n, b in options.bounds.items()}
        self._used = (table["status"] == Status.USED).to_numpy()
        self._seen = table["variable"][self._used].value_counts().index
        self._involved = [fields[name] for name in dict.fromkeys([*self._seen, *survey.chosen])]
        self.shown = [f.name for f in self._involved if f.name in survey.chosen]
        del self.shown[plots.MOST_FIELDS :]
        self._unit = "km" if "lat" in table else _unit(self._involved)
        flat = options.vertical_half_width is None
        self._surface = levels.Ground(0.0, "") if flat else levels.ground(self._involved)
        left = [name for name in survey.varying if name not in survey.chosen]
        if options.transform.rotate and left:
            warn(
                f"the transform's rotation mixes the members of the updated fields alone, so those "
                f"of {listed(left)} will not match them",
                SetupWarning,
            )

    def row_levels(self, field: Field) -> np.ndarray:
        """Where each of its rows lies for the vertical taper."""
        return levels.row_levels(field, self._surface)

    def analysis(self, predicted: np.ndarray) -> StreamedAnalysis:
        """From what each member has `predicted` for each row of the table."""
        table, options, used, roles = self.table, self.options, self._used, place_roles(self.table)
        places = table[roles].to_numpy()[used]
        if "lat" in roles:
            sites = Coordinates.spherical(*places.T)
        else:
            sites = Coordinates(places, [options.period.get(role) for role in roles])
        heights = np.zeros(len(table))
        for name in self._seen:
            field, rows = self.survey.fields[name], (table["variable"] == name).to_numpy()
            heights[rows] = (
                table["depth"].to_numpy()[rows]
                if levels.has_levels(field)
                else self.row_levels(field)[0]
            )
        whitened = whiten(predicted, used, *(table[c].to_numpy()[used] for c in ("value", "error")))
        half_width = options.half_width * (1000 / METRES.get(self._unit, 1000))
        taper = GaspariCohn(half_width, options.vertical_half_width)
        observed = sites, torch.from_numpy(heights[used]), whitened
        return StreamedAnalysis(*observed, taper, options.transform, options.seed)

    def __str__(self) -> str:
        options, vertical = self.options, self.options.vertical_half_width
        text = f"LETKF of {len(self.survey.members)} members, half-width {options.half_width:g}"
        text += " km" if self._unit in METRES else " in the axes' unit"
        if layered := [field for field in self._involved if levels.has_levels(field)]:
            height = levels.level_unit(layered[0]).removeprefix("1")
            vertically = f", vertically {vertical or 0:g} {height}".rstrip()
            text += vertically if vertical else ", all levels alike"
        text += f", inflation {options.inflation:g}"
        if options.is_letkf:
            return text
        text += f", transform {type(options.transform).__name__}"
        return (
            text + " with a random rotation" * options.transform.rotate + f", seed {options.seed}"
        )


def _unit(fields: Sequence[Field]) -> str:
    """That of a plane's axes."""
    units = {unit for field in fields for unit in field.surface.units} - {""}
    if len(units) > 1:
        raise ValueError(f"{fields[0].variable.file}: the axes mix units: {listed(sorted(units))}")
    return units.pop() if units else ""
