"""The limits of Linux's control groups, by which containers and SLURM confine a job."""

import math
from contextlib import suppress
from functools import cache
from pathlib import Path


def _folders(controller: str, top: Path) -> set[Path]:
    """Those of this process's groups and of all above them, in both versions' layouts."""
    groups, usual = {Path()}, top / "sys/fs/cgroup"
    for line in _lines(top / "proc/self/cgroup"):
        if len(fields := line.split(":", 2)) == 3 and {"", controller} & {*fields[1].split(",")}:
            group = Path(fields[2].lstrip("/"))
            groups |= {group, *group.parents}
    # A container may mount just its own part of the tree, and a system may mount it elsewhere.
    mounts = {(usual, Path()), (usual / controller, Path())}
    for line in _lines(top / "proc/self/mountinfo"):
        place, _, kind = (part.split() for part in line.partition(" - "))
        if kind[:1] == ["cgroup2"] or (
            kind[:1] == ["cgroup"] and controller in kind[-1].split(",")
        ):
            mounts.add((top / place[4].lstrip("/"), Path(place[3].lstrip("/"))))
    return {
        mount / group.relative_to(root)
        for mount, root in mounts
        for group in groups
        if group.is_relative_to(root)
    }


def _lines(file: Path) -> list[str]:
    try:
        return file.read_text(errors="replace").splitlines()
    except OSError:
        return []


@cache
def cpu_quota(top: Path = Path("/")) -> float:
    """The cores' worth of time that a container or a job may use; infinite without a limit."""
    quota = math.inf
    for folder in _folders("cpu", top):
        for names in (["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]):
            with suppress(OSError, ValueError):  # no such file, or "max"
                share, period = map(int, " ".join((folder / n).read_text() for n in names).split())
                quota = min(quota, share / period) if share > 0 else quota
    return quota


def memory_quota(top: Path = Path("/")) -> float:
    """The bytes that a container or a job may use; infinite without a limit."""
    quota = math.inf
    for folder in _folders("memory", top):
        for name in ("memory.max", "memory.limit_in_bytes"):
            with suppress(OSError, ValueError):
                limit = int((folder / name).read_text())
                quota = min(quota, limit) if limit > 0 else quota
    return quota
