"""Checks that a filter runs on any device, in single precision, and compiled."""

import torch

from torchrrkf.engine.state import FilterState
from torchrrkf.runtime.internals import refusing_to_recompile
from torchrrkf.testing.check import check, require, require_close, require_same
from torchrrkf.testing.subject import DETAILS, Subject


@check(
    "The filter uses PyTorch's global generator, so its `seed` does not fix its results.",
    "`torch.randn`, `torch.rand` or a Dropout layer in training mode. Draw with `data.normal` and "
    "`data.uniform`.",
)
def global_generator_is_left_alone(subject: Subject) -> None:
    before = torch.get_rng_state()
    subject.build()(subject.observations())
    require(torch.equal(torch.get_rng_state(), before), "a run changed the generator's state")


@check(
    "The filter would fail on a GPU, or make it wait.",
    "a tensor that is made without `device=` or is no buffer; or reading a value, as `.item()`, "
    "`if tensor`, NumPy and boolean indexing do. Use `new_zeros`, `register_buffer` and `where`.",
)
def other_devices(subject: Subject, device: str | None = None) -> None:
    """The `meta` device has no values, so it refuses all that would wait for one."""
    y, size = subject.observations(steps=3), subject.system.size
    for own in [device] if device else ["meta", *["cuda"] * torch.cuda.is_available()]:
        estimate = subject.own_copy().to(own)(y.to(own), record=DETAILS)
        require(estimate.mean.device.type == own, f"the mean is not on the device {own}")
        require(estimate.variance.shape == (3, 3, size), f"the variance has another shape on {own}")
        if own != "meta":
            require_close(estimate.mean.cpu(), subject.build()(y).mean, f"the mean on {own}", 1e-7)


@check(
    "After `.float()`, and under autocast, the filter does not give its results in float32.",
    "a tensor that is made without `dtype=` or is no buffer, or a difference of large numbers.",
)
def single_precision(subject: Subject) -> None:
    y = subject.observations()
    exact, filt = subject.build()(y), subject.own_copy().float()
    with torch.autocast("cpu", torch.bfloat16):
        estimate = filt(y)
    dtypes = {estimate.mean.dtype, estimate.log_likelihood.dtype}
    require(dtypes == {torch.float32}, f"the results are {', '.join(map(str, dtypes))}")
    require_close(estimate.mean.double(), exact.mean, "the mean", rtol=0, atol=1e-3)


@check(
    "A cycle does not compile once and as one graph, or then gives other results.",
    "a branch on a tensor's value, `print`, a library that PyTorch cannot trace, or an attribute "
    "that changes from step to step. Use `torch.where`, and `initial_memory`.",
)
def compiled_equals_eager(subject: Subject) -> None:
    y, filt = subject.observations(steps=4), subject.build()
    first, eager = filt(y[:, :1]), filt(y)
    # A gradient that reaches a part of the state only in a later step rightly compiles it anew.
    steady = _with_gradient(first.state) == _with_gradient(eager.state)
    filt.compile(backend="eager", fullgraph=True)
    with refusing_to_recompile(), torch.set_grad_enabled(steady):
        require_same(filt(y), eager)


def _with_gradient(state: FilterState) -> list[bool]:
    parts = (state.mean, state.factor, state.inflation, *state.extras.values())
    return [part.requires_grad for part in parts]
