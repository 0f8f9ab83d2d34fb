"""Compiles C++ for this processor on first use, and keeps the result in the user's cache.

A library's name is NAME-FIT-MAKER-THREADS-CONTENT.so: digests of its sources with the processor, of
the compiler with its flags, and of its own bytes, since loading a damaged one would crash.
"""

import ctypes
import os
import re
import shutil
import tempfile
import time
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import NamedTuple, TypeAlias

from torchrrkf.runtime.caches import cache_folders, digest, processor_key, require_room
from torchrrkf.runtime.compilers import Compiler, find_compiler, run_compiler, warn_once
from torchrrkf.runtime.posix.locks import InUseError, locked

Library: TypeAlias = ctypes.PyDLL  # A kernel releases the interpreter's lock itself.

_ROOM = 2**22  # bytes, for one library
_PATIENCE, _ABANDONED = 120, 3600  # seconds
_SLOWER = "Results are the same, but small matrices take longer"
_SILENCE = "TORCHRRKF_NATIVE=0 does without the kernels in silence"


class Built(NamedTuple):
    """A library and its file, or neither. `trouble` is for a warning, and `notes` were overcome."""

    library: Library | None
    path: Path | None
    trouble: str = ""
    notes: tuple[str, ...] = ()


def is_switched_off() -> bool:
    return os.environ.get("TORCHRRKF_NATIVE") == "0"


def load_library(main: Path) -> Library | None:
    """The library of the source file `main` and the headers beside it; or None, with a warning."""
    if is_switched_off():
        return None
    built = build(main)
    if built.trouble:
        warn_once(built.trouble)
    return built.library


def build(main: Path) -> Built:
    """Loads the library, and builds it first if no sound one is kept."""
    sources = [path.read_bytes() for path in sorted(_with_headers(main))]
    stem, search = f"{main.stem}-{digest(processor_key(), *sources)}", find_compiler()
    compiler, notes = search.chosen, list[str]()
    if compiler:
        maker = digest(*compiler.words, compiler.version, *(compiler.flags or ()))
        name = f"{stem}-{maker}-{'serial' if compiler.serial else 'threads'}"
        if kept := _kept(name, notes) or _made(main, name, compiler, notes):
            return Built(*kept, _reservations(compiler, search.ignored), tuple(notes))
        cause = f"{compiler} could not build them: {'; '.join(notes)}"
        way_out = "Set XDG_CACHE_HOME to a folder with room, or CXX to another compiler"
    else:
        cause = "; ".join(search.faults) or "no C++ compiler was found"
        way_out = "Install g++ 12 or later, or name a compiler in CXX"
    if kept := _kept(f"{stem}-*-threads", notes):
        return Built(*kept, "", (f"built earlier; {cause}",))
    if kept := _kept(f"{stem}-*-serial", notes):
        return Built(*kept, f"torchrrkf's C++ kernels run on one thread: {cause}. {way_out}")
    trouble = f"torchrrkf runs without C++ kernels: {cause}. {_SLOWER}. {way_out}. {_SILENCE}"
    return Built(None, None, trouble)


def _reservations(compiler: Compiler, ignored: str) -> str:
    found = [f"{ignored}. torchrrkf uses {compiler}; correct or unset CXX"] if ignored else []
    if compiler.serial:
        found.append(
            f"torchrrkf's C++ kernels run on one thread, as built by {compiler}: "
            f"{compiler.serial}. For all threads, set CXX to a g++ with OpenMP"
        )
    return ". ".join(found)


def _with_headers(source: Path) -> set[Path]:
    names = re.findall(r'^#include "(.+)"', source.read_text("utf-8"), re.MULTILINE)
    return {source}.union(*(_with_headers(source.parent / name) for name in names))


def _kept(name: str, notes: list[str]) -> tuple[Library, Path] | None:
    found = (_sound(folder, name, notes) for folder in cache_folders(create=False))
    return next(filter(None, found), None)


def _sound(folder: Path, name: str, notes: list[str]) -> tuple[Library, Path] | None:
    with suppress(OSError):
        for path in sorted(folder.glob(f"{name}-*.so")):
            with suppress(OSError):
                if path.stem.endswith(digest(path.read_bytes())):
                    return Library(str(path)), path
                path.unlink()
                notes.append(f"a damaged library was removed from {folder}")
    return None


def _made(
    main: Path, name: str, compiler: Compiler, notes: list[str]
) -> tuple[Library, Path] | None:
    for folder in cache_folders():
        try:
            require_room(folder, _ROOM)
            with ExitStack() as turn:
                with suppress(InUseError):  # To wait for another's build only saves work.
                    turn.enter_context(locked(folder / name, patience=_PATIENCE))
                return _sound(folder, name, notes) or _compile(main, name, compiler, folder)
        except OSError as error:
            notes.append(f"in {folder}, {error.strerror or error}")
    return None


def _compile(main: Path, name: str, compiler: Compiler, folder: Path) -> tuple[Library, Path]:
    for left in folder.glob("building-*"):  # by a build that was killed
        with suppress(OSError):
            if time.time() - left.stat().st_mtime > _ABANDONED:
                shutil.rmtree(left)
    with tempfile.TemporaryDirectory(prefix="building-", dir=folder) as scratch:
        built = Path(scratch, "library.so")
        run_compiler([*compiler.words, str(main), "-o", str(built), *(compiler.flags or ())])
        path = built.replace(folder / f"{name}-{digest(built.read_bytes())}.so")
    return Library(str(path)), path
