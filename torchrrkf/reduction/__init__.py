"""Bases and reduced models: principal components and balanced truncation."""

from torchrrkf.reduction.balancing import BalancedTruncation, balanced_truncation
from torchrrkf.reduction.bases import PrincipalComponents, principal_components
from torchrrkf.reduction.gaussian_process import regularized_components

__all__ = [
    "BalancedTruncation",
    "PrincipalComponents",
    "balanced_truncation",
    "principal_components",
    "regularized_components",
]
