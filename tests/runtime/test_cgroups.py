import math

import pytest

from torchrrkf.runtime import memory
from torchrrkf.runtime.posix.cgroups import memory_quota

JOB, NONE = "slurm/uid_7/job_1", str(2**63 - 4096)
V1 = f"7:cpu,cpuacct:/other\n4:memory:/{JOB}/step_0/task_0\n0::/"
V2 = f"0::/{JOB}/step_0/task_0"
USUAL = "sys/fs/cgroup"
TREES = {
    "no groups": ("", "", {}, math.inf),
    "no limit": (V2, "", {f"{USUAL}/{JOB}/memory.max": "max"}, math.inf),
    "a container": ("0::/", "", {f"{USUAL}/memory.max": 5}, 5),
    "a job": (
        *(V2, ""),
        {
            f"{USUAL}/{JOB}/memory.max": 5,
            f"{USUAL}/{JOB}/step_0/memory.max": 8,
            f"{USUAL}/{JOB}/step_0/task_0/memory.max": "max",
            f"{USUAL}/slurm/uid_7/job_2/memory.max": 1,
        },
        5,
    ),
    "a job in version 1": (
        *(V1, ""),
        {
            f"{USUAL}/memory/memory.limit_in_bytes": NONE,
            f"{USUAL}/memory/{JOB}/memory.limit_in_bytes": 5,
            f"{USUAL}/memory/other/memory.limit_in_bytes": 1,
        },
        5,
    ),
    "a part mounted elsewhere": (
        V1,
        f"3 2 0:9 /{JOB} /cg/mem rw shared:1 - cgroup cgroup rw,memory\n4 2 0:1 / / rw - ext4 a rw",
        {"cg/mem/step_0/memory.limit_in_bytes": 5},
        5,
    ),
}


@pytest.mark.parametrize(("groups", "mounts", "files", "limit"), TREES.values(), ids=TREES)
def test_the_limit_is_the_least_of_the_groups_above(groups, mounts, files, limit, tmp_path):
    for name, text in (files | {"proc/self/cgroup": groups, "proc/self/mountinfo": mounts}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{text}\n")
    assert memory_quota(tmp_path) == limit


def test_a_refusal_gives_the_jobs_limit(monkeypatch):
    monkeypatch.setattr(memory, "memory_quota", lambda: 2e6)
    monkeypatch.setattr(memory, "memory_limit", memory.memory_limit.__wrapped__)
    with pytest.raises(ValueError, match="this job has 2 MB"):
        memory.require_memory(3e6, "a run", "shorten it")
