"""The check that every array given to a reduction goes through."""

from typing import Any

import numpy as np
import torch
from torch import Tensor


def finite_array(value: Any, name: str, *, dims: int) -> Tensor:
    """`value` as a detached real tensor of `dims` axes: float32 if it was, otherwise float64."""
    tensor = value.detach() if isinstance(value, Tensor) else torch.from_numpy(np.array(value))
    if tensor.is_complex():
        raise TypeError(f"{name} must be real, found {tensor.dtype}")
    if tensor.ndim != dims or tensor.numel() == 0:
        raise ValueError(f"{name} must have {dims} non-empty axes, found {tuple(tensor.shape)}")
    if not tensor.isfinite().all():
        raise ValueError(f"{name} must be finite, found NaN or infinity")
    return tensor if tensor.dtype == torch.float32 else tensor.double()
