"""Threads stop spinning beside other work."""

import math
import os
import subprocess
import sys
from types import SimpleNamespace

import psutil
import pytest

from torchrrkf.runtime import devices, sharing


def test_it_parks_a_team_while_cores_are_short_and_a_little_longer(monkeypatch):
    events = []
    monkeypatch.setattr(sharing, "_is_gnu", lambda: True)
    monkeypatch.setattr(sharing, "park_team", lambda: events.append("park") or events.clear)
    watcher, parked = sharing.Watcher(threads=4), []
    for cores_left in (8, 3.9, 3, 2, 4, 3, 4, 4, 4, 4):
        watcher.look(cores_left)
        parked.append(len(events))
    assert parked == [0, 0, 1, 1, 1, 1, 1, 1, 1, 0]


@pytest.mark.parametrize(
    ("cpus", "quota", "left"), [(range(4), math.inf, 2), ([1, 2], math.inf, 1.5), (range(4), 1, 1)]
)
def test_the_load_of_others_counts_only_on_our_processors(cpus, quota, left, monkeypatch):
    now = [0]

    def cpu_times(percpu=False):
        shares = [1, 1, 0.5, 0.5] if percpu else [3]
        each = [SimpleNamespace(user=share * now[0], system=0) for share in shares]
        return each if percpu else each[0]

    clock = SimpleNamespace(monotonic=lambda: now[0], process_time=lambda: now[0])
    monkeypatch.setattr(sharing, "time", clock)
    monkeypatch.setattr(psutil, "cpu_times", cpu_times)
    monkeypatch.setattr(os, "cpu_count", lambda: 4)
    monkeypatch.setattr(sharing, "allowed_cpus", lambda: set(cpus))
    monkeypatch.setattr(sharing, "cpu_quota", lambda: quota)
    load = sharing.Load()
    now[0] = 2
    assert load.since_last() == (1, left)


@pytest.mark.parametrize(
    ("threads", "name"), [(1, ""), (2, "OMP_WAIT_POLICY"), (2, "GOMP_SPINCOUNT")]
)
def test_one_thread_or_a_users_policy_starts_no_watcher(threads, name, monkeypatch):
    monkeypatch.setattr(sharing, "_watchers", {})
    monkeypatch.setattr(sharing, "thread_count", lambda: threads)
    if name:
        monkeypatch.setenv(name, "1")
    sharing.share_cores()
    assert not any(sharing._watchers.values())


@pytest.mark.parametrize(
    ("files", "quota"),
    [
        ({"cpu.max": "max 100000"}, math.inf),
        ({"cpu.max": "150000 100000"}, 1.5),
        ({"job/cpu.max": "200000 100000", "job/step/cpu.max": "max 100000"}, 2),
        ({"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100000"}, math.inf),
        ({"cpu/job/cpu.cfs_quota_us": "50000", "cpu/job/cpu.cfs_period_us": "100000"}, 0.5),
    ],
)
def test_the_quota_is_the_least_of_the_groups(files, quota, tmp_path):
    files = {f"sys/fs/cgroup/{name}": text for name, text in files.items()}
    for name, text in (files | {"proc/self/cgroup": "0::/job/step"}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    assert devices.cpu_quota(tmp_path) == quota


def test_the_core_count_follows_affinity_and_quota(monkeypatch):
    monkeypatch.setattr(devices, "allowed_cpus", lambda: {0, 3, 5})
    for quota, count in ((math.inf, 3), (1.5, 2), (0.1, 1)):
        monkeypatch.setattr(devices, "cpu_quota", lambda quota=quota: quota)
        assert devices.core_count() == count


CROWDED = """
import os, sys, threading, time, torch
import torchrrkf as rk
from torchrrkf.runtime import sharing

assert "torch._dynamo" not in sys.modules
torch.set_num_threads(2)
cores_left = 2
sharing.Load.since_last = lambda _: (1, cores_left)
prior = rk.Gaussian(torch.arange(40.0) / 10, 1.0)
system = rk.System(rk.models.Lorenz96(40), rk.Select(range(40)), None, 1.0, prior)
y = rk.simulate(system, 2, 64).observations
quiet = rk.filters.ETKF(system, members=24)(y).mean

def until(parked):
    while any(each.name == "torchrrkf-parked" for each in threading.enumerate()) != parked:
        time.sleep(0.01)

for cores_left in (1, 2, 1):
    until(cores_left == 1)
assert rk.filters.ETKF(system, members=24)(y).mean.equal(quiet) and torch.get_num_threads() == 2
if not os.fork():
    torch.set_num_threads(1)
    rk.filters.ETKF(system, members=24)(y)
    os._exit(0)
assert os.wait()[1] == 0
"""


@pytest.mark.skipif(not sharing._is_gnu(), reason="for GNU's OpenMP")
def test_a_parked_team_changes_no_number_and_hinders_neither_fork_nor_exit():
    environment = {k: v for k, v in os.environ.items() if k not in sharing._USERS_SETTINGS}
    subprocess.run([sys.executable, "-c", CROWDED], env=environment, check=True, timeout=120)
