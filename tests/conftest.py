import gc
import os

import pytest

# The matrices in the tests are small, and test processes run side by side. PyTorch is not imported
# here, since xdist would do so once more before it starts any worker.
os.environ.update(OMP_NUM_THREADS="1", MKL_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")

# Looking for cycles among the libraries' millions of objects would take much of the time.
_USUAL, _SELDOM = gc.get_threshold(), (50_000, 20, 100)
gc.set_threshold(*_SELDOM)

# These go first. At the end, one of their tests would run on while the other workers stood idle.
_LONG = ("test_generated_code.py", "test_examples.py", "test_installation.py")


def pytest_collection_finish():
    gc.freeze()


def pytest_sessionfinish():
    gc.freeze()  # or pytest, and then Python, would search all that the tests left behind


def pytest_runtest_setup(item):
    if measures := "memory" in item.name:
        gc.freeze()  # What earlier tests left is not this one's to search.
    gc.set_threshold(*(_USUAL if measures else _SELDOM))


@pytest.fixture
def no_twin_plots(monkeypatch):
    """They take seconds, which is more than a small run does."""
    monkeypatch.setattr("torchrrkf.twin.run.draw_plots", lambda *_: None)


@pytest.fixture(params=["shortcut", "cycle"])
def both_loops(request, monkeypatch):
    """Runs a test of a linear system again without the loop in C++, as it would run on a GPU."""
    if request.param == "cycle":
        monkeypatch.setattr("torchrrkf.engine.linear.loop.LinearLoop.of", lambda _: None)


def pytest_collection_modifyitems(items):
    def repeats(item):
        """Only two of the filters have both loops."""
        given = item.callspec.params if hasattr(item, "callspec") else {}
        return given.get("both_loops") == "cycle" and given.get("name", "KF") not in ("KF", "EKF")

    items[:] = [item for item in items if not repeats(item)]
    items.sort(key=lambda item: item.path.name not in _LONG)
