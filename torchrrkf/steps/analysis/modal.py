"""The analysis that sorts its directions (Gillijns, Bernstein and De Moor 2006)."""

from typing import Any

import torch
from torch import Tensor

from torchrrkf import linalg
from torchrrkf.linalg import checks
from torchrrkf.linalg.kernel import kernel
from torchrrkf.steps.analysis.base import Analysed, AnalysisStep
from torchrrkf.steps.analysis.kalman import kalman_update
from torchrrkf.steps.belief import Belief, Innovations
from torchrrkf.steps.truncation.eigen import Leading
from torchrrkf.systems.draws import Draws


class Modal(AnalysisStep):
    """The Kalman update with the best-observed directions first, for `truncation` to keep.

    After Gillijns, Bernstein and De Moor (2006). Directions that no sensor sees follow in order of
    variance: those that are kept, and with `sort_dropped` the others too.
    """

    def __init__(self, truncation: Leading, sort_dropped: bool = False) -> None:
        super().__init__()
        self.sort_dropped = sort_dropped
        self.rank, self.scaled = truncation.rank, truncation.scaled

    def forward(self, belief: Belief, seen: Innovations, prepared: Any, draws: Draws) -> Analysed:
        rows, rest = seen.rows[..., : belief.rows, :], seen.rows[..., belief.rows :, :]
        if belief.rows <= self.rank:
            modes = linalg.eigen(linalg.product(rows, rows.mT))[1]
        else:
            factor, last = (
                self.scaled(belief.factor),
                belief.rows if self.sort_dropped else self.rank,
            )
            tracked = torch.is_grad_enabled() and (rows.requires_grad or factor.requires_grad)
            modes = (_in_two_steps if tracked else _sorted_modes)(rows, factor, last)
        turned = seen._replace(rows=linalg.stack_rows(linalg.product(modes, rows), rest))
        return kalman_update(belief, turned, modes)


def _in_two_steps(rows: Tensor, factor: Tensor, last: int, lazy: bool = False) -> Tensor:
    """The modes of `rows`, with the unseen ones by variance if any is among the first `last`."""
    values, modes = linalg.eigen(linalg.product(rows, rows.mT))
    unseen = values <= 8 * rows.shape[-2] * torch.finfo(rows.dtype).eps * values[..., :1]
    unseen = unseen & unseen[..., last - 1 : last]
    if lazy and not unseen.any():
        return modes
    hidden = modes * unseen.unsqueeze(-1)
    gram = linalg.sandwich(hidden.mT, linalg.gram_if_any(factor, unseen))
    # Eigenvalues above 1, in falling order, hold the observed modes in their places.
    places = torch.arange(modes.shape[-1] + 1, 1, -1, device=modes.device) * ~unseen
    _, turn = linalg.eigen(_at_most_one(gram) + torch.diag_embed(places))
    return linalg.with_fixed_signs(linalg.product(turn, modes))


def _at_most_one(matrix: Tensor) -> Tensor:
    """Scales the eigenvalues of a semidefinite matrix."""
    return linalg.divide_or_zero(matrix, linalg.diagonal(matrix.detach()).sum(-1)[..., None, None])


def _in_one_step(rows: Tensor, factor: Tensor, last: int) -> Tensor | None:
    """The same from one eigenproblem, unless a mode lies between seen and unseen."""
    count, sensors = rows.shape[-2], rows.mT
    if sensors.shape[-2] > count:
        sensors = linalg.cholesky_rows(sensors)
    basis = linalg.orthonormal_rows(sensors)
    hidden = linalg.identity(count, rows) - basis.mT @ basis
    # The seen modes get eigenvalues from 2 to 3, and the others from 0 to 1.
    matrix = _at_most_one(rows @ rows.mT) + 2 * basis.mT @ basis
    values, modes = linalg.eigen(matrix + hidden @ _at_most_one(factor @ factor.mT) @ hidden)
    faint = (values > 1.5) & (values - 2 <= 64 * count * torch.finfo(rows.dtype).eps)
    return modes if checks.holds(~faint[..., :last]) else None


def _sorted_modes_forward(rows: Tensor, factor: Tensor, last: int) -> Tensor:
    """Each eigenproblem makes the host wait for a GPU, so that takes the longer way round."""
    remote = checks.is_remote(rows)
    modes = _in_one_step(rows, factor, last) if remote else None
    modes = _in_two_steps(rows, factor, last, lazy=not remote) if modes is None else modes
    return modes.expand_as(_shape(rows, factor, last)).contiguous()


def _shape(rows: Tensor, factor: Tensor, last: int) -> Tensor:
    batch = torch.broadcast_tensors(rows[..., 0, 0], factor[..., 0, 0])[0].shape
    return rows.new_empty(*batch, rows.shape[-2], rows.shape[-2])


_sorted_modes = kernel(_sorted_modes_forward, _shape, NotImplementedError)
