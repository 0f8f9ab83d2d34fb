"""Fast, batched, differentiable Kalman and ensemble filters for data assimilation."""

from torchrrkf import models
from torchrrkf.systems.constraints import Bounds
from torchrrkf.systems.coordinates import Coordinates
from torchrrkf.systems.covariances import Dense, Diagonal, Gaussian, LowRank, StateDependent
from torchrrkf.systems.operators import Linear, LinearOperator, Select
from torchrrkf.systems.settings import Learned, PerState
from torchrrkf.systems.simulation import simulate
from torchrrkf.systems.system import System
from torchrrkf.systems.time_varying import TimeVarying
