"""Choose the small scales, or none, by what they do for held-out history."""

from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass, replace
from functools import cache
from typing import Any

import numpy as np
import torch

from torchrrkf.assimilation.from_history.history import History
from torchrrkf.assimilation.from_history.model import Model
from torchrrkf.assimilation.from_history.small_scales.building import (
    HistoryAnomalies,
    Scales,
    points_of,
)
from torchrrkf.assimilation.from_history.small_scales.cross_validation import CrossValidation, Score
from torchrrkf.assimilation.from_history.small_scales.network import ObservingNetwork

_WIDTHS = tuple(2 ** (power / 2) for power in range(-12, 9))
_WEIGHTS = (0.03, 0.3, 0.6, 0.9)
_BLOCKS = 15  # of records, whose errors are taken as independent
_LEAST_GAIN = 0.002  # of the RMSE
_CALIBRATIONS = (0.1, 10.0)


@dataclass(frozen=True)
class Choice:
    """What held-out history favoured for a `network`.

    scales: None if the components did as well alone.
    anchors: the sites at which the filter carries the small scales.
    calibration: multiplies the variance at places without an observation.
    rmse, plain_rmse: on held-out history, of the best small scales and of the components alone.
    """

    network: ObservingNetwork
    scales: Scales | None
    anchors: np.ndarray
    calibration: float = 1.0
    rmse: float = np.nan
    plain_rmse: float = np.nan

    def applied(self, model: Model, history: History) -> Model:
        """The `model` of the `history`, as chosen."""
        if self.scales:
            areas, positions = history.places.areas(), history.places.positions()
            records = HistoryAnomalies.of(
                model, history.steps, history.values, areas[history.live], positions[history.live]
            )
            other_sites = len(self.anchors) < len(self.network.sites)
            model = records.refine(self.scales, self.anchors, other_sites)
        return replace(model, calibration=self.calibration)

    def to_dict(self) -> dict[str, Any]:
        """For a restart."""
        stored: dict[str, Any] = asdict(self) | {"anchors": torch.tensor(self.anchors)}
        for name in ("sites", "shares"):
            stored["network"][name] = torch.tensor(stored["network"][name])
        return stored

    @staticmethod
    def from_dict(stored: dict[str, Any]) -> "Choice":
        arrays = {name: stored["network"][name].numpy() for name in ("sites", "shares")}
        parts = {
            "network": ObservingNetwork(**stored["network"] | arrays),
            "scales": stored["scales"] and Scales(**stored["scales"]),
            "anchors": stored["anchors"].numpy(),
        }
        return Choice(**stored | parts)


def choose(history: History, model: Model, network: ObservingNetwork, growth: float) -> Choice:
    """Keep the best small scales if they beat the `model` alone by more than chance would.

    `growth` is the history's `error_growth`.
    """
    # Held-out records flatter the covariance as they do the mean. On made-up fields it is by about
    # as much again, hence the square.
    allowance = growth**2
    room = network.small_states(model.rank)
    anchors = network.anchors(points_of(model, history.places.positions()[history.live]), room)
    cross_validation = CrossValidation(history, model, network, anchors)
    if not cross_validation.folds:
        return Choice(network, None, anchors, allowance)
    score = cache(cross_validation.score)
    best = None
    if room:
        memory = min(2, room // len(anchors))
        rank = min(model.rank, network.states - memory * len(anchors))
        best = _descend(lambda scales: score(scales).rmse, Scales(1.0, 0.3, memory, rank))
    scales = best if _beats(score(best), score(None)) else None
    calibration = allowance * float(np.clip(score(scales).calibration, *_CALIBRATIONS))
    return Choice(network, scales, anchors, calibration, score(best).rmse, score(None).rmse)


def _descend(error: Callable[[Scales], float], best: Scales) -> Scales:
    """Move each setting along its ladder while that helps."""
    ladders: list[tuple[str, Sequence[float]]] = [("width", _WIDTHS[::2]), ("weight", _WEIGHTS)]
    for name, ladder in [*ladders, ("width", _WIDTHS), ("memory", range(1, best.memory + 1))]:
        for direction in (1, -1):
            start = ladder.index(getattr(best, name))
            for value in ladder[start::direction][1:]:
                change: dict[str, Any] = {name: value}
                if not error(tried := replace(best, **change)) < error(best):
                    break
                best = tried
            if getattr(best, name) != ladder[start]:
                break
    return best


def _beats(score: Score, other: Score) -> bool:
    """By a margin, and by a standard error of the difference."""
    blocks = np.array_split(other.errors - score.errors, min(_BLOCKS, len(score.errors)))
    gains = np.array([block.mean() for block in blocks])
    return (
        score.rmse < (1 - _LEAST_GAIN) * other.rmse
        and gains.mean() * (len(gains) - 1) ** 0.5 > gains.std()
    )
