"""How `torch.compile` is set up."""

import os
import shutil
import subprocess

import pytest
import torch
from torch._dynamo.testing import CompileCounterWithBackend
from torch._inductor import codecache
from torch._inductor.runtime.cache_dir_utils import cache_dir, default_cache_dir

from torchrrkf.runtime import inductor
from torchrrkf.runtime.internals import never_compiled


@pytest.fixture(autouse=True)
def cache(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.setenv("TORCHINDUCTOR_CACHE_DIR", default_cache_dir())
    for name in ("_HEADER_DIR", "_HEADER_LOCK_DIR"):
        monkeypatch.setattr(codecache, name, getattr(codecache, name))
    return str(tmp_path / "torchrrkf")


def test_the_cache_and_its_headers_move_to_the_users_folder(cache):
    inductor.with_our_backend({})
    assert cache_dir().startswith(cache) and codecache._HEADER_DIR.startswith(cache)


def test_a_cache_that_the_user_chose_stays(tmp_path, monkeypatch):
    monkeypatch.setenv("TORCHINDUCTOR_CACHE_DIR", str(tmp_path / "mine"))
    inductor.with_our_backend({})
    assert cache_dir() == str(tmp_path / "mine")


@pytest.mark.skipif(not shutil.which("g++"), reason="no g++")
def test_several_words_become_one_program(monkeypatch):
    monkeypatch.setenv("CXX", "env g++ '-DNOTE=a b'")
    (program,) = inductor.with_our_backend({})["backend"].config["cpp.cxx"]
    command = [program, "-dM", "-E", "-x", "c++", os.devnull]
    assert "#define NOTE a b" in subprocess.check_output(command, text=True)


def test_the_users_options_and_backend_go_first():
    own = {"cpp.cxx": ("mine",), "guard_filter_fn": print}
    arguments = inductor.with_our_backend({"options": own, "fullgraph": True})
    assert arguments["backend"].config["cpp.cxx"] == ("mine",)
    assert arguments["fullgraph"] and arguments["options"] == {"guard_filter_fn": print}
    graphs = inductor.with_our_backend({"mode": "reduce-overhead"})
    assert graphs["backend"].config["triton.cudagraphs"]
    assert inductor.with_our_backend({"backend": "eager"}) == {"backend": "eager"}


def test_what_is_never_compiled_is_not_traced():
    @never_compiled
    def hidden(x):
        return x + torch.compiler.is_compiling()

    counter = CompileCounterWithBackend("eager")
    assert torch.compile(lambda x: 2 * hidden(x), backend=counter)(torch.zeros(1)) == 0
    assert counter.op_count == 1
