"""Runs a function in several local processes. They are forked, since importing takes seconds."""

import multiprocessing
import os
import pickle
import traceback
from datetime import timedelta

import torch
import torch.distributed as dist
import torch.distributed.checkpoint
import torch.distributed.tensor


def _join_and_work(work, rank, count, folder):
    os.environ["GLOO_SOCKET_IFNAME"] = "lo" if os.uname().sysname == "Linux" else "lo0"
    torch.set_num_threads(1)
    try:
        store = dist.FileStore(str(folder / "store"), count)
        dist.init_process_group(
            "gloo", store=store, rank=rank, world_size=count, timeout=timedelta(seconds=120)
        )
        result = work(rank)
        dist.barrier()
    except Exception:
        result = RuntimeError(traceback.format_exc())
    (folder / f"result-{rank}").write_bytes(pickle.dumps(result))
    os._exit(0)


def in_processes(count, work, folder, failing=False):
    """What `work(rank)` returns in each; None for one that died. Errors are raised, or returned."""
    folder = folder / f"team-{len(list(folder.glob('team-*')))}"
    folder.mkdir()
    fork = multiprocessing.get_context("fork")
    jobs = [
        fork.Process(target=_join_and_work, args=(work, k, count, folder)) for k in range(count)
    ]
    for job in jobs:
        job.start()
    for job in jobs:
        job.join(200)
        job.kill()
    paths = [folder / f"result-{rank}" for rank in range(count)]
    results = [pickle.loads(path.read_bytes()) if path.exists() else None for path in paths]
    errors = [each for each in results if isinstance(each, RuntimeError)]
    if errors and not failing:
        raise min(errors, key=lambda error: "lost touch" in str(error))
    return results
