"""The exchangeable parts of a cycle. `filters.Filter` assembles any choice of them."""

from torchrrkf.steps.analysis import Kalman
from torchrrkf.steps.cholesky_truncation import Cholesky
from torchrrkf.steps.confined_analysis import Confined
from torchrrkf.steps.eigen_truncation import Eigen
from torchrrkf.steps.ensemble_analysis import Perturbed, Symmetric
from torchrrkf.steps.fixed_basis import Projection, Subspace
from torchrrkf.steps.inflation import (
    AdaptiveInflation,
    Inflation,
    RandomPerturbation,
    RelaxToPriorSpread,
    TraceRestoring,
    Update,
)
from torchrrkf.steps.injection import Injection
from torchrrkf.steps.learned_inflation import FlowInflation, InnovationInflation
from torchrrkf.steps.learned_taper import FlowTaper, FreeTaper
from torchrrkf.steps.local_analysis import Local
from torchrrkf.steps.members import Members
from torchrrkf.steps.propagation import Tangent
from torchrrkf.steps.sigma_points import SigmaPoints
from torchrrkf.steps.taper import Neighbourhood, Taper
from torchrrkf.steps.truncation import Compress

__all__ = [
    "AdaptiveInflation",
    "Cholesky",
    "Compress",
    "Confined",
    "Eigen",
    "FlowInflation",
    "FlowTaper",
    "FreeTaper",
    "Inflation",
    "Injection",
    "InnovationInflation",
    "Kalman",
    "Local",
    "Members",
    "Neighbourhood",
    "Perturbed",
    "Projection",
    "RandomPerturbation",
    "RelaxToPriorSpread",
    "SigmaPoints",
    "Subspace",
    "Symmetric",
    "Tangent",
    "Taper",
    "TraceRestoring",
    "Update",
]
