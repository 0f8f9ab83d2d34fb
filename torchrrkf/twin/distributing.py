"""Which filters of a twin run are distributed over its processes."""

from torchrrkf.engine.distributed.limits import obstacle
from torchrrkf.runtime.processes import Processes
from torchrrkf.twin.setup import FREE, Setup
from torchrrkf.warnings import PerformanceWarning, warn


def distribute_filters(setup: Setup, processes: Processes, wanted: bool | None) -> None:
    """Distribute those that can be: if `wanted`, or by default if a process would be idle."""
    if processes.count == 1 or not (
        setup.experiments < processes.count if wanted is None else wanted
    ):
        return
    for candidate in setup.candidates:
        reason = "it smooths" if candidate.smooths else obstacle(candidate.filter)
        if reason is None:
            candidate.filter.distribute()
        elif candidate.variant.where != FREE and processes.rank == 0:
            warn(
                f"{candidate.name} cannot be distributed, so one process runs each of its "
                f"experiments: {reason}",
                PerformanceWarning,
            )
