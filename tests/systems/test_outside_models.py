"""NumPy functions and external programs as dynamics."""

import sys

import numpy as np
import pytest
import torch
from torch.testing import assert_close

import torchrrkf as rk

PROGRAM = """
import sys
source, target, step, note = sys.argv[1:]
x = [float(v) for v in open(source)]
assert note == "$(echo a); {b} *"
open(target, "w").write(" ".join(f"{0.5 * v + int(step):.17E}".replace("E", "D") for v in x))
"""


def lorenz96(x):
    def slope(x):
        return (np.roll(x, -1, -1) - np.roll(x, 2, -1)) * np.roll(x, 1, -1) - x + 8

    a = slope(x)
    b = slope(x + 0.025 * a)
    c = slope(x + 0.025 * b)
    x += 0.05 / 6 * (a + 2 * b + 2 * c + slope(x + 0.05 * c))  # In place, as such code often is.
    return x


def system_with(dynamics, size=8):
    prior = rk.Gaussian(np.linspace(-2, 5, size), 0.5)
    return rk.System(dynamics, rk.Select([0, 1]), 0.01, 0.5, prior)


def python(code, *arguments, **options):
    command = [sys.executable, "-S", "-c", code, "{input}", "{output}", *arguments]
    return rk.models.ExternalProgram(command, **options)


@pytest.mark.parametrize(
    "model",
    [
        rk.models.NumPyModel(lorenz96),
        rk.models.NumPyModel(lorenz96, vectorized=True, workers=2),
        lambda x: torch.from_numpy(lorenz96(x.detach().numpy().copy())),
    ],
)
@pytest.mark.parametrize(
    ("name", "options"),
    [("EKF", {}), ("CDRRUKF", {"rank": 4}), ("RRSQRT", {"rank": 4}), ("ETKF", {"members": 5})],
)
def test_a_numpy_model_gives_the_results_of_the_torch_one(name, options, model):
    own = system_with(rk.models.Lorenz96(8))
    y = rk.simulate(own, 4, 2).observations
    kind = getattr(rk.filters, name)
    expected = kind(own, **options)(y).mean
    assert_close(kind(system_with(model), **options)(y).mean, expected, rtol=1e-7, atol=1e-7)


def test_a_dapper_model_runs_unchanged():
    step = pytest.importorskip("dapper.mods.Lorenz96", reason="DAPPER is an optional peer").step
    model = rk.models.NumPyModel(lambda x: step(x, 0.0, 0.05), vectorized=True)
    states = torch.linspace(-3, 9, 120).double().reshape(3, 40)
    assert_close(model(states), rk.models.Lorenz96(40)(states))


def test_failed_states_never_reach_the_function():
    def strict(x, *, inputs, step):
        assert np.isfinite(x).all()
        return x + inputs + step

    states = torch.tensor([[1.0, 2.0], [torch.nan, 0.0]])
    result = rk.models.NumPyModel(strict)(states, inputs=torch.ones(1), step=torch.tensor(2))
    assert result[0].tolist() == [4, 5] and result[1].isnan().all()


def test_a_program_gets_its_arguments_untouched():
    y = [[1.0, 2.0]] * 3
    program = python(PROGRAM, "{step}", "$(echo a); {b} *")
    results = [
        rk.filters.EnKF(system_with(model, 2), members=3)(y).mean
        for model in (program, lambda x, *, step: 0.5 * x + step)
    ]
    assert_close(*results)


@pytest.mark.parametrize("format", ["text", "npy", "binary"])
def test_file_formats_keep_every_digit(format):
    states = torch.tensor([[1 / 3, -1e-300]], dtype=torch.float64)
    copy = python("import sys, shutil; shutil.copy(*sys.argv[1:])", format=format)
    assert torch.equal(copy(states), states)


@pytest.mark.parametrize(
    ("action", "message"),
    [
        ("sys.exit('negative depth')", "status 1: negative depth"),
        ("time.sleep(60)", "timed out after 3 s"),
        ("sys.exit()", "wrote no output"),
    ],
)
def test_a_crash_names_the_member(action, message):
    code = (
        f"import sys, time, shutil\nif float(open(sys.argv[1]).read()) < 0: {action}\n"
        "shutil.copy(*sys.argv[1:])"
    )
    states = torch.tensor([[[1.0], [1.0]], [[-1.0], [1.0]]])
    with pytest.raises(ValueError, match=f"member 1 of experiment 0, step 7: .*{message}"):
        python(code, timeout=3)(states, step=torch.tensor(7))


def test_bad_use_is_refused():
    with pytest.raises(TypeError, match="must be a list"):
        rk.models.ExternalProgram("./model {input} {output}")
    with pytest.raises(ValueError, match=r"member 0.*No such file"):
        rk.models.ExternalProgram(["./absent", "{input}", "{output}"])(torch.ones(1, 2))
    filt = rk.filters.ETKF(
        system_with(rk.models.NumPyModel(lorenz96)), members=3, inflation=rk.Learned(1.1)
    )
    with pytest.raises(ValueError, match="has no gradient"):
        filt(np.ones((2, 2)))
