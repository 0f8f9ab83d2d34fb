"""Work that only some experiments of a batch need."""

from collections.abc import Callable

from torch import Tensor

from torchrrkf.linalg import checks


def only_where(
    wanted: Tensor,
    work: Callable[..., tuple[Tensor, ...]],
    operands: tuple[Tensor, ...],
    otherwise: tuple[Tensor, ...],
) -> tuple[Tensor, ...]:
    """`work(*operands)` for the experiments in the mask `wanted` (*batch), else `otherwise`.

    All tensors start with the whole batch's axes. Where the mask may be read, the other experiments
    cost nothing.
    """
    if checks.may_read(wanted):
        picks, last = wanted.flatten().nonzero().squeeze(-1), wanted.ndim - 1
        if len(picks) == wanted.numel():
            return work(*operands)
        if not len(picks):
            return otherwise
        results = work(*(part.flatten(0, last).index_select(0, picks) for part in operands))
        return tuple(
            old.flatten(0, last).index_copy(0, picks, new).reshape(old.shape)
            for old, new in zip(otherwise, results, strict=True)
        )
    return chosen(wanted, work(*operands), otherwise)


def chosen(
    wanted: Tensor, results: tuple[Tensor, ...], otherwise: tuple[Tensor, ...]
) -> tuple[Tensor, ...]:
    """`results` for the experiments in the mask `wanted` (*batch), else `otherwise`."""
    return tuple(
        new.where(wanted[(..., *[None] * (new.ndim - wanted.ndim))], old)
        for new, old in zip(results, otherwise, strict=True)
    )
