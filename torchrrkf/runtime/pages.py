"""Fewer page faults on Linux. Faulting memory in takes longer than the arithmetic that fills it."""

import ctypes
import mmap
import os
import platform
import weakref
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from functools import cache
from typing import Any

import torch
from torch import Tensor

from torchrrkf.runtime.internals import in_forward_mode, in_transform

_LARGE = 2**21  # numbers
_FRESH = 32 * 2**20  # bytes: the most that glibc can be told to keep
_HUGE_PAGE = 2 * 2**20  # bytes
_HUGE_PAGES = getattr(mmap, "MADV_HUGEPAGE", None)
_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3


@cache
def keep_freed_memory() -> None:
    """Stops glibc from handing each cycle's temporaries back, unless the user has tuned it."""
    tuned = any(name.startswith("MALLOC_") and "THRESHOLD" in name for name in os.environ)
    if platform.libc_ver()[0] == "glibc" and not tuned:
        ctypes.CDLL(None).mallopt(_M_MMAP_THRESHOLD, _FRESH)
        ctypes.CDLL(None).mallopt(_M_TRIM_THRESHOLD, 512 * 2**20)


def return_freed_memory() -> None:
    """Hands back what glibc has kept of small temporaries, which no large array could use."""
    if platform.libc_ver()[0] == "glibc":
        ctypes.CDLL(None).malloc_trim(0)


@cache
def _madvise() -> Any:
    function = ctypes.CDLL(None).madvise
    function.argtypes = [ctypes.c_void_p, ctypes.c_size_t, ctypes.c_int]
    return function


class _Pool:
    """Memory whose tensors have died, for the next ones. It grows only when none is idle."""

    def __init__(self) -> None:
        self.idle: list[mmap.mmap] = []

    def take(self, size: int) -> memoryview:
        """`size` bytes, which come back when the last reference to them goes."""
        whole = size + -size % _HUGE_PAGE
        if self.idle:
            pages = min(self.idle, key=lambda pages: abs(len(pages) - size))
            self.idle.remove(pages)
            if not whole <= len(pages) <= 2 * whole:
                pages.resize(whole)  # The pages that it has stay with it.
        else:
            pages = mmap.mmap(-1, whole, flags=mmap.MAP_PRIVATE)
            _madvise()(ctypes.addressof(ctypes.c_char.from_buffer(pages)), whole, _HUGE_PAGES)
        lent = memoryview(pages)[:size]
        weakref.finalize(lent, _give_back, weakref.ref(self), pages).atexit = False
        return lent


def _give_back(owner: weakref.ref[_Pool], pages: mmap.mmap) -> None:
    if (pool := owner()) is not None:
        pool.idle.append(pages)


_POOL: ContextVar[_Pool | None] = ContextVar("pool", default=None)


@contextmanager
def reusing_memory() -> Iterator[None]:
    """Within it each cycle's large results take the place of the last one's. Then that is freed."""
    keep_freed_memory()
    token = _POOL.set(_POOL.get() or _Pool())
    try:
        yield
    finally:
        _POOL.reset(token)


def is_large(count: int) -> bool:
    return not torch.compiler.is_compiling() and count >= _LARGE


def room(count: int, *operands: Tensor) -> Tensor | None:
    """An `out=` for a result of `count` numbers, or None where PyTorch's own does as well.

    PyTorch takes a large tensor fresh from the system, a small page at a time. This takes memory
    that is already there, or else asks for huge pages, as NumPy does.
    """
    if not is_large(count) or _HUGE_PAGES is None:
        return None
    dtype, tracked = operands[0].dtype, torch.is_grad_enabled()
    if any(t.dtype != dtype or not t.is_cpu or (tracked and t.requires_grad) for t in operands):
        return None
    # Forward-mode derivatives and torch.func's transforms take no `out=`.
    if in_forward_mode() or in_transform():
        return None
    if (pool := _POOL.get()) is not None and count * dtype.itemsize >= _FRESH:
        with suppress(OSError):  # If memory has run out, PyTorch says so below.
            return torch.frombuffer(pool.take(count * dtype.itemsize), dtype=dtype).resize_(0)
    space = torch.empty(count, dtype=dtype, device="cpu")
    skipped = -space.data_ptr() % mmap.PAGESIZE
    _madvise()(space.data_ptr() + skipped, max(0, space.nbytes - skipped), _HUGE_PAGES)
    return space.resize_(0)
