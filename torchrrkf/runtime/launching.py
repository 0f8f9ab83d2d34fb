"""Several processes, as torchrun or SLURM starts them."""

import atexit
import os
import re
from datetime import timedelta
from typing import NamedTuple

import torch
import torch.distributed as dist
from torch import nn

_ARRIVAL = timedelta(minutes=10)  # for all the processes to start
_SPECIAL_STEPS = 0xFFFFFFF0  # From here on, SLURM numbers a batch script and the shell of salloc.


class Launch(NamedTuple):
    """This process's place among those that were started together, and where they meet."""

    launcher: str | None = None  # "torchrun" or "srun"
    rank: int = 0
    size: int = 1
    local_rank: int = 0
    local_size: int = 1  # on this machine
    address: str = "127.0.0.1"
    port: int = 29500


def find_launch() -> Launch:
    """From the environment. torchrun wins, as srun may have started it."""
    found, launch = os.environ, Launch()
    if found.get("RANK") and found.get("WORLD_SIZE"):
        rank, size = int(found["RANK"]), int(found["WORLD_SIZE"])
        local = int(found.get("LOCAL_RANK", rank)), int(found.get("LOCAL_WORLD_SIZE", size))
        launch = Launch("torchrun", rank, size, *local)
    elif (size := _tasks_of_step()) > 1:
        launch = _job_step(size)
    return launch._replace(
        address=found.get("MASTER_ADDR") or launch.address,
        port=int(found.get("MASTER_PORT") or launch.port),
    )


def _tasks_of_step() -> int:
    """SLURM_NTASKS alone says nothing: a batch script has it too, and is one process."""
    found = os.environ
    step = found.get("SLURM_STEP_ID", "")
    if step and not (step.isdecimal() and int(step) < _SPECIAL_STEPS):
        return 1
    # In the shell of `srun --pty bash`, a command runs once. A further srun gives it no terminal.
    typed = found.get("SLURM_TASK_PID") != str(os.getpid()) and os.isatty(0)
    if "SLURM_PTY_PORT" in found and typed:
        return 1
    return int(found.get("SLURM_STEP_NUM_TASKS") or (step and found.get("SLURM_NTASKS")) or 1)


def _job_step(size: int) -> Launch:
    found = os.environ
    nodes = int(found.get("SLURM_STEP_NUM_NODES") or found.get("SLURM_NNODES") or 1)
    spread = [  # "2(x3),1" is two tasks on each of three nodes, and one on a fourth.
        int(tasks)
        for tasks, times in re.findall(
            r"(\d+)(?:\(x(\d+)\))?", found.get("SLURM_STEP_TASKS_PER_NODE", "")
        )
        for _ in range(int(times or 1))
    ]
    here = spread[int(found.get("SLURM_NODEID", 0))] if spread else -(-size // nodes)
    hosts = found.get("SLURM_STEP_NODELIST") or found.get("SLURM_NODELIST", "")
    first = re.sub(r"\[(\d+)[^]]*\]", r"\1", hosts).split(",")[0]
    # Steps that run side by side need a port each, below those that the system hands out.
    job, step = (int(found.get(name) or 0) for name in ("SLURM_JOB_ID", "SLURM_STEP_ID"))
    rank = int(found["SLURM_PROCID"])
    return Launch(
        "srun",
        rank,
        size,
        int(found.get("SLURM_LOCALID", rank)),
        here,
        first if nodes > 1 else "127.0.0.1",
        15000 + (101 * job + step) % 14000,
    )


def is_first_process() -> bool:
    return find_launch().rank == 0


def process_count() -> int:
    return dist.get_world_size() if dist.is_initialized() else find_launch().size


def processes_sharing(device: torch.device, count: int) -> int:
    """How many of `count` processes share the memory of `device`, at most."""
    return 1 if device.type == "cuda" else min(count, find_launch().local_size)


def join_processes(
    device: str | torch.device = "cpu", timeout: timedelta = timedelta(minutes=30)
) -> torch.device:
    """Join the default group of `torch.distributed`, if torchrun or srun started several processes.

    A process that is alone joins nothing, and one that has joined does not join again. Tensors on
    the CPU travel by gloo, and those on a GPU by its own backend.

    Args:
        device: The type of device to work on. Each process takes its own of that type.
        timeout: The longest that an exchange waits. A process that dies is noticed at once.

    Returns:
        This process's device.
    """
    device, launch = torch.device(device), find_launch()
    if launch.size == 1:
        if not launch.launcher and int(stated := os.environ.get("WORLD_SIZE") or 1) > 1:
            raise ValueError(f"WORLD_SIZE is {stated}, but neither torchrun nor srun started this")
        return device
    backend = "gloo"
    if device.type != "cpu":
        if device.index is not None:
            raise ValueError(
                f"with several processes give --device {device.type}: each takes its own"
            )
        # With srun --gpus-per-task, each process sees only its own.
        device = torch.device(device.type, launch.local_rank % torch.accelerator.device_count())
        torch.accelerator.set_device_index(device)
        backend = f"cpu:gloo,{device.type}:{dist.get_default_backend_for_device(device)}"
    if not dist.is_initialized():
        _connect(launch, backend, timeout)
    return device


def _connect(launch: Launch, backend: str, timeout: timedelta) -> None:
    os.environ.update(MASTER_ADDR=launch.address, MASTER_PORT=str(launch.port))
    try:
        meeting = dist.rendezvous("env://", launch.rank, launch.size, timeout=_ARRIVAL)
        # torchrun keeps its store when it restarts the processes, with their old addresses in it.
        attempt = os.environ.get("TORCHELASTIC_RESTART_COUNT", "0")
        store = dist.PrefixStore(f"torchrrkf/{attempt}", next(meeting)[0])
        dist.init_process_group(
            backend, store=store, rank=launch.rank, world_size=launch.size, timeout=timeout
        )
    except RuntimeError as error:
        raise ConnectionError(
            f"the {launch.size} processes that {launch.launcher} started did not meet at "
            f"{launch.address}:{launch.port}. MASTER_ADDR and MASTER_PORT choose another place "
            f"({str(error).splitlines()[0]})"
        ) from error
    atexit.register(lambda: dist.is_initialized() and dist.destroy_process_group())


def keep_from_ddp(module: nn.Module, names: list[str]) -> None:
    """DDP sends every buffer around at each step, but for those named here."""
    vars(module)["_ddp_params_and_buffers_to_ignore"] = names
