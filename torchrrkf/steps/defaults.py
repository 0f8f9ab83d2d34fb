"""The parts of a filter that is given none."""

from torchrrkf.steps.analysis.base import AnalysisStep
from torchrrkf.steps.analysis.kalman import Kalman
from torchrrkf.steps.propagation.base import Propagation
from torchrrkf.steps.truncation.base import Truncation
from torchrrkf.steps.truncation.compress import Discard


def default_analysis() -> AnalysisStep:
    return Kalman()


def default_truncation(propagation: Propagation) -> Truncation | None:
    return None if propagation.has_covariance else Discard()
