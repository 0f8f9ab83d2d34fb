"""Who is taken to share a run, by the variables of torchrun and SLURM."""

import os

import launches
import pytest

from torchrrkf.runtime.launching import Launch, find_launch, join_processes


@pytest.fixture
def within(monkeypatch):
    def enter(variables):
        monkeypatch.setattr(os, "environ", {key: str(own) for key, own in variables.items()})
        return find_launch()

    return enter


def test_a_batch_script_and_the_shell_of_salloc_are_alone(within):
    shell = {"SLURM_STEP_ID": 4294967290, "SLURM_STEP_NUM_TASKS": 4}
    for variables in ({}, launches.batch_script(4), launches.batch_script(4, "bash") | shell):
        assert within(variables) == Launch()
        assert join_processes().type == "cpu"
    within({"WORLD_SIZE": 2})
    with pytest.raises(ValueError, match="neither torchrun nor srun"):
        join_processes()


def test_a_command_typed_in_the_shell_of_srun_is_alone(within, monkeypatch):
    shell = launches.srun(2, "bash")[0] | {"SLURM_PTY_PORT": 1, "SLURM_TASK_PID": os.getppid()}
    monkeypatch.setattr(os, "isatty", lambda _: True)
    assert within(shell).size == 1
    assert within(shell | {"SLURM_TASK_PID": os.getpid()}).size == 2  # srun --pty torchrrkf
    monkeypatch.setattr(os, "isatty", lambda _: False)
    assert within(shell).size == 2  # an srun within that shell


def test_torchrun_inside_slurm_wins(within):
    assert within(launches.srun(2)[1] | launches.torchrun(8)[5])[:5] == ("torchrun", 5, 8, 5, 8)
    assert within(launches.srun(2)[1] | launches.torchrun(1)[0])[:3] == ("torchrun", 0, 1)


@pytest.mark.parametrize(
    ("hosts", "first"), [("n[08-10],m3", "n08"), ("a,b[1-3]", "a"), ("r[1,2]n[3-4]", "r1n3")]
)
def test_a_step_on_some_nodes_of_a_job(within, hosts, first):
    step = {"ID": 2, "NUM_TASKS": 7, "NUM_NODES": 4, "TASKS_PER_NODE": "2(x3),1", "NODELIST": hosts}
    variables = launches.batch_script(64) | {f"SLURM_STEP_{k}": own for k, own in step.items()}
    last = within(variables | {"SLURM_PROCID": 6, "SLURM_NODEID": 3})
    assert last[:6] == ("srun", 6, 7, 0, 1, first)
    assert within(variables)[4:] == (2, first, last.port)
    assert within(variables | {"SLURM_STEP_ID": 3}).port != last.port
