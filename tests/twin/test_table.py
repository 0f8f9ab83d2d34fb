import pytest
from board_reading import table_of
from twin_configs import call, linear

from torchrrkf.twin import run_twin


def test_each_filter_of_each_run_is_a_row_with_its_settings_and_scores(tmp_path, monkeypatch):
    monkeypatch.setattr("torchrrkf.twin.run.draw_plots", lambda *_: None)
    noises = call("Diagonal", [0.1, {"sweep": [0.2, 0.4]}])
    other = {"class_path": "ETKF", "init_args": {"members": 3}, "label": "1.0"}
    configs = {
        "first": linear(),
        "second": linear(seed=1, filters=[other | {"system": {"process_noise": noises}}]),
    }
    errors = []
    for name, config in configs.items():
        with run_twin(config, tmp_path / name, overrides={"compile": False}) as result:
            errors += result["mean_rmse"].mean("experiment").values.tolist()
    rows = list(table_of(tmp_path).values())

    def column(name):
        return [row.get(name) for row in rows]

    assert column("Score/rmse") == pytest.approx(errors, rel=1e-6)
    assert column("filter.class") == ["KF", "KF", "EnKF", "FreeRun", "ETKF", "ETKF", "FreeRun"]
    assert column("filter.inflation") == [1.0, 1.2, *[None] * 5]
    assert column("filter.members") == [None, None, 5, None, 3, 3, None]
    assert column("system.process_noise.values")[4:] == ["[0.1, 0.2]", "[0.1, 0.4]", "[0.1, 0.2]"]
    assert column("seed") == [0] * 4 + [1] * 3 and column("Score/failed") == [0] * 7
    assert rows[4]["label"] == "ETKF 1.0 process_noise=0.2"
    # The page opens with the first five metrics.
    metrics = sorted(name for name in rows[0] if "/" in name)
    assert {"Score/rmse", "Score/spread"} <= set(metrics[:5])
