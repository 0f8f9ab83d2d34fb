"""Counts what would make the host wait for a GPU."""

from collections import Counter
from contextlib import ExitStack
from unittest import mock

import torch
from torch.utils._python_dispatch import TorchDispatchMode

WAITING = {
    *("_local_scalar_dense", "is_nonzero", "equal", "allclose", "nonzero", "masked_select"),
    *("_linalg_eigh", "_linalg_svd", "_linalg_check_errors", "linalg_eig", "linalg_lstsq"),
    *("_unique2", "unique_dim", "unique_consecutive", "bincount", "linalg_matrix_exp"),
    "lift_fresh",  # a tensor made of Python's numbers, whose copy to a GPU blocks
}


class Waits(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.calls, self.operations, self.most_matrices = Counter(), 0, 0

    def __enter__(self):
        self.patches = ExitStack()
        for name in ("tolist", "numpy", "cpu"):  # On a CPU these dispatch nothing.
            self.patches.enter_context(mock.patch.object(torch.Tensor, name, self._counted(name)))
        return super().__enter__()

    def __exit__(self, *details):
        self.patches.close()
        return super().__exit__(*details)

    def _counted(self, name):
        original = getattr(torch.Tensor, name)

        def call(tensor, *arguments, **keywords):
            self.calls[name] += 1
            return original(tensor, *arguments, **keywords)

        return call

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        name = function.overloadpacket.__name__
        self.operations += not function.is_view
        if function.namespace == "torchrrkf":  # Look inside the kernels too.
            with ExitStack() as stack:
                TorchDispatchMode.__enter__(self)
                stack.callback(TorchDispatchMode.__exit__, self, None, None, None)
                key = torch._C.DispatchKey.CompositeExplicitAutograd
                return function._op_dk(key, *args, **kwargs or {})
        masked = name.startswith("index") and isinstance(args[1], list | tuple)
        masked = masked and any(i is not None and i.dtype == torch.bool for i in args[1])
        sized_by_values = name == "repeat_interleave" and "output_size" not in (kwargs or {})
        if name in WAITING or masked or sized_by_values:
            self.calls[name] += 1
        if name in ("_linalg_eigh", "_linalg_svd"):
            self.most_matrices = max(self.most_matrices, args[0].shape[:-2].numel())
        return function(*args, **kwargs or {})
