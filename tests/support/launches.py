"""Local processes with the variables that torchrun and SLURM give theirs. Forked, to start fast."""

import multiprocessing
import os
import socket
import sys

import pytest

from torchrrkf.cli.main import main

forks = [
    pytest.mark.skipif(sys.platform != "linux", reason="needs fork, and Linux's loopback"),
    pytest.mark.filterwarnings("ignore:.*fork"),
]


def _meeting():
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        return {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": unused.getsockname()[1]}


def torchrun(count):
    shared = _meeting() | {"WORLD_SIZE": count, "LOCAL_WORLD_SIZE": count}
    return [shared | {"RANK": rank, "LOCAL_RANK": rank} for rank in range(count)]


def batch_script(tasks, name="job.sh"):
    found = {
        "JOB_ID": 4711,
        "JOB_NAME": name,
        "NTASKS": tasks,
        "NNODES": 1,
        "NODELIST": "127.0.0.1",
    }
    found |= {"PROCID": 0, "LOCALID": 0, "NODEID": 0}
    return {f"SLURM_{key}": value for key, value in found.items()}


def srun(count, name="torchrrkf"):
    """`srun -n COUNT`, without --ntasks-per-node. Inside salloc, the job's name is the shell's."""
    step = {"ID": 0, "NUM_TASKS": count, "NUM_NODES": 1, "TASKS_PER_NODE": count}
    shared = batch_script(count, name) | {f"SLURM_STEP_{key}": value for key, value in step.items()}
    shared |= _meeting()
    return [shared | {"SLURM_PROCID": rank, "SLURM_LOCALID": rank} for rank in range(count)]


def launch(environments, work, folder):
    """Run `work`, a function or a command line, in each. Returns their statuses and outputs."""

    def run(environment, log):
        os.environ.update({key: str(value) for key, value in environment.items()})
        os.environ["GLOO_SOCKET_IFNAME"] = "lo"
        os.chdir(folder)
        with log.open("w", buffering=1) as sys.stdout:
            sys.stderr = sys.stdout
            try:
                work() if callable(work) else main(work.split())
            finally:
                sys.stdout, sys.stderr = sys.__stdout__, sys.__stderr__

    logs = [folder / f"process{rank}.log" for rank in range(len(environments))]
    fork = multiprocessing.get_context("fork")
    children = [fork.Process(target=run, args=own) for own in zip(environments, logs, strict=True)]
    for child in children:
        child.start()
    for child in children:
        child.join(200)
    for child in children:
        child.kill()
    return [child.exitcode for child in children], [log.read_text() for log in logs]
