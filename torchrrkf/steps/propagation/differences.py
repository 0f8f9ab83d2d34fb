"""Central differences, with a step that suits the states' size, their spread and the model."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchrrkf import linalg
from torchrrkf.systems.evaluation import Evaluation

# Uneven, so that rounding cannot fall into step with them.
_NODES = (-1.0, -0.683, -0.431, -0.127, 0.19, 0.479, 0.743, 1.0)
_LENGTHS = (1e-6, 1e-4, 1e-2, 1.0)  # of the lines that are tried, in spreads
_COARSEST_FORMAT = 3e-6  # the rounding of six digits, relative to the number


class Rounding(NamedTuple):
    """The noise in a model's results, as the change of the state that would hide in it."""

    share: float  # of `spread`
    relative: float  # to the state's size
    spread: Tensor  # (..., n)


class Line(NamedTuple):
    """What a model does along one direction. Each is (*batch, outputs)."""

    slope: Tensor
    error: Tensor  # of the slope
    noise: Tensor  # of the results
    value: Tensor

    def rounding(self, spread: Tensor) -> Rounding | None:
        """None if the model is about as precise as the states' own dtype."""
        known = (self.slope != 0) & self.slope.isfinite() & self.noise.isfinite()
        if not known.any():
            return None
        # Not the largest: among many results, some have next to no slope by chance.
        share, relative = (
            _near_top((self.noise / against.abs())[known]) for against in (self.slope, self.value)
        )
        if share < 256 * torch.finfo(spread.dtype).eps:
            return None
        return Rounding(min(share, 1.0), min(relative, _COARSEST_FORMAT), spread)


def _near_top(values: Tensor) -> float:
    """Rounded up to a power of 4, so that other inputs or batches seldom change it."""
    top = values.nan_to_num(0).kthvalue(1 + int(0.9 * len(values))).values
    return float(4 ** (top.cpu().double().log2() / 2).ceil())


def along_line(model: Evaluation, point: Tensor, direction: Tensor) -> Line:
    """Fits a cubic on the shortest line along which each result changes (Moré and Wild 2011)."""
    nodes = point.new_tensor(_NODES).unsqueeze(-1)
    powers = nodes ** torch.arange(4, device=point.device)
    fit, line, found = torch.linalg.pinv(powers), None, None
    for length in _LENGTHS:
        images = model.of_states(point.unsqueeze(-2) + length * nodes * direction.unsqueeze(-2))
        changes = images - images[..., :1, :]
        terms = fit @ changes
        noise = (changes - powers @ terms).square().sum(-2).sqrt() / 2
        slope = terms[..., 1, :] / length
        here = Line(slope, 8 * noise / length, noise, images[..., 0, :].clone())
        resolved = (changes.diff(dim=-2) != 0).all(-2) & (here.error < 0.1 * slope.abs())
        if line is not None and found is not None:
            here = Line(*(old.where(found, new) for old, new in zip(line, here, strict=True)))
            resolved = resolved | found
        line, found = here, resolved
        if found.all():
            break
    assert line is not None
    return line


def by_differences(
    model: Evaluation, mean: Tensor, factor: Tensor, rounding: Rounding | None = None
) -> tuple[Tensor, Tensor]:
    """The image of `mean` (*batch, n), and the derivative along each row of `factor`."""
    centre, lengths = mean.unsqueeze(-2), factor.detach().abs()
    spread, epsilon = lengths.amax(-2, keepdim=True), torch.finfo(mean.dtype).eps
    size = centre.detach().abs() + spread
    noise, least = epsilon * size, epsilon**0.6 * size
    if rounding is not None and rounding.spread.shape[-1] == mean.shape[-1]:
        typical = rounding.spread.to(mean).unsqueeze(-2)
        noise = torch.maximum(noise, rounding.share * typical + rounding.relative * size)
        # However small the spread has become, the step must stand well out of the noise.
        clear = (noise ** (1 / 3) * typical ** (2 / 3)).clamp(4 * noise, 300 * noise)
        least = torch.maximum(least, clear)
    # This balances the noise against a curvature on the scale of the spread, whatever the units.
    best = torch.maximum(noise ** (1 / 3) * spread ** (2 / 3), least)
    reach = linalg.divide_or_zero(lengths, best).amax(-1, keepdim=True)
    step = 1 / reach.where(reach > 0, 1)
    points = torch.cat([centre, centre + step * factor, centre - step * factor], -2)
    images = model.of_states(points)
    ahead, behind = images[..., 1:, :].chunk(2, -2)
    return images[..., 0, :].clone(), (ahead - behind) / (2 * step)
