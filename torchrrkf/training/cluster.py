"""Tell Lightning how the processes were started.

Left alone it refuses `srun -n 2`, takes the tasks of a job named bash or interactive for separate
runs, waits in a batch script for tasks that nobody starts, and uses one process on a CPU however
many there are.
"""

import os
from typing import Any

import torch
from lightning.pytorch.plugins.environments import (
    ClusterEnvironment,
    LightningEnvironment,
    SLURMEnvironment,
)

from torchrrkf.runtime.launching import Launch, find_launch


def launch_settings(given: Any) -> dict[str, Any]:
    """The arguments of `Trainer` that replace those `given`, so that there is one shared run."""
    launch, plugins = find_launch(), given["plugins"] or []
    plugins = list(plugins) if isinstance(plugins, list) else [plugins]
    if any(isinstance(plugin, ClusterEnvironment) for plugin in plugins):
        return {}
    if launch.size == 1:
        alone = os.environ.get("SLURM_NTASKS") == "1" and str(given["devices"]) in ("auto", "1")
        if launch.launcher or alone or not SLURMEnvironment.detect():
            return {}
        return {"plugins": [*plugins, LightningEnvironment()]}
    settings: dict[str, Any] = {}
    if given["strategy"] == "auto":
        settings["strategy"] = "ddp"
    if given["num_nodes"] == 1:
        settings["num_nodes"] = -(-launch.size // launch.local_size)
    # With srun --gpus-per-task, each process sees only its own.
    on_gpu = given["accelerator"] != "cpu" and torch.cuda.is_available()
    devices = min(launch.local_size, torch.cuda.device_count()) if on_gpu else launch.local_size
    if given["devices"] == "auto":
        settings["devices"] = devices
    if launch.launcher == "srun":
        settings["plugins"] = [*plugins, _JobStep(launch, devices)]
    return settings


class _JobStep(SLURMEnvironment):
    """The tasks of one srun, whatever the job around it asked for. It still requeues."""

    def __init__(self, launch: Launch, devices: int) -> None:
        super().__init__()
        self.launch, self.devices = launch, devices

    @staticmethod
    def _validate_srun_used() -> None:
        pass

    @staticmethod
    def _validate_srun_variables() -> None:
        pass

    def validate_settings(self, num_devices: int, num_nodes: int) -> None:
        if num_devices != self.devices:
            raise ValueError(
                f"trainer.devices is {num_devices}, but srun started {self.launch.local_size} "
                "tasks on this node: leave it at auto"
            )

    @property
    def main_address(self) -> str:
        return self.launch.address

    @property
    def main_port(self) -> int:
        return self.launch.port

    def world_size(self) -> int:
        return self.launch.size

    def local_rank(self) -> int:
        return self.launch.local_rank % self.devices

    def node_rank(self) -> int:
        return int(os.environ.get("SLURM_NODEID", 0))
