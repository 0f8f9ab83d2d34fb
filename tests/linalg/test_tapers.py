"""The kernel that tapers each place's listed sensors, against the formula."""

import pytest
import torch
from catalogue import random
from torch.testing import assert_close

from torchrrkf.linalg import local

pytestmark = pytest.mark.skipif(not local.available(torch.ones(1)), reason="the C++ is not built")


def gaspari_cohn(r):
    """Equation 4.10 of Gaspari and Cohn (1999)."""
    inner = -(r**5) / 4 + r**4 / 2 + 5 * r**3 / 8 - 5 * r**2 / 3 + 1
    outer = r**5 / 12 - r**4 / 2 + 5 * r**3 / 8 + 5 * r**2 / 3 - 5 * r + 4 - 2 / (3 * r)
    return inner.where(r <= 1, outer.where(r < 2, 0))


@pytest.mark.parametrize("index", [torch.int16, torch.int32])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_listed_sensors_get_the_root_of_their_taper(dtype, index):
    centres, sites = random(40, 3).split([5, 35])
    counts, pool = torch.tensor([0, 1, 8, 17, 35]), torch.arange(35).flip(0).repeat(5)
    spans = torch.stack([35 * torch.arange(5), counts], -1)
    periods, scales = torch.tensor([3.0, 0, 0]), torch.tensor([1.5, 0.75, 0])
    indices, weights = torch.full((5, 35), -1), torch.empty(5, 35, dtype=dtype)
    given = [part.to(dtype) for part in (centres, sites, periods, scales)]
    local.taper_candidates(*given, spans, pool.to(index), 2, True, indices, weights)

    listed = torch.arange(35) < counts[:, None]
    x, y, z = (centres[:, None] - sites.flip(0)).unbind(-1)
    expected = gaspari_cohn(((x + 1.5) % 3 - 1.5).hypot(y) / 1.5) * gaspari_cohn(z.abs() / 0.75)
    assert torch.equal(indices, pool[:35] * listed)
    assert_close(weights.square(), (expected * listed).to(dtype))
