"""Each run here would take hours, so that it ends at all shows that the signal ended it."""

import os
import signal
import subprocess
import sys
import threading
import time
from contextlib import contextmanager, suppress
from pathlib import Path
from types import SimpleNamespace

import psutil
import pytest
import torch

import torchrrkf as rk
from torchrrkf.linalg import native
from torchrrkf.models import lorenz63, qg  # noqa: F401  They declare their kernels.
from torchrrkf.runtime.native.calling import NativeKernel
from torchrrkf.runtime.posix.programs import map_in_threads, run_program

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="it needs Linux's signals")
in_cpp = pytest.mark.skipif(native.library() is None, reason="the C++ is not built")


class Alarm(BaseException):
    pass


@contextmanager
def interrupted(when):
    """The block must end by the exception of a handler, whose signal comes `when` that holds."""

    def ring(*_):
        raise Alarm

    def send():
        while not when():
            time.sleep(0.01)
        os.kill(os.getpid(), signal.SIGUSR1)

    before = signal.signal(signal.SIGUSR1, ring)
    threading.Thread(target=send, daemon=True).start()
    try:
        with pytest.raises(Alarm):
            yield
    finally:
        signal.signal(signal.SIGUSR1, before)


def linear_run(long):
    torch.manual_seed(0)
    size, steps = 200, 300_000 if long else 3
    prior = rk.Gaussian(torch.zeros(size), 1.0)
    system = rk.System(rk.Linear(torch.randn(size, size) / 16), rk.Select([0, 1]), 0.1, 1.0, prior)
    y = torch.ones(3, steps, 2).where(torch.rand(3, steps, 2) < 0.7, torch.nan)
    return rk.filters.KF(system)(y, record=[]).log_likelihood


def model_run(name, *operands):
    def run(long):
        (kernel,) = [each for each in NativeKernel.declared if str(each) == name]
        result = torch.empty_like(operands[0])
        numbers = {"steps": 10**13 if long else 3, "time_step": 1e-3, "froude": 1.0, "points": 9}
        kernel(*operands, result, *(numbers[key] for key in kernel.numbers))
        return result

    return run


RUNS = {
    "linear.run": linear_run,
    "lorenz63.advance": model_run("lorenz63.advance", *torch.ones(2, 70, 3)),
    "ocean.advance": model_run("ocean.advance", torch.zeros(3, 81), torch.full((3, 3), 1e-3)),
}


@in_cpp
@pytest.mark.parametrize("name", RUNS)
def test_a_signal_ends_a_long_kernel_and_the_next_call_is_sound(name, monkeypatch):
    before, inside, call = RUNS[name](False), threading.Event(), NativeKernel.__call__

    def noting(kernel, *arguments):
        if str(kernel) == name:
            threading.Timer(0.1, inside.set).start()
        return call(kernel, *arguments)

    with monkeypatch.context() as patch, interrupted(inside.is_set):
        patch.setattr(NativeKernel, "__call__", noting)
        RUNS[name](True)
    assert RUNS[name](False).equal(before)


WITHOUT_MEMORY = """
import psutil, pytest, resource, torch
from torchrrkf import linalg
from torchrrkf.linalg.spectral import _EIGEN
torch.set_num_threads(2)
matrices = torch.diag(torch.arange(128.0, 0, -1).double()).repeat(32, 1, 1)
values, vectors = torch.zeros_like(matrices[:, 0]), torch.zeros_like(matrices)
linalg.eigen(matrices[:, :2, :2])
usual = resource.getrlimit(resource.RLIMIT_DATA)
resource.setrlimit(resource.RLIMIT_DATA, (psutil.Process().memory_info().data - 2**20, usual[1]))
with pytest.raises(MemoryError, match="kernels.eigen"):
    _EIGEN(matrices, values, vectors)
resource.setrlimit(resource.RLIMIT_DATA, usual)
assert torch.allclose(linalg.eigen(matrices)[0], matrices.sum(-1))
"""


@in_cpp
@pytest.mark.skipif("asan" in os.environ.get("LD_PRELOAD", ""), reason="the sanitizer would abort")
def test_threads_without_memory_raise_and_the_process_goes_on():
    assert subprocess.run([sys.executable, "-c", WITHOUT_MEMORY]).returncode == 0


def stubborn(ids):
    """A program that ignores SIGTERM, with such a child in its group and one outside it."""
    script = f"trap '' TERM; sleep 9999 & a=$!; setsid sleep 9999 & echo $$ $a $! $0 >> {ids}; wait"
    return ["sh", "-c", script, "{input}", "{output}"]


def have_started(ids, count):
    return ids.exists() and ids.read_text().count("\n") == count


def assert_all_gone(ids):
    for *numbers, file in map(str.split, ids.read_text().splitlines()):
        assert not Path(file).parent.exists()
        for number in numbers:
            with suppress(psutil.NoSuchProcess):
                while psutil.Process(int(number)).status() != psutil.STATUS_ZOMBIE:
                    time.sleep(0.01)


def test_an_interruption_ends_programs_with_their_children_and_starts_no_more(tmp_path):
    model = rk.models.ExternalProgram(stubborn(ids := tmp_path / "ids"), workers=2)
    handlers = [signal.getsignal(number) for number in signal.valid_signals()]
    with interrupted(lambda: have_started(ids, 2)):
        model(torch.zeros(5, 1))
    assert_all_gone(ids)
    assert have_started(ids, 2)
    assert [signal.getsignal(number) for number in signal.valid_signals()] == handlers


def test_sigterm_ends_the_programs_and_then_the_process(tmp_path):
    command = stubborn(ids := tmp_path / "ids")
    code = f"import torch, torchrrkf as rk; rk.models.ExternalProgram({command})(torch.ones(1, 1))"
    with subprocess.Popen([sys.executable, "-c", code]) as run:
        while not have_started(ids, 1) and run.poll() is None:
            time.sleep(0.05)
        run.terminate()
        assert run.wait() == -signal.SIGTERM
    assert_all_gone(ids)


def test_a_function_that_cannot_be_ended_is_left_behind_and_awaited_later(monkeypatch):
    monkeypatch.setattr("torchrrkf.runtime.posix.programs._GRACE", 0.01)
    started, release, ended = threading.Event(), threading.Event(), []

    def work(task):
        started.set()
        release.wait()
        ended.append(task)

    with interrupted(started.is_set):
        map_in_threads(work, "ab", 1, work)
    assert not ended
    threading.Timer(0.05, release.set).start()
    assert map_in_threads(lambda _: list(ended), "c", 1, work) == [["a"]]


COMMAND = """
import hashlib, multiprocessing, signal, sys, time
from torchrrkf.runtime.posix import signals
signal.signal(signal.SIGINT, signal.default_int_handler)
signals._TO_RESPOND = 0.2
with signals.ending_promptly(), signals.cleaning_up():
    (worker := multiprocessing.get_context("fork").Process(target=time.sleep, args=[99])).start()
    worker.terminate(), worker.join(), time.sleep(0.4)
    print(worker.exitcode, flush=True)
    hashlib.pbkdf2_hmac("sha512", b"", b"", 2**31 - 1, 2**16)  # It runs no handler.
"""


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_command_ends_inside_a_foreign_library_but_not_with_its_worker(number):
    with subprocess.Popen([sys.executable, "-c", COMMAND], stdout=subprocess.PIPE) as run:
        assert int(run.stdout.readline()) == -signal.SIGTERM
        time.sleep(0.1)
        run.send_signal(number)
        assert run.wait() in (128 + number, -number)


def test_the_end_of_a_short_program_is_seen_at_once(monkeypatch):
    """On a clock of its own, which moves only by the pauses that are asked for."""
    now, poll = [0.0], subprocess.Popen._try_wait
    clock = SimpleNamespace(monotonic=lambda: now[0], sleep=lambda s: now.insert(0, now[0] + s))

    def ended(process, flags):
        return poll(process, 0) if now[0] >= 0.033 else (0, 0)

    with monkeypatch.context() as patch:
        for name in ("subprocess.time", "torchrrkf.runtime.posix.programs.time"):
            patch.setattr(name, clock)
        patch.setattr(subprocess, "_time", clock.monotonic)
        patch.setattr(subprocess.Popen, "_try_wait", ended)
        assert run_program(["true"], None).returncode == 0
    assert 0.033 <= now[0] < 0.035
