"""The local analysis at any places, and its choice between the CPU's kernels and PyTorch."""

from collections.abc import Callable

from torch import Tensor

from torchrrkf.steps.analysis.base import Use
from torchrrkf.steps.analysis.deterministic import Symmetric
from torchrrkf.steps.analysis.local import plain
from torchrrkf.steps.analysis.local.fused import Fused
from torchrrkf.steps.analysis.transform import EnsembleTransform
from torchrrkf.steps.belief import Innovations
from torchrrkf.steps.localization.taper import Taper
from torchrrkf.steps.localization.vicinity import Vicinity


def local_transform(transform: EnsembleTransform | None) -> EnsembleTransform:
    """The transform of a local analysis, if it can be one."""
    if transform is None:
        return Symmetric()
    if not isinstance(transform, EnsembleTransform):
        raise TypeError(
            f"transform must be an EnsembleTransform, such as HalfGain(), not {transform!r:.60}"
        )
    if transform.obstacle(Use.DISTRIBUTION):
        raise ValueError(
            f"{type(transform).__name__} cannot be localized: with a forward of its own or an "
            "injection, it does more than find weights on the members"
        )
    return transform


class LocalAnalysis:
    """Of a `factor` (*batch, members, times × size), at the places of its `size` states.

    `whitened` is the innovation and anomalies of `seen` as (p, 1 + members), if they are at hand.
    """

    def __init__(
        self,
        factor: Tensor,
        size: int,
        seen: Innovations,
        taper: Taper,
        prepared: Vicinity,
        step: Tensor,
        whitened: Tensor | None = None,
    ) -> None:
        self.factor, self.size, self.step = factor, size, step
        self.given, self.fused = (seen, taper, prepared), None
        if prepared.fused and not seen.stiff:
            fused = Fused(factor, size, *self.given, step)
            self.fused = (fused, fused.whitened(whitened)) if fused.applies() else None

    def update(self, transform: EnsembleTransform, draw: Callable[[], Tensor]) -> plain.Moved:
        """`draw` gives the observations' perturbations (..., members, p), if any are wanted."""
        if self.fused and plain.is_symmetric(transform):
            return self.fused[0].update(self.fused[1])
        return plain.update(self.factor, self.size, *self.given, self.step, transform, draw)

    def predictions(self) -> Tensor:
        """Each observation's error and variance (..., p, 2), given the tapered ones before it."""
        if self.fused:
            return self.fused[0].predictions(self.fused[1])
        return plain.predictions(*self.given, self.step)
