"""Filters keep full precision under TF32 and bfloat16, and leave the user's settings as they were.

This processor may have neither, so the tests look at the setting under which each product runs.
"""

import threading

import pytest
import torch
from torch.backends import cuda, mkldnn
from torch.utils._python_dispatch import TorchDispatchMode

import torchrrkf as rk
from torchrrkf import linalg
from torchrrkf.runtime.precision import full_precision

WAYS = {
    "high": lambda: torch.set_float32_matmul_precision("high"),
    "medium": lambda: torch.set_float32_matmul_precision("medium"),
    "allow_tf32": lambda: setattr(cuda.matmul, "allow_tf32", True),
    "for all": lambda: setattr(torch.backends, "fp32_precision", "tf32"),
    "for cuda": lambda: setattr(cuda.matmul, "fp32_precision", "tf32"),
    "for mkldnn": lambda: setattr(mkldnn.matmul, "fp32_precision", "bf16"),
}


@pytest.fixture(autouse=True)
def defaults_afterwards():
    yield
    torch.set_float32_matmul_precision("highest")
    for backend in (torch.backends, cuda.matmul, mkldnn.matmul):
        backend.fp32_precision = "none"


def settings():
    try:
        older = torch.get_float32_matmul_precision()
    except RuntimeError:
        older = "mixed with the newer"
    return older, cuda.matmul.fp32_precision, mkldnn.matmul.fp32_precision


FULL = ("highest", "ieee", "ieee")


class Products(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.seen = set()

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        if function.overloadpacket.__name__ in ("mm", "bmm", "addmm", "baddbmm"):
            self.seen.add(settings())
        return function(*args, **kwargs or {})


@pytest.mark.parametrize("way", WAYS)
def test_each_way_of_lowering_it_is_set_aside_and_put_back(way):
    WAYS[way]()
    before = settings()
    with pytest.raises(KeyError), full_precision():
        with full_precision():
            assert not cuda.matmul.allow_tf32
        assert settings() == FULL
        raise KeyError
    assert settings() == before != FULL


def test_a_backend_still_follows_the_setting_for_all():
    WAYS["for all"]()
    with full_precision():
        pass
    torch.backends.fp32_precision = "ieee"
    assert settings() == FULL


def test_it_lasts_until_the_last_thread_has_left():
    WAYS["high"]()
    inside, done = threading.Event(), threading.Event()

    @full_precision()
    def work():
        inside.set()
        done.wait()

    with full_precision():
        (thread := threading.Thread(target=work, daemon=True)).start()
        inside.wait()
    during = settings()
    done.set()
    thread.join()
    assert during == FULL and settings()[0] == "high"


def test_the_filter_has_full_precision_and_the_users_model_the_users(monkeypatch):
    monkeypatch.setattr("torchrrkf.linalg.native.library", lambda *_: None)
    WAYS["high"]()
    in_model = set()

    def model(x):
        in_model.add(settings()[0])
        return x.sin()

    system = rk.System(model, rk.Select([0, 1]), 0.1, 1.0, rk.Gaussian(torch.zeros(3), 1.0))
    filt = rk.filters.UKF(system)
    filt(torch.ones(1, 2))  # The first call tries the model's shapes.
    in_model.clear()
    with Products() as products:
        filt(torch.ones(4, 2), resume=True)
    assert products.seen == {FULL} and in_model == {"high"} and settings()[0] == "high"


def test_it_holds_in_a_kernels_backward_pass():
    WAYS["medium"]()
    matrix = torch.diag(torch.tensor([3.0, 2.0, 1.0])).requires_grad_()
    total = sum(result.sum() for result in linalg.eigen(matrix))
    with Products() as products:
        total.backward()
    assert products.seen == {FULL} and settings()[0] == "medium"
