"""Calls a C++ kernel, once its operands are known to be what it has declared.

The checks depend only on each operand's dtype, device, shape and strides, and on the numbers. So
they run once for each such combination, and later calls look up what they found.
"""

import ctypes
import os
import struct
import threading
from collections.abc import Callable, Sequence
from numbers import Integral, Real
from typing import Any, ClassVar, NamedTuple

import torch

from torchrrkf.runtime.building import Library
from torchrrkf.runtime.devices import thread_count
from torchrrkf.runtime.native.operands import OperandError, Read, Sizes, WriteSeries, tensor_of

C_TYPES = {torch.float32: "float", torch.float64: "double"}
_MOST_PREPARED = 256  # for each kernel
_NO_MEMORY = -1
# As `Interpreter` in `linalg/cpp/threads.h`: by these a long kernel runs the handlers of signals.
_INTERPRETER = (ctypes.c_void_p * 7)(
    *(
        ctypes.cast(ctypes.pythonapi[name], ctypes.c_void_p)
        for name in (
            *("PyEval_SaveThread", "PyEval_RestoreThread", "PyGILState_Ensure"),
            *("PyGILState_Release", "PyErr_CheckSignals", "PyThread_get_thread_ident"),
        )
    ),
    threading.main_thread().ident,
)
_FIRST_WORD = ctypes.addressof(_INTERPRETER)
if hasattr(os, "register_at_fork"):  # The thread that forks is the child's main one.
    os.register_at_fork(after_in_child=lambda: _INTERPRETER.__setitem__(-1, threading.get_ident()))


class _CheckedCall(NamedTuple):
    function: Callable[[bytes], int]
    constants: bytes  # the words of the table that follow the addresses
    nulls: int  # how many operands are absent or empty, and so have no address


class NativeKernel:
    """A function that a library exports by `linalg/cpp/exports.h`, for float32 and float64.

    Call it with its operands and then its numbers, each in the order of the declaration. The first
    operand's dtype is the kernel's. The values in a table of indices are the caller's concern.

    Args:
        load: Gives the library of a source.
        source: The name of that source.
        name: The exported name, without its type.
        passes: What the function gets between the operands and the number of threads: formulas in
            the sizes and numbers, with commas between them.
        requires: Formulas that must be true.
        **parameters: The operands, as in `operands.py`; and then the numbers, as int or float.
    """

    declared: ClassVar[list["NativeKernel"]] = []

    def __init__(
        self,
        load: Callable[[str], Library | None],
        source: str,
        name: str,
        /,
        passes: str,
        requires: Sequence[str] = (),
        **parameters: Read | type,
    ) -> None:
        self.load, self.source, self.name = load, source, name
        self.passes, self.requires = passes, requires
        self.operands = {k: v for k, v in parameters.items() if isinstance(v, Read)}
        self.numbers = {k: v for k, v in parameters.items() if not isinstance(v, Read)}
        self._count = len(self.operands)
        self._pack = struct.Struct(f"{1 + self._count}P").pack
        self._prepared: dict[tuple[Any, ...], _CheckedCall] = {}
        self.declared.append(self)

    def __str__(self) -> str:
        return f"{self.source}.{self.name}"

    def __call__(self, *arguments: Any) -> int:
        """Returns what the function does, or 0.

        Raises OperandError instead of calling it. After a MemoryError, or the exception of a
        signal's handler, the results are incomplete.
        """
        found: list[Any] = [thread_count(), arguments[self._count :]]
        addresses = [_FIRST_WORD]
        for given in arguments[: self._count]:
            if given is None:
                found.append(None)
                addresses.append(0)
                continue
            if type(given) is tuple:
                given, own_axes, timed = given
                found += (own_axes, timed)
            if given.is_neg():
                return self(*self._resolved(arguments))
            found += (given.dtype, given.is_cpu, given.shape, given.stride())
            addresses.append(given.data_ptr())
        key = tuple(found)
        function, constants, nulls = self._prepared.get(key) or self._keep(key, arguments)
        if addresses.count(0) > nulls:
            raise OperandError(f"the kernel {self} got a tensor that has no memory")
        if (result := function(self._pack(*addresses) + constants)) == _NO_MEMORY:
            raise MemoryError(
                f"there is no memory left for the kernel {self}. Use fewer members, a lower rank "
                "or fewer threads"
            )
        return result

    def _resolved(self, arguments: Sequence[Any]) -> list[Any]:
        """A view such as `z.conj().imag` keeps its sign outside its memory, so it is copied."""
        self._prepare(arguments)  # which refuses one that is written
        operands = [
            (given[0].resolve_neg(), *given[1:])
            if isinstance(given, tuple)
            else (None if given is None else given.resolve_neg())
            for given in arguments[: self._count]
        ]
        return [*operands, *arguments[self._count :]]

    def _keep(self, key: tuple[Any, ...], arguments: Sequence[Any]) -> _CheckedCall:
        if len(self._prepared) >= _MOST_PREPARED:
            self._prepared.clear()
        prepared = self._prepared[key] = self._prepare(arguments)
        return prepared

    def _prepare(self, arguments: Sequence[Any]) -> _CheckedCall:
        try:
            dtype, words = self._checked(arguments)
        except OperandError as error:
            raise OperandError(f"in the kernel {self}, {error}") from None
        if (library := self.load(self.source)) is None:
            raise RuntimeError(f"the library of the kernel {self} is not built")
        kinds = "".join("d" if isinstance(word, float) else "q" for word in words)
        nulls = sum(a is None or not tensor_of(a).numel() for a in arguments[: self._count])
        function = library[f"{self.name}_{C_TYPES[dtype]}"]
        return _CheckedCall(function, struct.pack(kinds, *words), nulls)

    def _checked(self, arguments: Sequence[Any]) -> tuple[torch.dtype, list[int | float]]:
        """The kernel's dtype, and the words that follow the addresses."""
        names = [*self.operands, *self.numbers]
        if len(arguments) != len(names):
            raise OperandError(f"{len(arguments)} arguments are given for {', '.join(names)}")
        given = dict(zip(names, arguments, strict=True))
        if arguments[0] is None:
            raise OperandError(f"{names[0]} is missing")
        if (dtype := tensor_of(arguments[0]).dtype) not in C_TYPES:
            raise OperandError(f"{names[0]} has the dtype {dtype}, not float32 or float64")
        for name, kind in self.numbers.items():
            if not isinstance(given[name], Real if kind is float else Integral):
                raise OperandError(f"{name} is {given[name]!r}, not of type {kind.__name__}")
        sizes = Sizes({name: kind(given[name]) for name, kind in self.numbers.items()})
        # The first written series has the batch axes against which the other series broadcast.
        order = sorted(self.operands.items(), key=lambda pair: not isinstance(pair[1], WriteSeries))
        layouts = {name: each.check(name, given[name], dtype, sizes) for name, each in order}
        sizes.match_derived()
        for formula in self.requires:
            if not sizes[formula]:
                known = {k: v for k, v in sizes.values.items() if isinstance(v, int)}
                raise OperandError(f"{formula!r} must hold, and the sizes are {known}")
        layout = [word for name in self.operands for word in layouts[name]]
        return dtype, [*sizes[f"[{self.passes}]"], thread_count(), *layout]
