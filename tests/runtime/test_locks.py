import errno
import os
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest

from torchrrkf.runtime.posix.locks import InUseError, locked

fcntl = pytest.importorskip("fcntl")


@pytest.mark.parametrize("folder", [False, True])
def test_a_second_run_is_refused_by_any_name_and_nothing_is_left(tmp_path, folder):
    (link := tmp_path / "link").symlink_to("out")
    with locked(tmp_path / "out", folder=folder):
        for name in (tmp_path / "out", link):
            with pytest.raises(InUseError, match=name.name), locked(name, folder=folder):
                pass
        assert all(path.name.startswith(".") for path in tmp_path.rglob("*") if path.is_file())
        with locked(tmp_path / "other", folder=folder):
            pass
    assert list(tmp_path.iterdir()) == [link]


def test_a_lock_is_passed_on_once(tmp_path):
    with locked(out := tmp_path / "out", pass_on=True):
        with locked(out), pytest.raises(InUseError), locked(out):
            pass
        with pytest.raises(InUseError):
            ThreadPoolExecutor(1).submit(locked(out).__enter__).result()


def test_those_who_wait_never_overlap(tmp_path):
    (count := tmp_path / "count").write_text("0")

    def add(_):
        with locked(count, patience=60):
            count.write_text(str(int(count.read_text()) + 1))

    list(ThreadPoolExecutor(4).map(add, range(200)))
    assert count.read_text() == "200" and list(tmp_path.iterdir()) == [count]


def test_a_disk_without_locks_still_serves(tmp_path, monkeypatch):
    def refuse(*_):
        raise OSError(errno.ENOLCK, "No locks available")

    monkeypatch.setattr(fcntl, "flock", refuse)
    with locked(out := tmp_path / "out"), locked(out):
        out.touch()
    assert list(tmp_path.iterdir()) == [out]


KILLED = """
import os, sys
from torchrrkf.runtime.posix.locks import locked
with locked(sys.argv[1]):
    if os.fork():
        os.kill(os.getpid(), 9)
    print(flush=True)
    sys.stdin.read()
    os._exit(0)
"""


def test_a_killed_run_leaves_no_lock_even_to_its_forked_worker(tmp_path):
    command, pipe = [sys.executable, "-c", KILLED, tmp_path / "out"], subprocess.PIPE
    with subprocess.Popen(command, stdin=pipe, stdout=pipe) as run:
        assert run.stdout.readline() and run.wait() == -signal.SIGKILL
        assert os.listdir(tmp_path) == [".out.lock"]
        with locked(tmp_path / "out"):
            pass
    assert not os.listdir(tmp_path)
