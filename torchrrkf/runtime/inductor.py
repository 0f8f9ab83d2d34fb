"""Sets up `torch.compile`: a compiler that works, a cache that lasts, and less work for both.

Imported on first use, since PyTorch's compiler takes seconds to import.
"""

import os
import shlex
import sys
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext, suppress
from functools import cache
from pathlib import Path
from typing import Any

import torch
from torch._dynamo.backends.registry import get_default_backend
from torch._functorch import config as autograd_config
from torch._functorch._aot_autograd import graph_compile
from torch._inductor import codecache, config
from torch._inductor.runtime.cache_dir_utils import default_cache_dir

from torchrrkf.runtime.caches import cache_folders, digest, processor_key, require_room
from torchrrkf.runtime.compilers import Compiler, find_compiler, find_threaded_compiler, warn_once

_ROOM = 2**29  # bytes. One precompiled header takes 150 MB.
_CACHE = "TORCHINDUCTOR_CACHE_DIR"
_CACHES_KERNELS = "autograd_cache_allow_custom_autograd_functions"


def with_our_backend(arguments: dict[str, Any]) -> dict[str, Any]:
    """Arguments of `torch.compile`. Those that ask for another backend stay as they are."""
    options = dict(arguments.get("options") or {})
    if (arguments.get("backend") or get_default_backend()) != "inductor" or "use_aoti" in options:
        return arguments
    for_dynamo = {key: options.pop(key) for key in options.keys() & {"guard_filter_fn"}}
    backend = _Inductor(arguments.get("mode"), options, arguments.get("dynamic"))
    return arguments | {"backend": backend, "mode": None, "options": for_dynamo or None}


class _Inductor(torch._TorchCompileInductorWrapper):
    """PyTorch's default backend. The user's `mode` and `options` go before ours."""

    def __init__(self, mode: str | None, options: dict | None, dynamic: bool | None) -> None:
        super().__init__(mode, options, dynamic)
        self.config = _compiler_options() | self.config
        keep_cache()

    def __call__(self, model_: Any, inputs_: Any, **keywords: Any) -> Any:
        # The kernels' backward passes are traced into the graph, and so are part of its key.
        cacheable = nullcontext()
        if hasattr(autograd_config, _CACHES_KERNELS):
            cacheable = autograd_config.patch({_CACHES_KERNELS: True})  # type: ignore[attr-defined]
        with cacheable, _tracing_once():
            return super().__call__(model_, inputs_, **keywords)


def keep_cache() -> Path:
    """Moves the compiler's cache from /tmp to ours, unless the user chose one. Returns it."""
    # PyTorch writes its default into the variable, as soon as it has been asked for it.
    default = os.path.abspath(default_cache_dir())
    if (os.environ.get(_CACHE) or default) == default:
        os.environ[_CACHE] = default
        if folder := _own_folder():
            os.environ[_CACHE] = str(folder)
    folder = Path(os.environ[_CACHE])
    if folder.name == _folder_name() and hasattr(codecache, "_HEADER_DIR"):
        # These ignore the variable, and a missing one is built again even on a hit in the cache.
        codecache._HEADER_DIR = str(folder / "precompiled_headers")
        codecache._HEADER_LOCK_DIR = str(folder / "precompiled_headers" / "locks")
    return folder


@cache
def _folder_name() -> str:
    """The compiler's own keys leave out the processor, for which its code is tuned."""
    return f"inductor-{processor_key()}"


def _own_folder() -> Path | None:
    for top in cache_folders():
        folder = top / _folder_name()
        # Inductor writes the path into commands and source code, and does not always quote it.
        if not set(str(folder)) & set(" \t\n'\"\\"):
            with suppress(OSError):
                require_room(folder, _ROOM)
                return folder
    return None


def _compiler_options() -> dict[str, Any]:
    usual = os.environ.get("CXX", "clang++" if sys.platform == "darwin" else "g++")
    chosen_in_python = config.cpp.cxx not in ((None, usual), (None, "g++"), (None, "clang++"))
    if os.name != "posix" or chosen_in_python or not (compiler := find_threaded_compiler()):
        return {}
    search = find_compiler()
    if search.ignored and compiler is not search.chosen:
        warn_once(f"{search.ignored}. torchrrkf uses {compiler}; correct or unset CXX")
    options: dict[str, Any] = {"cpp.cxx": (_as_one_program(compiler),)}
    # Inductor takes seconds to try whether the compiler knows AVX2, as each that we accept does.
    known = compiler.flags is not None and torch.backends.cpu.get_cpu_capability() == "AVX2"
    if known and not torch.cpu._is_avx512_supported() and config.cpp.vec_isa_ok is None:
        options["cpp.vec_isa_ok"] = True
    return options


def _as_one_program(compiler: Compiler) -> str:
    """Inductor takes a single word, so several become a script."""
    command = shlex.join(compiler.words)
    if (command,) == compiler.words:
        return command
    folder = _own_folder()
    if folder is None:
        raise OSError(f"CXX={command!r} needs a folder to write to: set XDG_CACHE_HOME")
    script = folder / f"{digest(command)}-{'clang++' if compiler.is_clang else 'g++'}"
    draft = script.with_suffix(f".{os.urandom(8).hex()}")
    draft.write_bytes(os.fsencode(f'#!/bin/sh\nexec {command} "$@"\n'))
    draft.chmod(0o755)
    return str(draft.replace(script))


@contextmanager
def _tracing_once() -> Iterator[None]:
    """Skips a pass over symbolic floats where none is used: any float64 scalar makes it retrace."""
    if not hasattr(graph_compile, "tensorify_python_scalars"):
        yield
        return
    original = graph_compile.tensorify_python_scalars

    def where_needed(module: torch.fx.GraphModule, *arguments: Any) -> None:
        graphs = [each.graph for each in module.modules() if isinstance(each, torch.fx.GraphModule)]
        values = (node.meta.get("val") for graph in graphs for node in graph.nodes)
        if any(isinstance(value, torch.SymFloat) for value in values):
            original(module, *arguments)

    graph_compile.tensorify_python_scalars = where_needed  # type: ignore[assignment]
    try:
        yield
    finally:
        graph_compile.tensorify_python_scalars = original
