"""The OpenMP runtime that PyTorch has loaded: GNU's, or LLVM's, which Intel's is too."""

import ctypes
import os
from functools import cache
from typing import Any

import torch


@cache
def function(name: str) -> Any:
    """A function of the runtime, or None."""
    # Symbols of the whole process come first, as they do for PyTorch itself.
    for library in (None, torch._C.__file__) if os.name == "posix" else ("libiomp5md",):
        try:
            return ctypes.CDLL(library)[name]
        except (OSError, AttributeError):
            continue
    return None


def llvm_runtime() -> str | None:
    """The runtime's file, if it is of the kind that Clang's code calls."""
    return _file_of("__kmpc_fork_call")


def runtime_file() -> str | None:
    return llvm_runtime() or _file_of("GOMP_parallel")


def bound_cpus() -> set[int]:
    """The processors to which OMP_PROC_BIND or OMP_PLACES ties the threads; usually none."""
    cpus, places = set(), function("omp_get_num_places")
    for place in range(places() if places and function("omp_get_proc_bind")() else 0):
        numbers = (ctypes.c_int * function("omp_get_place_num_procs")(place))()
        function("omp_get_place_proc_ids")(place, numbers)
        cpus.update(numbers)
    return cpus


def _file_of(name: str) -> str | None:
    if function(name) is None or function("dladdr") is None:
        return None
    found = (ctypes.c_char_p * 4)()  # Dl_info, which starts with the file's name
    known = function("dladdr")(ctypes.cast(function(name), ctypes.c_void_p), found)
    return os.path.normpath(os.fsdecode(path)) if known and (path := found[0]) else None
