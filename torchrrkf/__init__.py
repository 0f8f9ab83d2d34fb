"""Fast, batched, differentiable Kalman and ensemble filters for data assimilation."""

from torchrrkf import filters, models, reduction, steps, warnings
from torchrrkf.grids.grid import Grid
from torchrrkf.moved import keep_released_paths
from torchrrkf.observations.gridded import Observations
from torchrrkf.steps.localization.injection import GaussianBumps, StateSubset
from torchrrkf.steps.localization.taper import GaspariCohn
from torchrrkf.systems.angles import Angles
from torchrrkf.systems.constraints import Bounds
from torchrrkf.systems.coordinates import Coordinates
from torchrrkf.systems.covariances import Dense, Diagonal, Gaussian, LowRank, StateDependent
from torchrrkf.systems.ensemble import Ensemble
from torchrrkf.systems.modules import pure
from torchrrkf.systems.operators import Linear, LinearOperator, Select
from torchrrkf.systems.parameters.augmentation import Parameter, augment
from torchrrkf.systems.settings import Learned, PerState
from torchrrkf.systems.simulation import simulate
from torchrrkf.systems.system import System
from torchrrkf.systems.time_varying import TimeVarying

keep_released_paths()

__all__ = [
    "Angles",
    "Bounds",
    "Coordinates",
    "Dense",
    "Diagonal",
    "Ensemble",
    "GaspariCohn",
    "Gaussian",
    "GaussianBumps",
    "Grid",
    "Learned",
    "Linear",
    "LinearOperator",
    "LowRank",
    "Observations",
    "Parameter",
    "PerState",
    "Select",
    "StateDependent",
    "StateSubset",
    "System",
    "TimeVarying",
    "augment",
    "filters",
    "models",
    "pure",
    "reduction",
    "simulate",
    "steps",
    "warnings",
]
