"""Two-dimensional ideal magnetohydrodynamics."""

from torchrrkf.models.mhd.model import MHD

__all__ = ["MHD"]
