"""The real compiler's code equals eager, random draws included.

It takes many seconds for each filter, so a few stand for all the families of steps. The contract
suite traces every filter, without generating code.
"""

import shutil

import pytest
from catalogue import build, chaotic_data, random
from light import bend
from torch.testing import assert_close

import torchrrkf as rk

pytestmark = pytest.mark.skipif(shutil.which("c++") is None, reason="no C++ compiler")


def system(process_noise):
    return rk.System(bend, rk.Select([0, 2, 3, 5]), process_noise, 0.5, rk.Gaussian(random(6), 0.3))


FAMILIES = {
    # At this rank the noise is not written out, and the truncation draws a fixed frame.
    "tangent, eigen-truncated, confined": lambda: build("SqrtSLKF", system(0.05), rank=2),
    "unscented, subspace, Cholesky-truncated": lambda: rk.filters.Filter(
        system(0.05),
        propagation=rk.steps.SigmaPoints(),
        forecast_truncation=rk.steps.Subspace(random(5, 6)),
        analysis_truncation=rk.steps.Cholesky(2),
        inflation=1.05,
    ),
    # Random draws are the slowest to compile, so one ensemble makes them for all.
    "perturbed": lambda: build("EnKF", system(0.05)),
    "ensemble transform": lambda: build("ETKF", system(None), rotate=False, inflation=1.05),
    "local": lambda: build("LETKF", system(None), inflation=1.05),
}


@pytest.mark.parametrize("family", FAMILIES)
def test_generated_code_equals_eager(family):
    filt = FAMILIES[family]()
    y = chaotic_data(experiments=32 if family == "ensemble transform" else 2, steps=4)
    eager, calls = filt(y), []
    generated = filt.compile(fullgraph=True, options={"compile_threads": 1}).compiled_cycle
    filt.compiled_cycle = lambda *given: calls.append(generated(*given)) or calls[-1]
    compiled = filt(y)
    assert len(calls) == 3 and compiled.state.mean is calls[-1].carry.belief.mean  # Not eager's.
    assert_close(compiled.records, eager.records, rtol=1e-9, atol=1e-9)
    assert_close(compiled.log_likelihood, eager.log_likelihood, rtol=1e-9, atol=1e-9)
