"""Spares eager forward-mode derivatives a slow path of PyTorch.

In `2 * x` the number becomes a tensor whose tangent is a lazy zero, and the shape of each result
with such a zero is worked out in Python, at some 100 µs. The operations that take a number as a
number have no such tangent.
"""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

_aten = torch.ops.aten
_WITH_NUMBER = {
    Tensor.add: _aten.add.Scalar,
    Tensor.sub: _aten.sub.Scalar,
    Tensor.mul: _aten.mul.Scalar,
    Tensor.div: _aten.div.Scalar,
    Tensor.__rsub__: _aten.rsub.Scalar,
}


class _NumbersAsNumbers(TorchFunctionMode):
    def __torch_function__(
        self, function: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        if len(args) == 2 and type(args[1]) in (int, float) and type(args[0]) is Tensor:
            function = function if kwargs else _WITH_NUMBER.get(function, function)
        return function(*args, **(kwargs or {}))


def numbers_as_numbers() -> AbstractContextManager[Any]:
    """A context for the model's call. The compiler needs none."""
    return nullcontext() if torch.compiler.is_compiling() else _NumbersAsNumbers()
