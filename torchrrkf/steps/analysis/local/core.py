"""The local analysis at any places, and its choice between the CPU's kernels and PyTorch."""

from collections.abc import Callable

from torch import Tensor

from torchrrkf.steps.analysis.base import Use
from torchrrkf.steps.analysis.deterministic import Symmetric
from torchrrkf.steps.analysis.local import plain
from torchrrkf.steps.analysis.local.fused import Fused
from torchrrkf.steps.analysis.transform import EnsembleTransform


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
    """`whitened` (p, 1 + members) is the innovation beside the anomalies, if that is at hand."""

    def __init__(self, problem: plain.LocalProblem, whitened: Tensor | None = None) -> None:
        self.problem, self.fused = problem, None
        if problem.prepared.fused and not problem.seen.stiff:
            fused = Fused(problem)
            self.fused = (fused, fused.whitened(whitened)) if fused.applies() else None

    def update(self, transform: EnsembleTransform, draw: Callable[[], Tensor]) -> plain.Moved:
        """`draw` gives the observations' perturbations (..., members, p), if any are wanted."""
        if self.fused and plain.is_symmetric(transform):
            return self.fused[0].update(self.fused[1])
        return plain.update(self.problem, transform, draw)

    def predictions(self) -> Tensor:
        """Each observation's error and variance (..., p, 2), given the tapered ones before it."""
        if self.fused:
            return self.fused[0].predictions(self.fused[1])
        return plain.predictions(self.problem)
