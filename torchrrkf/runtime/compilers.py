"""Finds a C++ compiler that works, and the flags that suit it, this processor and PyTorch."""

import os
import re
import shlex
import shutil
import subprocess
import tempfile
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import NamedTuple

from torchrrkf.runtime.openmp import llvm_runtime
from torchrrkf.runtime.posix.programs import run_program
from torchrrkf.warnings import PerformanceWarning, warn

_USUAL = ("g++", "c++", "clang++")  # `torch.compile` knows GCC only by its name.
# The kernels rely on NaN, whatever flags stand in CXX.
_FLAGS = [
    *("-std=c++17", "-O3", "-fPIC", "-shared", "-fno-fast-math"),
    *("-fno-unsafe-math-optimizations", "-fno-math-errno", "-ffp-contract=fast"),
]
_TUNINGS: list[list[str]] = [["-march=native", "-mprefer-vector-width=512"], ["-march=native"], []]
_TRIAL = """
#include <cstddef>
typedef float Pair __attribute__((vector_size(8)));
extern "C" void trial(Pair* pairs, std::ptrdiff_t count) {
#pragma omp parallel for
  for (std::ptrdiff_t i = 0; i < count; i++)
    pairs[i] = __builtin_shufflevector(pairs[i], pairs[i], 1, 0);
}
"""
_said: set[str] = set()


class Compiler(NamedTuple):
    """`flags` is None if it cannot build the kernels. `serial` says why they get one thread."""

    words: tuple[str, ...]
    version: str
    is_clang: bool
    flags: list[str] | None
    serial: str = ""

    def __str__(self) -> str:
        return f"{shlex.join(self.words)} ({self.version})"


class Search(NamedTuple):
    """The compiler for the kernels, all that were found, and what was wrong with any."""

    chosen: Compiler | None
    found: list[Compiler]
    faults: list[str]
    ignored: str  # Why CXX is passed over.


def warn_once(message: str) -> None:
    if message not in _said:
        _said.add(message)
        warn(message, PerformanceWarning)


def run_compiler(command: list[str]) -> str:
    """Its output; or an OSError with the line that names the cause."""
    try:
        done = run_program(command, 600, stdout=subprocess.PIPE, stderr=subprocess.PIPE)
    except subprocess.TimeoutExpired:
        raise OSError("it did not finish in ten minutes") from None
    if done.returncode:
        lines = done.stderr.decode(errors="replace").strip().splitlines()
        causes = [line for line in lines if re.search("error|cannot|No space", line)] or lines
        ending = "was killed by signal" if done.returncode < 0 else "ended with status"
        raise OSError(causes[0][-300:] if causes else f"it {ending} {abs(done.returncode)}")
    return done.stdout.decode(errors="replace")


def find_compiler() -> Search:
    """CXX if it works; or else the best of the usual names. Each is tried once in a process."""
    return _search(os.environ.get("CXX", "").strip(), os.environ.get("PATH", ""))


@cache
def _search(setting: str, path: str) -> Search:
    found, faults, ignored = [], [], ""
    if setting:
        try:
            found.append(_examine(_words(setting), path))
            if found[0].flags is not None:
                return Search(found[0], found, [], "")
            ignored = f"CXX={setting!r} cannot build the kernels: {found[0].serial}"
        except (OSError, ValueError) as error:
            ignored = f"CXX={setting!r} is no working compiler: {error}"
        faults.append(ignored)
    for name in filter(shutil.which, _USUAL):
        try:
            found.append(_examine((name,), path))
        except OSError as error:
            faults.append(f"{name} does not work: {error}")
            continue
        if found[-1].flags is None:
            faults.append(f"{found[-1]} cannot build the kernels: {found[-1].serial}")
        elif not found[-1].serial:
            return Search(found[-1], found, faults, ignored)
    chosen = next((each for each in found if each.flags is not None), None)
    return Search(chosen, found, faults, ignored)


def find_threaded_compiler() -> Compiler | None:
    """The one for `torch.compile`, whose code needs OpenMP, but no recent compiler."""
    found = find_compiler().found
    if all(each.serial for each in found):
        found = found + _search("", os.environ.get("PATH", "")).found
    return min(found, key=lambda each: (bool(each.serial), each.is_clang), default=None)


def _words(setting: str) -> tuple[str, ...]:
    """As a shell splits it, unless all of it is the path of a program."""
    words = [setting] if shutil.which(setting) else shlex.split(setting)
    if not words or not shutil.which(program := os.path.expanduser(words[0])):
        raise OSError("there is no such program")
    return (os.path.abspath(program) if os.sep in program else program, *words[1:])


@cache
def _examine(words: tuple[str, ...], path: str) -> Compiler:
    macros = run_compiler([*words, "-dM", "-E", "-x", "c++", "-"])
    version = re.search(r'__VERSION__ "(.*)"', macros)
    if not version:
        raise OSError("it is neither GCC nor Clang")
    is_clang = "__clang__" in macros
    known = (words, version[1] if is_clang else f"GCC {version[1]}", is_clang)
    openmp, serial = ["-fopenmp"], ""
    if is_clang and (runtime := llvm_runtime()):
        openmp = ["-Xclang", "-fopenmp", runtime]
    elif is_clang:
        # Two runtimes fight over the cores, and one may answer the other's calls wrongly.
        openmp, serial = [], "Clang's OpenMP would be a second one beside PyTorch's"
    with tempfile.TemporaryDirectory() as scratch:
        source = Path(scratch, "trial.cpp")
        source.write_text(_TRIAL, "utf-8")

        def working(extra: list[str]) -> list[str]:
            command = [*words, str(source), "-o", f"{source}.so", *_FLAGS, *extra]
            for tuning in _TUNINGS[:-1]:
                with suppress(OSError):
                    run_compiler(command + tuning)
                    return _FLAGS + extra + tuning
            run_compiler(command)
            return _FLAGS + extra

        if openmp:
            try:
                return Compiler(*known, working(openmp))
            except OSError as error:
                serial = f"it has no OpenMP ({error})"
        try:
            return Compiler(*known, working([]), serial)
        except OSError as error:
            return Compiler(*known, None, str(error))
