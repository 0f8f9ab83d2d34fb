"""Many members and few observations cost no members × members matrix, and give the same result."""

import pytest
import torch
from catalogue import chaotic_data, chaotic_system
from torch.testing import assert_close
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import torchrrkf as rk

LOCAL = {"localization": rk.GaspariCohn(1.5)}
CASES = [
    *[(name, {}) for name in ("EnKF", "ETKF", "DEnKF", "EnKFN", "EAKF")],
    *[(name, LOCAL) for name in ("EnKF", "LETKF", "DEnKF", "EAKF")],
    ("IEnKS", {"lag": 2, "iterations": 3}),
    ("IEnKS", {"iterations": 3, "finite_size": True}),
]


class Largest(TorchDispatchMode):
    size = 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = function(*args, **kwargs or {})
        self.size = max(
            [self.size] + [t.numel() for t in tree_leaves(result) if torch.is_tensor(t)]
        )
        return result


@pytest.mark.parametrize(("name", "options"), CASES)
def test_the_work_is_linear_in_the_members(name, options):
    filt = getattr(rk.filters, name)(chaotic_system(""), members=1000, **options)
    with Largest() as largest:
        assert filt(chaotic_data()[2, :2]).mean.isfinite().all()
    assert largest.size < 100 * 1000 and filt.memory_estimate() < 8 * 100 * 1000


@pytest.mark.parametrize(("name", "options"), CASES)
def test_results_and_gradients_are_those_of_the_dense_transform(name, options, monkeypatch):
    def run():
        noise = torch.tensor(0.5, dtype=torch.float64, requires_grad=True)
        filt = getattr(rk.filters, name)(chaotic_system("", r=noise), members=12, **options)
        found = (filt if name == "IEnKS" else filt.smooth)(chaotic_data()[:, :3], record="members")
        loss = found.log_likelihood.sum() + found.members.sin().sum()
        return found.members, found.log_likelihood, torch.autograd.grad(loss, noise)

    dense = run()
    monkeypatch.setattr("torchrrkf.linalg.updates._MOST_DENSE", 0)
    assert_close(run(), dense)
