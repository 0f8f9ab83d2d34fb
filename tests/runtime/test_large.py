"""The routes for large results give PyTorch's own numbers."""

import sys

import pytest
import torch
from catalogue import random

from torchrrkf.runtime import large, pages
from torchrrkf.runtime.memory import memory_limit, require_memory

A, B, ROWS = random(3, 4, 5), random(3, 1, 5), torch.tensor([2, 0, 2])
PAIRS = [
    (lambda a: large.add(B, a, 0.5), lambda a: B + 0.5 * a),
    (lambda a: large.subtract(a, B), lambda a: a - B),
    (lambda a: large.add_product(B, a, B), lambda a: torch.addcmul(B, a, B)),
    (lambda a: large.multiply(a, B[:, None]), lambda a: a * B[:, None]),
    (lambda a: large.where(B[:, None] > 0, a, B), lambda a: a.where(B[:, None] > 0, B)),
    (lambda a: large.matmul(a[0], B.mT), lambda a: a[0] @ B.mT),
    (lambda a: large.take_rows(a, ROWS), lambda a: a[:, ROWS]),
    (lambda a: large.matmul(a, B.mT), lambda a: a @ B.mT),
    (lambda a: large.cat([a, B], 1), lambda a: torch.cat([a, B], 1)),
    (lambda a: large.stack([a, a], 1), lambda a: torch.stack([a, a], 1)),
]


@pytest.fixture
def all_is_large(monkeypatch):
    monkeypatch.setattr(pages, "_LARGE", 1)
    monkeypatch.setattr(pages, "_FRESH", 1)
    monkeypatch.setattr(pages, "_HUGE_PAGE", 1)


@pytest.mark.parametrize(("ours", "plain"), PAIRS)
def test_values_and_derivatives_are_pytorchs(ours, plain, all_is_large):
    assert torch.equal(ours(A), plain(A))
    with pages.reusing_memory():
        assert torch.equal(ours(A), plain(A))
    torch.testing.assert_close(*(torch.func.jvp(f, (A,), (A,)) for f in (ours, plain)))
    torch.testing.assert_close(*(torch.autograd.functional.jacobian(f, A) for f in (ours, plain)))


@pytest.mark.skipif(sys.platform != "linux", reason="memory is reused only on Linux")
def test_memory_is_reused_once_nothing_refers_to_it(all_is_large):
    weights = torch.ones_like(A, requires_grad=True)
    with pages.reusing_memory():
        address = large.add(A, A).data_ptr()
        view = large.add(A, B)[0]
        assert view.data_ptr() == address
        array, loss = large.subtract(A, B).numpy(), (large.multiply(A, B) * weights).sum()
        for count in (1, 5000, 1, 3, 2):  # One buffer grows and shrinks.
            assert torch.equal(large.cat([A] * count, 0), A.repeat(count, 1, 1))
    loss.backward()
    assert torch.equal(view, (A + B)[0]) and torch.equal(weights.grad, A * B)
    assert (array == (A - B).numpy()).all()


def test_what_cannot_fit_is_refused_with_its_size():
    require_memory(memory_limit(), "this", "never mind")
    with pytest.raises(ValueError, match=r"that needs about 2 PB of memory.* Ask for less\."):
        require_memory(2e15, "that", "ask for less")
