"""Bases and reduced models: principal components, balancing, linear inverse models."""

from torchrrkf.reduction.balancing import BalancedTruncation, balanced_truncation
from torchrrkf.reduction.bases import PrincipalComponents, principal_components
from torchrrkf.reduction.gaussian_process import regularized_components
from torchrrkf.reduction.linear_inverse import LinearInverseModel, linear_inverse_model

__all__ = [
    "BalancedTruncation",
    "LinearInverseModel",
    "PrincipalComponents",
    "balanced_truncation",
    "linear_inverse_model",
    "principal_components",
    "regularized_components",
]
