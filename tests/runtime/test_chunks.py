"""Work in pieces gives the numbers of work on the whole."""

import pytest
import torch
from catalogue import random

import torchrrkf as rk
from torchrrkf.runtime import chunks


@pytest.mark.parametrize("size", [385, 770, 1000])
@pytest.mark.parametrize("per_state", [False, True])
def test_lorenz96_in_arcs_is_lorenz96(size, per_state, monkeypatch):
    forcing = rk.PerState(8 + random(size)) if per_state else torch.tensor([8.0, 5.0])
    model = rk.models.Lorenz96(size, forcing, steps=2, bounds=(-5, 5))
    state, directions = (
        (3 * random(1, 2, size)).requires_grad_(),
        random(size, 2, 3).permute(2, 1, 0),
    )

    def results():
        image = model(state)
        slope = torch.autograd.grad(image, state, directions[:1])[0]
        return image, slope, *model.tangent(state, directions)

    whole, lengths, step = results(), [], model._step
    monkeypatch.setattr(chunks, "_CPU_CHUNK", 7)
    monkeypatch.setattr(chunks, "_SHORTEST_ARC", 1)
    monkeypatch.setattr(model, "_step", lambda x, f: lengths.append(x.shape[-1]) or step(x, f))
    torch.testing.assert_close(results(), whole, rtol=1e-13, atol=1e-13)
    assert max(lengths) == 384 + 24


def test_each_thread_gets_as_many_members(monkeypatch):
    counts, states = [], random(25, 6)
    monkeypatch.setattr(chunks, "_CPU_CHUNK", 7 * 6)
    monkeypatch.setattr(chunks, "thread_count", lambda: 4)
    images = chunks.in_chunks(lambda x: counts.append(len(x)) or x.sin(), states)
    assert counts == [8, 8, 8, 1] and torch.allclose(images, states.sin())
