"""One second-order Rusanov step of two-dimensional ideal MHD, on plain tensors.

Fields are primitive: density, two velocities, two magnetic components, pressure. The padded grid
is flattened, so that the next cell in y is one place away and the next in x one row away. Every
stencil is then a long contiguous slice, which vectorizes both eagerly and compiled. What is
computed across the ends of rows lands in the halo and is never read by an interior cell.
"""

from typing import NamedTuple

import torch
from torch import Tensor

HALO = 2


class Numerics(NamedTuple):
    """What a step needs besides the fields."""

    ratios: tuple[float, float]  # time step over cell width, in x and in y
    gamma: Tensor  # (*batch, 1)
    smoothing: Tensor  # (6, 1): differences below this are too small to limit
    damping: Tensor  # (corners,): the diffusion number of div B


def advance(padded: Tensor, numerics: Numerics) -> tuple[Tensor, Tensor]:
    """Take one MUSCL-Hancock step with Rusanov fluxes and constrained transport.

    This is the TVD Lax-Friedrichs scheme of Tóth and Odstrčil (1996). `padded` is
    (..., 6, nx + 4, ny + 4). Returns the new fields (..., 6, nx, ny) and the largest Courant
    number (...), which must not pass 1.
    """
    row = padded.shape[-1]
    flat = padded.flatten(-2)
    ratio_x, ratio_y = numerics.ratios
    cells = _trim(flat, row + 1)
    slope_x = _limited_slope(_trim(flat, 1), row, numerics.smoothing)
    slope_y = _limited_slope(_trim(flat, row), 1, numerics.smoothing)
    if torch.compiler.is_compiling():
        slope_x, slope_y = torch.cat([slope_x, slope_y], -2).chunk(2, -2)
    *midway, speed_x, speed_y = _stored(
        [*_predict(cells, slope_x, slope_y, numerics), *_signal_speeds(cells, numerics.gamma)]
    )
    courant = torch.add(speed_x.detach(), speed_y.detach(), alpha=ratio_y / ratio_x).amax(-1)

    heat = (numerics.gamma - 1).reciprocal()
    *flux_x, induction_x = _face_fluxes(midway, slope_x, speed_x, heat, row, swap=False)
    *flux_y, induction_y = _face_fluxes(midway, slope_y, speed_y, heat, 1, swap=True)
    density, momentum_x, momentum_y, energy = (
        value.sub(_difference(_trim(along_x, 1), row), alpha=ratio_x / 2).sub(
            _difference(_trim(along_y, row), 1), alpha=ratio_y / 2
        )
        for value, along_x, along_y in zip(
            _conserved(_trim(cells, row + 1), heat), flux_x, flux_y, strict=True
        )
    )
    electric = _corner_electric_field(induction_x, induction_y, midway, row)
    bx, by = _transport_field(cells, electric, row, numerics)

    vx, vy = momentum_x / density, momentum_y / density
    organized = _dot(momentum_x, momentum_y, vx, vy).addcmul(bx, bx).addcmul(by, by)
    pressure = energy.sub(organized, alpha=0.5) / heat
    return _unflatten([density, vx, vy, bx, by, pressure], row), courant * ratio_x


def _stored(planes: list[Tensor]) -> list[Tensor]:
    """Makes the compiler keep these planes, which it would else compute anew for each reader."""
    return list(torch.stack(planes, -2).unbind(-2)) if torch.compiler.is_compiling() else planes


def _unflatten(planes: list[Tensor], row: int) -> Tensor:
    """The interior (..., 6, nx, ny), from planes that run from its first cell to its last."""
    rest_of_row = planes[0].new_zeros(*planes[0].shape[:-1], 2 * HALO)
    joined = torch.cat([part for plane in planes for part in (plane, rest_of_row)], -1)
    return joined.unflatten(-1, (len(planes), -1, row))[..., : -2 * HALO]


def _trim(values: Tensor, count: int) -> Tensor:
    return values[..., count:-count]


def _difference(values: Tensor, stride: int) -> Tensor:
    return values[..., stride:] - values[..., :-stride]


def _pair_sum(values: Tensor, stride: int) -> Tensor:
    return values[..., stride:] + values[..., :-stride]


def _dot(ax: Tensor, ay: Tensor, bx: Tensor, by: Tensor) -> Tensor:
    return (ax * bx).addcmul(ay, by)


def _limited_slope(values: Tensor, stride: int, smoothing: Tensor) -> Tensor:
    """Van Leer's limiter, rounded off so that it has a derivative in a uniform flow."""
    jump = _difference(values, stride)
    size = jump.abs() + smoothing
    share = size[..., :-stride] / _pair_sum(size, stride)
    return torch.lerp(jump[..., :-stride], jump[..., stride:], share)


def _predict(cells: Tensor, slope_x: Tensor, slope_y: Tensor, numerics: Numerics) -> list[Tensor]:
    """Hancock's predictor: the fields half a step later, by the primitive equations."""
    density, vx, vy, bx, by, pressure = cells.unbind(-2)
    _, vx_x, vy_x, _, by_x, pressure_x = slope_x.unbind(-2)
    _, vx_y, vy_y, bx_y, _, pressure_y = slope_y.unbind(-2)
    half_x, half_y = (-ratio / 2 for ratio in numerics.ratios)
    carried = cells.addcmul(slope_x, vx.unsqueeze(-2), value=half_x)
    carried = carried.addcmul(slope_y, vy.unsqueeze(-2), value=half_y)

    # Both are per cell width in x.
    expansion = vx_x.add(vy_y, alpha=half_y / half_x)
    current = by_x.sub(bx_y, alpha=half_y / half_x)
    drag_x = pressure_x.addcmul(current, by)
    drag_y = pressure_y.addcmul(current, bx, value=-half_x / half_y)
    moved = carried.unbind(-2)
    return [
        moved[0].addcmul(density, expansion, value=half_x),
        moved[1].addcdiv(drag_x, density, value=half_x),
        moved[2].addcdiv(drag_y, density, value=half_y),
        moved[3].addcmul(bx, vy_y, value=half_y).addcmul(by, vx_y, value=-half_y),
        moved[4].addcmul(by, vx_x, value=half_x).addcmul(bx, vy_x, value=-half_x),
        moved[5].addcmul(numerics.gamma * pressure, expansion, value=half_x),
    ]


def _signal_speeds(cells: Tensor, gamma: Tensor) -> tuple[Tensor, Tensor]:
    """Bounds on the speed of waves in x and in y.

    The fast speed across the field bounds that in every direction, and unlike the directional
    formula it has a derivative wherever the pressure is positive.
    """
    density, vx, vy, bx, by, pressure = cells.unbind(-2)
    fast = ((gamma * pressure).addcmul(bx, bx).addcmul(by, by) / density).sqrt()
    return vx.abs() + fast, vy.abs() + fast


def _face_fluxes(
    midway: list[Tensor], slope: Tensor, speed: Tensor, heat: Tensor, stride: int, *, swap: bool
) -> list[Tensor]:
    """Twice the Rusanov flux of mass, x and y momentum, energy and the tangential field."""
    speed = torch.maximum(speed[..., :-stride], speed[..., stride:])
    slopes = slope.unbind(-2)
    order = (0, 2, 1, 4, 3, 5) if swap else range(6)
    behind = [midway[k][..., :-stride].add(slopes[k][..., :-stride], alpha=0.5) for k in order]
    ahead = [midway[k][..., stride:].sub(slopes[k][..., stride:], alpha=0.5) for k in order]
    halves = (
        _split_flux(behind, behind[1] + speed, heat),
        _split_flux(ahead, ahead[1] - speed, heat),
    )
    mass, normal, tangential, energy, induction = (a + b for a, b in zip(*halves, strict=True))
    momentum = (tangential, normal) if swap else (normal, tangential)
    return _stored([mass, *momentum, energy, induction])


def _split_flux(face: list[Tensor], carrier: Tensor, heat: Tensor) -> list[Tensor]:
    """F(U) ± cU on one side of a face: the flux, with U carried at v ± c in place of v."""
    density, vn, vt, bn, bt, pressure = face
    mass = density * carrier
    field_squared = _dot(bn, bt, bn, bt)
    total_pressure = pressure.add(field_squared, alpha=0.5)
    stress = total_pressure.addcmul(bn, bn, value=-1)
    shear = bn * bt
    energy = (heat * pressure).add(field_squared, alpha=0.5) * carrier
    energy = energy.addcmul(mass, _dot(vn, vt, vn, vt), value=0.5)
    return [
        mass,
        stress.addcmul(mass, vn),
        mass * vt - shear,
        energy.addcmul(stress, vn).addcmul(shear, vt, value=-1),
        (carrier * bt).addcmul(bn, vt, value=-1),
    ]


def _conserved(cells: Tensor, heat: Tensor) -> list[Tensor]:
    """Density, momentum and total energy."""
    density, vx, vy, bx, by, pressure = cells.unbind(-2)
    momentum_x, momentum_y = density * vx, density * vy
    organized = _dot(momentum_x, momentum_y, vx, vy).addcmul(bx, bx).addcmul(by, by)
    return [density, momentum_x, momentum_y, (heat * pressure).add(organized, alpha=0.5)]


def _corner_electric_field(
    induction_x: Tensor, induction_y: Tensor, midway: list[Tensor], row: int
) -> Tensor:
    """Four times E_z at the corners, after Gardiner and Stone (2005).

    Taking off the cells' own field restores the dissipation that a plain average of the four faces
    would halve, so that a flow along one axis gets exactly the one-dimensional scheme.
    """
    _, vx, vy, bx, by, _ = midway
    own = (vy * bx).addcmul(vx, by, value=-1)
    across_y = induction_y - _pair_sum(own, 1)
    return _pair_sum(across_y, row) - _pair_sum(induction_x, 1)


def _transport_field(
    cells: Tensor, electric: Tensor, row: int, numerics: Numerics
) -> tuple[Tensor, Tensor]:
    """Update B by the curl of E, which keeps div B at the corners (Tóth 2000), and diffuse div B.

    The diffusion (Marder 1987) does nothing to a solenoidal field. It removes the monopoles that
    an analysis puts in, which constrained transport alone would keep for ever.
    """
    ratio_x, ratio_y = numerics.ratios
    aspect = ratio_y / ratio_x
    bx, by = cells[..., 3, :], cells[..., 4, :]
    divergence = _pair_sum(_difference(bx, row), 1)
    divergence = divergence.add(_pair_sum(_difference(by, 1), row), alpha=aspect)
    potential = divergence * numerics.damping
    weight = 1 / (4 * max(1, aspect**2))

    def along_x(corners: Tensor) -> Tensor:
        return _pair_sum(_difference(corners, row), 1)

    def along_y(corners: Tensor) -> Tensor:
        return _pair_sum(_difference(corners, 1), row)

    bx = _trim(bx, row + 1).sub(along_y(electric), alpha=ratio_y / 8)
    by = _trim(by, row + 1).add(along_x(electric), alpha=ratio_x / 8)
    bx = bx.add(along_x(potential), alpha=weight)
    return bx, by.add(along_y(potential), alpha=weight * aspect)
