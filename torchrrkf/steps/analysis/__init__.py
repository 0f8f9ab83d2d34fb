"""Taking in the observation of one step."""

from torchrrkf.steps.analysis.base import AnalysisStep
from torchrrkf.steps.analysis.confined import Confined
from torchrrkf.steps.analysis.deterministic import Symmetric
from torchrrkf.steps.analysis.kalman import Kalman
from torchrrkf.steps.analysis.local import Local
from torchrrkf.steps.analysis.modal import Modal
from torchrrkf.steps.analysis.perturbed import Perturbed
from torchrrkf.steps.analysis.substitution import Substitution

__all__ = [
    "AnalysisStep",
    "Confined",
    "Kalman",
    "Local",
    "Modal",
    "Perturbed",
    "Substitution",
    "Symmetric",
]
