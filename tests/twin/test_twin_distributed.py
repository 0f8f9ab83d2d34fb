"""With fewer experiments than processes, `twin` spreads each ensemble."""

import os
import signal

import launches
import pytest
import teams  # noqa: F401 (slow imports, once before the forks)
import xarray as xr
from twin_configs import call, without_time

from torchrrkf.config.syntax import dump
from torchrrkf.twin import open_result, run_twin

pytestmark = [*launches.forks, pytest.mark.usefixtures("no_twin_plots")]
TAPER = call("GaspariCohn", 2.0)


def entry(name, **keywords):
    return {"class_path": name, "init_args": keywords}


CONFIG = {
    "experiments": 1,
    "steps": 9,
    "window": 3,
    "system": {
        "dynamics": call("Lorenz96", 7),
        "observation": call("Select", [0, 2, 3, 5]),
        "process_noise": 0.05,
        "observation_noise": 0.5,
        "prior": call("Gaussian", [1.0, 4, 2, 0, 5, 3, 1], 1.0),
    },
    "scores": {"burn_in": 2, "scale": [1.0, 2, 3, 4, 5, 6, 7]},
    "filters": [
        entry("UKF"),
        entry("LETKF", members=5, localization=TAPER, inflation={"sweep": [1.0, 1.1]}),
        entry("EnKF", members=7, constraint=call("Bounds", low=0.0)),
    ],
}


def assert_equal(folder, alone):
    with open_result(folder / "out/result.nc") as result:
        xr.testing.assert_allclose(without_time(result), alone, rtol=1e-8, atol=1e-8)


@pytest.mark.parametrize("later", [1, 3])
def test_a_run_that_lost_one_of_two_processes_goes_on_with_another_number(tmp_path, later):
    def doomed():
        def die_late(fraction, _):
            if fraction > 0.5:
                os.kill(os.getpid(), signal.SIGKILL)

        try:
            run_twin(CONFIG, "out", progress=die_late)
        except ConnectionError as error:
            print(error)

    codes, said = launches.launch(launches.torchrun(2), doomed, tmp_path)
    assert codes == [-signal.SIGKILL, 0] and "lost touch with the others" in said[1], said
    assert len(list(tmp_path.glob("out/restart/*/members-1-0/*/*.distcp"))) == 2
    codes, said = launches.launch(launches.torchrun(later), "twin --out out --resume", tmp_path)
    assert codes == [0] * later, said
    assert ("UKF cannot be distributed" in said[0]) == (later > 1)
    assert_equal(tmp_path, without_time(run_twin(CONFIG)))


def test_many_experiments_are_spread_when_asked(tmp_path):
    (tmp_path / "mine.yaml").write_text(dump(CONFIG))
    command = "twin mine.yaml --out out --distribute --experiments 3 --chunk 2"
    codes, said = launches.launch(launches.torchrun(2), command, tmp_path)
    assert codes == [0, 0] and "UKF cannot be distributed" in said[0], said
    assert_equal(tmp_path, without_time(run_twin(CONFIG, overrides={"experiments": 3})))
