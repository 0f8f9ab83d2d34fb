"""What a C++ kernel takes, and the checks of a tensor against that.

A shape is written as its axes, with spaces between them: "*items size+1 size". A name is a size on
which all operands must agree, and anything else is arithmetic on such names. A first axis with a
star stands for any number of batch axes; in arithmetic its name is their product.
"""

import math
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, TypeAlias

import torch
from torch import Tensor

# A tensor (*batch, [steps], *own), how many axes are its own, and whether it has that of the steps.
Sequenced: TypeAlias = tuple[Tensor, int, bool]


class OperandError(ValueError):
    """A kernel cannot take these operands. It has not been called."""


class Storage(NamedTuple):
    """What an operand's name stands for in arithmetic, where an absent one is None."""

    itemsize: int
    transposed: bool


class Sizes:
    """The named values of one call. Each is set by the first operand or number that has it."""

    def __init__(self, numbers: dict[str, Any]) -> None:
        self.values = dict(numbers)
        self._batches: dict[str, tuple[int, ...]] = {}
        self._derived: list[tuple[str, str, int]] = []

    def __getitem__(self, formula: str) -> Any:
        """Formulas come from the declarations in this package, and never from a user."""
        return eval(formula, {"__builtins__": {}}, self.values)

    def match(self, what: str, axis: str, length: int) -> None:
        if not axis.isidentifier():
            self._derived.append((what, axis, length))
        elif self.values.setdefault(axis, length) != length:
            raise OperandError(f"{what}, where {axis} is {self.values[axis]}")

    def match_batch(self, what: str, name: str, batch: tuple[int, ...]) -> None:
        """Axes of length 1 move no number, so they may differ."""
        known = self._batches.setdefault(name, batch)
        self.values[name] = math.prod(known)
        if [n for n in batch if n != 1] != [n for n in known if n != 1]:
            raise OperandError(f"{what}, where *{name} is {known}")

    def broadcast(self, what: str, name: str, batch: tuple[int, ...], whole: bool) -> None:
        """`batch` must broadcast to the named one; or be the same, if it is to be `whole`."""
        known = self._batches.setdefault(name, batch)
        fits = all(n in (1, m) for n, m in zip(batch[::-1], known[::-1], strict=False))
        if len(batch) > len(known) or not fits or (whole and batch != known):
            raise OperandError(f"{what}, where *{name} is {known}")

    def match_derived(self) -> None:
        for what, axis, length in self._derived:
            if self[axis] != length:
                raise OperandError(f"{what}, where {axis} is {self[axis]}")


@dataclass(frozen=True)
class Read:
    """A contiguous tensor that a kernel reads.

    Args:
        shape: Its axes.
        dtypes: Those that it may have. By default it has the kernel's floating-point type.
        optional: Whether it may be None, which the kernel gets as a null pointer.
        transposable: Whether its transpose may be contiguous instead.
    """

    shape: str
    dtypes: tuple[torch.dtype, ...] = ()
    optional: bool = False
    transposable: bool = False
    written: ClassVar[bool] = False

    def check(self, name: str, given: Any, real: torch.dtype, sizes: Sizes) -> list[int]:
        """Raises OperandError, or returns what the kernel is told of the layout."""
        if given is None:
            if not self.optional:
                raise OperandError(f"{name} is missing")
            sizes.values[name] = None
            return []
        tensor = tensor_of(given)
        if not tensor.is_cpu:
            raise OperandError(f"{name} is on the device {tensor.device}, and must be on the CPU")
        if tensor.dtype not in (dtypes := self.dtypes or (real,)):
            wanted = " or ".join(map(str, dtypes))
            raise OperandError(f"{name} has the dtype {tensor.dtype}, and must have {wanted}")
        what = f"{name} has the shape {tuple(tensor.shape)}, and must have ({self.shape})"
        self._check_shape(what, given, sizes)
        if not self._takes_strides(tensor):
            raise OperandError(f"{name} has the strides {tensor.stride()}, and must be contiguous")
        if self.written and tensor.is_neg():
            raise OperandError(f"{name} is a negated view, into which a kernel cannot write")
        sizes.values[name] = Storage(tensor.itemsize, not tensor.is_contiguous())
        return self._layout(given)

    def _check_shape(self, what: str, tensor: Any, sizes: Sizes) -> None:
        axes, shape = self.shape.split(), tuple(tensor.shape)
        batch = axes.pop(0)[1:] if self.shape.startswith("*") else None
        leading = len(shape) - len(axes)
        if leading < 0 or (leading and batch is None):
            raise OperandError(what)
        if batch is not None:
            sizes.match_batch(what, batch, shape[:leading])
        for axis, length in zip(axes, shape[leading:], strict=True):
            sizes.match(what, axis, length)

    def _takes_strides(self, tensor: Tensor) -> bool:
        return tensor.is_contiguous() or (self.transposable and tensor.mT.is_contiguous())

    def _layout(self, given: Any) -> list[int]:
        return []


class Write(Read):
    """A contiguous tensor into which a kernel writes."""

    written = True


@dataclass(frozen=True)
class ReadSeries(Read):
    """A `Sequenced` operand with any strides, whose shape is "*batch steps own...".

    Its batch axes broadcast, and it may lack the steps. The kernel is told how many axes are its
    own, whether it has steps, the number of axes, the shape and the strides.

    Args:
        reducible: Whether it may lack own axes too, from the first on.
        shared: Whether the batch axes of a written one may broadcast as well.
    """

    reducible: bool = False
    shared: bool = False

    def _check_shape(self, what: str, given: Sequenced, sizes: Sizes) -> None:
        (tensor, own_axes, timed), (batch, steps, *own) = given, self.shape.split()
        axes, shape = [steps] * timed + own[len(own) - own_axes :], tuple(tensor.shape)
        known = own_axes == len(own) or (self.reducible and 0 <= own_axes < len(own))
        if not known or (leading := len(shape) - len(axes)) < 0 or not tensor.numel():
            raise OperandError(what)
        sizes.broadcast(what, batch[1:], shape[:leading], self.written and not self.shared)
        for axis, length in zip(axes, shape[leading:], strict=True):
            sizes.match(what, axis, length)

    def _takes_strides(self, tensor: Tensor) -> bool:
        return not self.written or tensor.is_contiguous()

    def _layout(self, given: Sequenced) -> list[int]:
        tensor, own_axes, timed = given
        return [own_axes, timed, tensor.ndim, *tensor.shape, *tensor.stride()]


class WriteSeries(ReadSeries):
    """The same, contiguous and written."""

    written = True


def tensor_of(given: Tensor | Sequenced) -> Tensor:
    return given[0] if isinstance(given, tuple) else given
