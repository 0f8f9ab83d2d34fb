"""Awkward histories and settings give a finite analysis or a clear refusal, never a crash."""

from dataclasses import replace

import numpy as np
import pytest
from ocean import make_ocean

from torchrrkf.assimilation import Settings, assimilate


def awkward_case(seed):
    rng = np.random.default_rng(seed)

    def pick(*options):
        return options[rng.integers(len(options))]

    past, frequency = pick(10, 13, 40), pick("MS", "D", "6h", "YS", "W")
    ocean = make_ocean(past, pick(1, 4), pick(1, 8), (3, 4), frequency, seed)
    history = ocean.history[:, : pick(1, 3, 3), : pick(1, 4, 4)].copy()
    history = history.where(rng.random(history.shape) >= pick(0, 0, 0.2, 0.6))
    history[:, 0, 0] = pick(history[:, 0, 0], history[:, 0, 0], -1.8)
    history[: past * 4 // 5] = pick(*[history[: past * 4 // 5]] * 4, 0.0)
    rows = ocean.observations.assign(error=pick(np.nan, np.nan, 0.0, 1e9))
    rows.loc[0, "value"] = pick(20, 20, 1e15)
    settings = Settings(
        rank=pick(None, 1, 3, 9),
        noise_std=pick(None, 1e-12, 0.3),
        smooth=pick(False, True),
        forecast=pick(0, 2),
        reject=pick(None, 4, 1e-9),
        withhold=pick(None, None, 0.5),
    )
    return rows, history, settings


def is_analysed(seed):
    rows, history, settings = awkward_case(seed)
    try:
        # A cell that never varied, such as one under ice, makes its site far from the history.
        result = assimilate(rows, history, replace(settings, drop_far=True)).dataset
    except ValueError as error:
        causes = ("--rank", "--withhold", "needs 10 records", "no observation", "does not vary")
        assert any(cause in str(error) for cause in (*causes, "pairs of successive")), seed
        return False
    live = history.count("time") >= 10
    assert (np.isfinite(result["sst"]) == live).all(), seed
    assert ((result["sst_std"] > 0) == live).all(), seed
    return True


@pytest.mark.filterwarnings("error::RuntimeWarning", "ignore::UserWarning")
def test_awkward_cases():
    """Refusing them all would be no success."""
    assert sum(map(is_analysed, range(25))) >= 5
