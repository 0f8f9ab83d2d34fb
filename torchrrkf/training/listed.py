"""All of torchrrkf, PyTorch and NumPy that a config from a checkpoint may use.

Add nothing that runs a program, opens a file, changes a class, or hands its own arguments on to a
user's function.
"""

import math
import operator
from functools import cache
from typing import Any

import numpy as np
import torch
from torch import nn

from torchrrkf.config.names import short_names
from torchrrkf.models.outside import OutsideModel

_PARTS = """
    range vector snapshots climatology simulate augment Parameter
    System Linear Select Angles Bounds Coordinates Grid Learned PerState TimeVarying
    Gaussian Ensemble Dense Diagonal LowRank StateDependent
    BalancedTruncation LinearInverseModel PrincipalComponents
    balanced_truncation linear_inverse_model principal_components regularized_components
    Advection KuramotoSivashinsky Lorenz2 Lorenz63 Lorenz96 MHD MassSpring QG RandomWalk Sine
    StaggeredMHD StormTrack TwoScaleLorenz96
    MeanOnly Members Particles SigmaPoints Tangent Cholesky Compress Eigen Projection Subspace
    Confined Corrected FiniteSize HalfGain Hybrid Kalman Local Perturbed Reweighting Serial
    Symmetric FlowTaper FreeTaper GaspariCohn GaussianBumps StateSubset
    AdaptiveInflation AdaptiveStateInflation FlowInflation InnovationInflation RandomPerturbation
    RelaxToPriorPerturbations RelaxToPriorSpread TraceRestoring
    Filter BalancedKF CDRRUKF DEnKF DirectSubstitution EAKF EKF ETKF EnKF EnKFN EnSLKF FreeRun IEnKS
    KF LETKF ParticleFilter RRSQRT RRTSQRT SLKF SSQRTKF SVDRRUKF SqrtSLKF SubspaceEnKF SubspaceKF
    UKF Var3D Var4D
"""
_FUNCTIONS = {
    math: "pow",
    operator: "add getitem mul neg pow sub truediv",
    np: "arange array diag eye full geomspace linspace ones tile zeros",
    np.random: "default_rng",
    torch: "arange diag eye full linspace ones tensor tile zeros",
}
# The methods and properties of each class and its subclasses. A model that holds no other model
# lists `forward`.
_MEMBERS = {
    "Tensor": "T mT ndim shape dtype flatten mean narrow repeat reshape std sum var",
    "ndarray": "T ndim shape size",
    "Generator": "normal",
    "System": "size",
    "Gaussian": "mean covariance",
    "Setting": "value",
    "Learned": "value",
    "Coordinates": "distance offsets",
    "Grid": "coordinates covariance flatten model sensors",
    "PrincipalComponents": "basis explained_variance project reconstruct",
    "BalancedTruncation": "error_bounds system",
    "PlasmaGrid": "centres coordinates divergence fields lattice region sensors smooth_factor",
    "SolarWind": "forward constraint courant_number initial_state scale",
    "StaggeredMHD": "centred remove_divergence",
    "MassSpring": "forward matrices sine_input",
    "QG": "forward tracks",
    "RandomWalk": "forward noise_covariance",
    "StormTrack": "forward mean_operator observation_matrix streamfunction wind",
} | dict.fromkeys(
    [
        *("Advection", "KuramotoSivashinsky", "Lorenz2", "Lorenz63", "Lorenz96", "Sine"),
        *("TwoScaleLorenz96", "Linear", "Select", "Sensors", "Bounds"),
        *("GaspariCohn", "GaussianBumps", "StateSubset"),
    ],
    "forward",
)
_DATA = (type(None), bool, int, float, complex, str, range, torch.dtype, torch.device)
_TENSORS = (torch.Tensor, nn.Parameter)


@cache
def by_name() -> dict[str, Any]:
    """The listed classes and functions, under the names that a config has for them."""
    short = short_names()
    found = {name: short[name] for name in _PARTS.split()}
    for module, names in _FUNCTIONS.items():
        found |= {f"{module.__name__}.{name}": getattr(module, name) for name in names.split()}
    for name, layer in vars(nn).items():
        if isinstance(layer, type) and _is_layer(layer):
            found[f"torch.nn.{name}"] = found[f"{layer.__module__}.{name}"] = layer
    return found


def _is_layer(kind: type) -> bool:
    return issubclass(kind, nn.Module) and kind.__module__.startswith("torch.nn.modules.")


def is_callable(value: Any) -> bool:
    """Whether this is a listed class or function itself."""
    return any(value is listed for listed in by_name().values())


def is_data(value: Any) -> bool:
    """Whether this is a number, a text or an array of numbers."""
    if type(value) is np.ndarray or isinstance(value, np.generic):
        return value.dtype.kind in "biufc"
    return type(value) in _DATA or type(value) in _TENSORS


def is_part(value: Any) -> bool:
    """Whether this is an object of a listed class, or a module that one of them has made."""
    kind = type(value)
    if kind.__module__.startswith("torchrrkf."):
        made = isinstance(value, nn.Module) or kind.__name__ == "Simulation"
        return (made or is_callable(kind)) and not isinstance(value, OutsideModel)
    return _is_layer(kind) or kind is np.random.Generator


def has_member(value: Any, name: str) -> bool:
    """Whether `name` is a listed method or property of `value`."""
    ours = ("torchrrkf", "torch", "numpy")
    kinds = (kind for kind in type(value).__mro__ if kind.__module__.partition(".")[0] in ours)
    return any(name in _MEMBERS.get(kind.__name__, "").split() for kind in kinds)
