"""The exchangeable parts of a cycle. `filters.Filter` assembles any choice of them."""

from torchrrkf.steps.analysis.confined import Confined
from torchrrkf.steps.analysis.corrected import Corrected
from torchrrkf.steps.analysis.deterministic import FiniteSize, HalfGain, Symmetric
from torchrrkf.steps.analysis.hybrid import Hybrid
from torchrrkf.steps.analysis.kalman import Kalman
from torchrrkf.steps.analysis.local import Local
from torchrrkf.steps.analysis.open import EnsembleAnalysis, MeanAnalysis
from torchrrkf.steps.analysis.perturbed import Perturbed
from torchrrkf.steps.analysis.reweighting import Reweighting
from torchrrkf.steps.analysis.serial import Serial
from torchrrkf.steps.analysis.transform import EnsembleSpace, EnsembleTransform
from torchrrkf.steps.analysis_data import AnalysisData
from torchrrkf.steps.inflation.adaptive import AdaptiveInflation
from torchrrkf.steps.inflation.base import Inflation, Update
from torchrrkf.steps.inflation.each_state import AdaptiveStateInflation
from torchrrkf.steps.inflation.learned import FlowInflation, InnovationInflation
from torchrrkf.steps.inflation.restoring import (
    RandomPerturbation,
    RelaxToPriorPerturbations,
    RelaxToPriorSpread,
    TraceRestoring,
)
from torchrrkf.steps.localization.injection import Injection
from torchrrkf.steps.localization.learned import FlowTaper, FreeTaper
from torchrrkf.steps.localization.taper import Neighbourhood, Taper
from torchrrkf.steps.propagation.base import MeanOnly
from torchrrkf.steps.propagation.members import Members
from torchrrkf.steps.propagation.particles import Particles
from torchrrkf.steps.propagation.sigma_points import SigmaPoints
from torchrrkf.steps.propagation.tangent import Tangent
from torchrrkf.steps.truncation.cholesky import Cholesky
from torchrrkf.steps.truncation.compress import Compress
from torchrrkf.steps.truncation.eigen import Eigen
from torchrrkf.steps.truncation.fixed_basis import Projection, Subspace
from torchrrkf.systems.modules import distributable

__all__ = [
    "AdaptiveInflation",
    "AdaptiveStateInflation",
    "AnalysisData",
    "Cholesky",
    "Compress",
    "Confined",
    "Corrected",
    "Eigen",
    "EnsembleAnalysis",
    "EnsembleSpace",
    "EnsembleTransform",
    "FiniteSize",
    "FlowInflation",
    "FlowTaper",
    "FreeTaper",
    "HalfGain",
    "Hybrid",
    "Inflation",
    "Injection",
    "InnovationInflation",
    "Kalman",
    "Local",
    "MeanAnalysis",
    "MeanOnly",
    "Members",
    "Neighbourhood",
    "Particles",
    "Perturbed",
    "Projection",
    "RandomPerturbation",
    "RelaxToPriorPerturbations",
    "RelaxToPriorSpread",
    "Reweighting",
    "Serial",
    "SigmaPoints",
    "Subspace",
    "Symmetric",
    "Tangent",
    "Taper",
    "TraceRestoring",
    "Update",
    "distributable",
]
