"""Compiles C++ for this processor on first use, and keeps the result in the user's cache."""

import ctypes
import hashlib
import logging
import os
import re
import subprocess
import tempfile
from pathlib import Path

_FLAGS = ["-std=c++17", "-O3", "-fno-math-errno", "-ffp-contract=fast", "-fPIC"]
_TUNINGS = [
    ["-march=native", "-mprefer-vector-width=512", "-fopenmp"],
    ["-march=native", "-fopenmp"],
    [],
]


def _run(command: list[str]) -> bytes:
    return subprocess.run(command, input=b"", capture_output=True, check=True, timeout=300).stdout


def _with_headers(source: Path) -> set[Path]:
    names = re.findall(r'^#include "(.+)"', source.read_text("utf-8"), re.MULTILINE)
    return {source}.union(*(_with_headers(source.parent / name) for name in names))


def _build(main: Path, tuning: list[str]) -> ctypes.CDLL:
    compiler = [os.environ.get("CXX", "c++"), *_FLAGS, *tuning]
    # The macros name the compiler and the instruction set, which differ across a shared home.
    macros = sorted(_run([*compiler, "-dM", "-E", "-x", "c++", "-"]).splitlines())
    sources = [path.read_bytes() for path in sorted(_with_headers(main))]
    digest = hashlib.sha256(b"".join(macros + sources)).hexdigest()[:20]
    folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "torchrrkf"
    target = folder / f"{main.stem}-{digest}.so"
    if not target.exists():
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=folder) as scratch:
            built = Path(scratch) / target.name
            _run([*compiler, "-shared", str(main), "-o", str(built)])
            built.replace(target)
    return ctypes.CDLL(str(target))


def load_library(main: Path) -> ctypes.CDLL | None:
    """The library of the source file `main` and the headers beside it, if it can be had."""
    if os.environ.get("TORCHRRKF_NATIVE") == "0":
        return None
    for tuning in _TUNINGS:
        try:
            return _build(main, tuning)
        except (OSError, RuntimeError, subprocess.SubprocessError) as error:
            logging.getLogger(__name__).info("The CPU kernels did not build: %s", error)
    return None
