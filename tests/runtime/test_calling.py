"""Every declared kernel refuses each kind of wrong operand, before the C++ gets a pointer."""

import importlib
import random
import re
from collections import defaultdict
from contextlib import suppress
from pathlib import Path

import pytest
import torch

import torchrrkf
from torchrrkf.linalg import native
from torchrrkf.runtime.native import calling
from torchrrkf.runtime.native.calling import NativeKernel
from torchrrkf.runtime.native.operands import OperandError, ReadSeries, tensor_of

PACKAGE = Path(torchrrkf.__file__).parent
for path in PACKAGE.rglob("*.py"):
    if "native.declare(" in path.read_text("utf-8"):
        importlib.import_module(".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts))
KERNELS = list(NativeKernel.declared)
# With these, the operands of `example` satisfy every kernel's requirements.
NUMBERS = {"first": 0, "forecasts": 1, "vertical": 0, "time_step": 0.01}
NUMBERS |= {"limit": 1e9, "tolerance": 1e-9, "share": 1e-9}
SIZES = defaultdict(lambda: 3, NUMBERS)


@pytest.fixture(params=KERNELS, ids=str)
def kernel(request):
    return request.param


@pytest.fixture
def calls(kernel, monkeypatch):
    """The tables that reach a stand-in for the library, after one sound call has been prepared."""
    tables = []
    monkeypatch.setattr(kernel, "load", lambda _: defaultdict(lambda: tables.append))
    monkeypatch.setattr(kernel, "_prepared", {})
    kernel(*example(kernel).values())
    assert tables.pop()
    return tables


def axes_of(operand):
    return operand.shape.replace("*", "", operand.shape.startswith("*")).split()


def example(kernel, real=torch.float64, sizes=SIZES):
    """Sound arguments, by name."""
    arguments, generator = {}, torch.Generator().manual_seed(0)
    for name, operand in kernel.operands.items():
        shape = [eval(axis, {}, sizes) for axis in axes_of(operand)]
        tensor = (torch.rand(shape, generator=generator) * 0.9 + 0.1).to((*operand.dtypes, real)[0])
        series = isinstance(operand, ReadSeries)
        arguments[name] = (tensor, len(shape) - 2, True) if series else tensor
    return arguments | {name: kind(sizes[name]) for name, kind in kernel.numbers.items()}


def changed(kernel, name, change):
    arguments = example(kernel)
    given = arguments[name]
    tensor = change(tensor_of(given))
    arguments[name] = (tensor, *given[1:]) if isinstance(given, tuple) else tensor
    return arguments.values()


def refuses(kernel, name, change, message):
    with pytest.raises(OperandError, match=f"kernel {kernel}.*{message}"):
        kernel(*changed(kernel, name, change))


def test_every_exported_function_is_declared():
    exported = {
        f"{path.stem}.{name}"
        for path in (PACKAGE / "linalg/cpp").glob("*.cpp")
        for name in re.findall(r"^EXPORT\w*\((\w+)", path.read_text("utf-8"), re.MULTILINE)
    }
    assert sorted(exported) == sorted(map(str, KERNELS))


def test_a_wrong_dtype_is_refused(kernel, calls):
    for name, operand in kernel.operands.items():
        refuses(kernel, name, torch.Tensor.half, rf"\b{name} has the dtype torch.float16")
        if not operand.dtypes and len(kernel.operands) > 1:
            refuses(kernel, name, torch.Tensor.float, "has the dtype .* and must have torch.float")
    assert not calls


def test_a_wrong_device_is_refused(kernel, calls):
    for name in kernel.operands:
        refuses(kernel, name, lambda tensor: tensor.to("meta"), f"{name} is on the device meta")
    assert not calls


def test_a_size_that_disagrees_is_refused(kernel, calls):
    shapes = [operand.shape for operand in kernel.operands.values()]
    mentions = re.findall(r"\w+", " ".join([*shapes, *kernel.numbers]))
    for name, operand in kernel.operands.items():
        for place, axis in enumerate(axes_of(operand)):
            if not axis.isidentifier() or mentions.count(axis) > 1:
                refuses(kernel, name, lambda t, at=place: torch.cat([t, t], at), "has the shape")
    assert not calls


def test_a_wrong_number_of_axes_is_refused(kernel, calls):
    for name, operand in kernel.operands.items():
        if not operand.shape.startswith("*"):
            refuses(kernel, name, lambda tensor: tensor[None], f"{name} has the shape")
        if len(axes_of(operand)) > 1:
            refuses(kernel, name, lambda tensor: tensor.sum(dtype=tensor.dtype), "has the shape")
    assert not calls


def with_gaps(tensor):
    return torch.stack([tensor, tensor], -1)[..., 0]


def test_strides_are_refused_unless_they_are_declared(kernel, calls):
    for name, operand in kernel.operands.items():
        if isinstance(operand, ReadSeries) and not operand.written:
            kernel(*changed(kernel, name, with_gaps))
            assert calls.pop()
            continue
        for change in (with_gaps, lambda tensor: tensor[:1].expand_as(tensor)):
            refuses(kernel, name, change, f"{name} has the strides")
        last = axes_of(operand)[-2:]
        if len(last) == 2 and "1" not in last and not operand.transposable:
            refuses(kernel, name, lambda t: t.mT.contiguous().mT, f"{name} has the strides")
    assert not calls


def test_a_missing_operand_is_refused(kernel, calls):
    for name, operand in kernel.operands.items():
        if not operand.optional:
            with pytest.raises(OperandError, match=f"{name} is missing"):
                kernel(*(example(kernel) | {name: None}).values())
    with pytest.raises(OperandError, match="arguments are given"):
        kernel(*example(kernel).values(), 0)
    assert not calls


def test_a_tensor_without_memory_and_a_negated_result_are_refused(kernel, calls):
    def freed(tensor):
        tensor.untyped_storage().resize_(0)
        return tensor

    for name, operand in kernel.operands.items():
        refuses(kernel, name, freed, "has no memory")
        if operand.written and not operand.dtypes:
            refuses(kernel, name, torch._neg_view, f"{name} is a negated view")
    assert not calls


def test_a_number_of_the_wrong_kind_is_refused(kernel, calls):
    for name, kind in kernel.numbers.items():
        for wrong in (None, torch.tensor(1), *[2.5] * (kind is int)):
            with pytest.raises(OperandError, match=f"{name} is .*, not of type {kind.__name__}"):
                kernel(*(example(kernel) | {name: wrong}).values())
    assert not calls


def zeros(*shape):
    return torch.zeros(shape, dtype=torch.float64)


UNMET = [
    ("kernels.eigen", {"values": zeros(3, 4), "vectors": zeros(3, 4, 3)}),
    ("kernels.cholesky_rows", {"result": zeros(3, 4, 3)}),
    ("cholesky.cholesky_with_noise", {"result": zeros(3, 4, 3)}),
    ("cholesky.update_factor", {"seen": zeros(3, 2, 3)}),
    ("serial.sensors_in_turn", {"weights": zeros(2, 3, 3)}),
    ("serial.states_in_turn", {"weights": zeros(2, 3, 3)}),
    ("lorenz63.advance", {"settings": zeros(2, 3)}),
    ("lorenz96.step", {"forcing": zeros(2, 1)}),
    ("lorenz96.step", {"state": zeros(3, 0), "result": zeros(3, 0)}),
    ("local.predict", {"first": 1}),
    ("local.predict", {"first": -1}),
    ("local.update", {"first": 1}),
    ("local.update", {"weights": zeros(2, 3, 3)}),
    ("local.update", {"reached": zeros(3, 2).bool()}),
    ("local.update", {"states": None}),
    ("local.update", {"pooled": None}),
    ("local.update", {"whitened": zeros(3, 0, 3), "present": None}),
    ("serial.sensors_in_turn", {"ensembles": zeros(3, 3, 0), "result": zeros(3, 3, 0)}),
    ("serial.states_in_turn", {"turns": zeros(3, 0, 3)}),
    ("ocean.advance", {"state": zeros(3, 0), "result": zeros(3, 0), "points": 0}),
    ("kernels.eigen", {"matrix": zeros(0, 0), "values": zeros(0), "vectors": zeros(0, 0)}),
    ("linear.run", {"inputs": None}),
    ("linear.run", {"pending": None}),
]


@pytest.mark.parametrize(("name", "changes"), UNMET)
def test_an_unmet_requirement_is_refused(name, changes):
    (kernel,) = [each for each in KERNELS if str(each) == name]
    with pytest.raises(OperandError, match="must hold, and the sizes are"):
        kernel(*(example(kernel) | changes).values())


def accepted_sizes(kernel, count):
    """They lie around the vectors' lengths, where the sanitizers would see a step beyond an end."""
    draw = random.Random(0)
    while count:
        sizes = defaultdict(lambda: draw.choice([1, 2, 3, 4, 5, 7, 8, 9, 17]), NUMBERS)
        sizes |= {name: draw.choice([1, sizes["items"]]) for name in ("tapers", "sets", "forcings")}
        sizes |= {"rings": sizes["items"], "length": sizes["length"] + 1}
        with suppress(OperandError):
            kernel._checked(list(example(kernel, sizes=sizes).values()))
            count -= 1
            yield sizes


@pytest.mark.parametrize("real", calling.C_TYPES)
def test_a_kernel_changes_its_results_and_nothing_that_it_only_reads(kernel, real, monkeypatch):
    monkeypatch.setattr(kernel, "_prepared", {})
    if native.library(kernel.source) is None:
        pytest.skip("the C++ is not built")
    altered = set()
    for sizes in accepted_sizes(kernel, 12):
        arguments, before = example(kernel, real, sizes), example(kernel, real, sizes)
        kernel(*arguments.values())
        for name in kernel.operands:
            if not torch.equal(tensor_of(arguments[name]), tensor_of(before[name])):
                altered.add(name)
    written = {name for name, operand in kernel.operands.items() if operand.written}
    # A flag or an index may be what it was.
    assert {name for name in written if not kernel.operands[name].dtypes} <= altered <= written


def test_only_so_many_calls_stay_prepared(monkeypatch):
    (kernel,) = [each for each in KERNELS if str(each) == "lorenz63.advance"]
    monkeypatch.setattr(kernel, "load", lambda _: defaultdict(lambda: len))
    monkeypatch.setattr(kernel, "_prepared", {})
    monkeypatch.setattr(calling, "_MOST_PREPARED", 4)
    for steps in range(10):
        kernel(*(example(kernel) | {"steps": steps}).values())
        assert 0 < len(kernel._prepared) <= 4
