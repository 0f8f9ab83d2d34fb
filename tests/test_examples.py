"""Each script of the gallery runs at its small size, away from the checkout, and draws."""

import runpy
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

GALLERY = Path(__file__).parents[1] / "docs/examples"
EXAMPLES = sorted(GALLERY.glob("*.py"))
# These know the truth, and end with `error` and, for the run without data, `free_error`.
SCORED = {"shallow_water", "epidemic", "tracking", "neural_dynamics", "emulator"}


@pytest.mark.parametrize("example", EXAMPLES, ids=lambda example: example.stem)
def test_example_runs_and_draws(example, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("EXAMPLE_SIZE", "small")
    monkeypatch.setattr(sys, "argv", [str(example)])
    plt.switch_backend("Agg")
    try:
        names = runpy.run_path(str(example), run_name="__main__")
    finally:
        plt.close("all")

    pictures = list(tmp_path.rglob("*.png"))
    assert pictures
    assert all(plt.imread(picture)[..., :3].std() > 0 for picture in pictures)
    if example.stem in SCORED:
        assert names["error"] < 0.7 * names["free_error"]


def test_the_index_shows_every_example_with_its_picture():
    index = (GALLERY / "README.md").read_text(encoding="utf-8")
    for example in EXAMPLES:
        assert f"]({example.name})" in index
        assert f"](../images/{example.stem}.png)" in index
