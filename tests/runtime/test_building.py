"""Building C++ recovers where it can, and otherwise says why, once."""

import os
import shlex
import shutil
import tempfile
import warnings
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import pytest
import torch

from torchrrkf.runtime import building, caches, compilers, openmp
from torchrrkf.runtime.resources import has_compiler

GCC = shutil.which("g++")
pytestmark = [pytest.mark.skipif(not GCC, reason="no g++"), pytest.mark.filterwarnings("error")]

SOURCE = """
extern "C" int answer() { return 42; }
extern "C" int keeps_nan() { volatile double zero = 0; double x = zero / zero; return x != x; }
"""


@pytest.fixture
def source(tmp_path, monkeypatch):
    for name in ("CXX", "TORCHRRKF_NATIVE"):
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    (tmp_path / "tmp").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "tmp"))
    monkeypatch.setattr(compilers, "_said", set())
    (tmp_path / "small.cpp").write_text(SOURCE)
    return tmp_path / "small.cpp"


def wrapper(source, body, name="wrapped"):
    """A compiler that runs `body` first."""
    path = source.with_name(name)
    path.write_text(f'#!/bin/sh\n{body}\nexec {GCC} "$@"\n')
    path.chmod(0o755)
    return str(path)


def loaded_with_one_warning(source, pattern):
    other = shutil.copy(source, source.with_name("other.cpp"))
    with pytest.warns(UserWarning, match=pattern) as caught:
        libraries = [building.load_library(each) for each in (source, other)]
    assert len(caught) == 1
    return libraries[0]


@pytest.mark.parametrize("setting", ["", " ", "env g++", "g++ -DNOTE='a b' -ffast-math"])
def test_cxx_may_be_empty_or_several_words(source, setting, monkeypatch):
    monkeypatch.setenv("CXX", setting)
    library = building.load_library(source)
    assert library.answer() == 42 and library.keeps_nan()
    assert has_compiler(torch.device("cpu"))


@pytest.mark.parametrize("quote", [str, shlex.quote])
def test_cxx_may_have_a_space_in_its_path(source, quote, monkeypatch):
    monkeypatch.setenv("CXX", quote(path := wrapper(source, "", "my compiler")))
    assert building.load_library(source).answer() == 42
    assert compilers.find_compiler().chosen.words == (path,)


@pytest.mark.parametrize("setting", ["no-such-compiler", "false", "true", "g++ 'unclosed"])
def test_a_wrong_cxx_is_named_and_passed_over(source, setting, monkeypatch):
    monkeypatch.setenv("CXX", setting)
    assert loaded_with_one_warning(source, "CXX=.* is no working compiler").answer() == 42
    assert has_compiler(torch.device("cpu"))


def test_without_openmp_there_is_one_thread(source, monkeypatch):
    refusal = 'case "$*" in *-fopenmp*) echo "error: no libgomp" >&2; exit 1;; esac'
    monkeypatch.setenv("CXX", wrapper(source, refusal))
    assert loaded_with_one_warning(source, "one thread.*no OpenMP.*no libgomp").answer() == 42
    assert not compilers.find_threaded_compiler().serial


@pytest.mark.skipif(not shutil.which("clang++") or openmp.llvm_runtime(), reason="needs a mismatch")
def test_clang_brings_no_second_openmp(source, monkeypatch):
    monkeypatch.setenv("CXX", "clang++")
    assert loaded_with_one_warning(source, "one thread.*second").answer() == 42
    assert "-fopenmp" not in compilers.find_compiler().chosen.flags


def test_without_a_compiler_a_kept_library_serves_if_it_fits(source, monkeypatch):
    building.load_library(source)
    monkeypatch.setenv("PATH", "")
    assert building.load_library(source).answer() == 42
    assert not has_compiler(torch.device("cpu"))
    monkeypatch.setattr(building, "processor_key", lambda: "another")
    assert loaded_with_one_warning(source, r"no C\+\+ compiler was found.*Install") is None


def test_switched_off_it_is_silent(source, monkeypatch):
    monkeypatch.setenv("PATH", "")
    monkeypatch.setenv("TORCHRRKF_NATIVE", "0")
    assert building.load_library(source) is None


@pytest.mark.parametrize("kept", [0, 0.5, 1])
def test_a_damaged_library_is_built_again(source, kept):
    path = building.build(source).path
    sound = path.read_bytes()
    path.unlink()  # This process has it mapped.
    path.write_bytes(sound[: int(kept * len(sound))].replace(b"answer", b"ruined"))
    built = building.build(source)
    assert built.library.answer() == 42 and "damaged" in built.notes[0]
    assert b"ruined" not in built.path.read_bytes() and len(built.path.read_bytes()) == len(sound)


def test_a_changed_header_is_built_again(source):
    source.write_text('#include "value.h"\nextern "C" int answer() { return value; }')
    for value in (1, 2):
        source.with_name("value.h").write_text(f"const int value = {value};")
        assert building.load_library(source).answer() == value


@pytest.mark.parametrize("fault", ["unwritable", "full", "homeless"])
def test_a_private_temporary_folder_stands_in_for_the_cache(source, fault, monkeypatch):
    if fault == "unwritable":
        source.with_name("cache").touch()
    elif fault == "full":

        def usage(folder):
            return SimpleNamespace(free=0 if folder == caches.user_cache() else 2**40)

        monkeypatch.setattr(shutil, "disk_usage", usage)
    else:
        monkeypatch.delenv("XDG_CACHE_HOME")
        monkeypatch.setattr(os.path, "expanduser", lambda path: path)
    built = building.build(source)
    assert built.library.answer() == 42 and not built.trouble
    assert built.path.parent.parent.name == "tmp" and not built.path.parent.stat().st_mode & 0o077
    monkeypatch.setenv("PATH", "")
    assert building.build(source).path == built.path


@pytest.mark.parametrize("kind", ["open", "link"])
def test_a_temporary_folder_that_others_could_fill_is_not_used(source, kind):
    usual = source.with_name("tmp") / f"torchrrkf-{os.getuid()}"
    if kind == "open":
        usual.mkdir()
        usual.chmod(0o777)
    else:
        source.with_name("elsewhere").mkdir(0o700)
        usual.symlink_to(source.with_name("elsewhere"))
    folders = list(caches.cache_folders())
    caches._folder_of_this_process.cache_clear()
    assert usual not in folders and not folders[-1].stat().st_mode & 0o077


def test_those_who_come_at_once_share_one_build(source, monkeypatch):
    log = source.with_name("log")
    monkeypatch.setenv("CXX", wrapper(source, f'echo "$*" >> {log}'))
    compilers.find_compiler()
    with ThreadPoolExecutor(3) as pool:
        assert [each.answer() for each in pool.map(building.load_library, [source] * 3)] == [42] * 3
    assert log.read_text().count("small.cpp") == 1 and log.read_text().count("trial.cpp -o") == 1


def test_a_killed_build_says_so_and_leaves_nothing_in_the_way(source, monkeypatch):
    (flag := source.with_name("kill")).touch()
    kill = f'case "$1" in *small*|*other*) [ -e {flag} ] && echo half > "$3" && kill -9 $$;; esac'
    monkeypatch.setenv("CXX", wrapper(source, kill))
    assert loaded_with_one_warning(source, "killed by signal 9") is None
    flag.unlink()
    (left := caches.user_cache() / "building-old").mkdir()
    os.utime(left, (0, 0))
    with warnings.catch_warnings(action="error"):
        assert building.load_library(source).answer() == 42
    assert not left.exists()
