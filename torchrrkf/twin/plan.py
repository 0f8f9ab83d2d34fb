"""How a run is cut into chunks of experiments and windows of steps, and what is compiled."""

import bisect
import math
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from torchrrkf.config.errors import ConfigError
from torchrrkf.runtime.launching import processes_sharing
from torchrrkf.runtime.memory import require_memory
from torchrrkf.runtime.resources import free_disk, memory_for_a_run
from torchrrkf.twin.compiling import choose_compiled
from torchrrkf.twin.setup import Candidate, Setup
from torchrrkf.twin.window import score_window, simulate_window

_TRIAL_STEPS = 10
_LONGEST_WINDOW = 100
_VALUES_IN_A_WINDOW = 2**22
# A window's truth, observations, means, variances, and the arithmetic of its scores.
_ARRAYS_IN_A_WINDOW = 12


@dataclass(frozen=True)
class Plan:
    """Fixed when a run starts, so that a resumed run does the same arithmetic."""

    experiments: int
    steps: int
    chunk_count: int
    window: int
    compiled: list[int]  # positions among the candidates

    def chunks(self) -> Iterator[range]:
        """Runs of experiments whose lengths differ by at most one, the longer first."""
        length, longer = divmod(self.experiments, self.chunk_count)
        for number in range(self.chunk_count):
            start = number * length + min(number, longer)
            yield range(start, start + length + (number < longer))

    def windows(self) -> Iterator[range]:
        for start in range(0, self.steps, self.window):
            yield range(start, min(start + self.window, self.steps))


def make_plan(setup: Setup, processes: int, folder: Path) -> Plan:
    """Plan a run into `folder`, or refuse one that cannot fit. Tries undistributed filters."""
    sharing = 1 if setup.distributed else processes
    chunk = _largest_chunk(setup, processes, sharing)
    rounds = math.ceil(setup.experiments / (chunk * sharing))
    chunk_count = min(rounds * sharing, setup.experiments)
    chunk = math.ceil(setup.experiments / chunk_count)
    window = _window(setup, chunk)
    _require_room(setup, chunk_count * math.ceil(setup.steps / window), folder)

    # An unstable time step takes a few steps to overflow.
    simulate_window(setup, range(1), range(min(_TRIAL_STEPS, setup.steps)), None)
    trial = simulate_window(setup, range(1), range(min(2, setup.steps)), None)
    for candidate in setup.candidates:
        if not candidate.team:
            score_window(setup, candidate, trial, None)
    return Plan(
        setup.experiments, setup.steps, chunk_count, window, choose_compiled(setup, chunk, rounds)
    )


def try_distributed(setup: Setup) -> None:
    """Try the other filters, in all processes at once."""
    trial = simulate_window(setup, range(1), range(min(2, setup.steps)), None)
    for candidate in setup.candidates:
        if candidate.team:
            score_window(setup, candidate, trial, None)


def _window(setup: Setup, chunk: int) -> int:
    if any(candidate.smooths for candidate in setup.candidates):
        return setup.steps
    if setup.config["window"]:
        return min(setup.config["window"], setup.steps)
    widest = max(len(candidate.labels) for candidate in setup.candidates)
    fitting = _VALUES_IN_A_WINDOW // (widest * chunk * setup.size)
    # At least ten windows where the steps allow, for the progress bar and for --resume.
    return max(1, min(fitting, _LONGEST_WINDOW, max(setup.steps // 10, 10), setup.steps))


def _memory(setup: Setup, candidate: Candidate, chunk: int) -> float:
    batch, window = len(candidate.labels) * chunk, _window(setup, chunk)
    cycle: float = candidate.filter.memory_estimate(batch)
    cycle /= candidate.team.count if candidate.team else 1
    if candidate.smooths:
        cycle *= 1 + window / 4  # every step's factors are kept, but not its scratch space
    return cycle + _ARRAYS_IN_A_WINDOW * batch * window * setup.size * setup.builder.dtype.itemsize


def _largest_chunk(setup: Setup, processes: int, sharing: int) -> int:
    asked = setup.config["chunk"]
    most = min(asked or setup.experiments, math.ceil(setup.experiments / sharing))
    least = most if asked else 1
    for candidate in setup.candidates:
        needed = _memory(setup, candidate, least)
        what = f"{candidate.name}, on {least:,} experiment{'s' * (least > 1)} at a time,"
        require_memory(needed, what, _way_out(candidate, least), setup.device)
    if asked:
        return most
    budget = memory_for_a_run(setup.device) / 2 / processes_sharing(setup.device, processes)

    def peak(chunk: int) -> float:
        return max(_memory(setup, candidate, chunk) for candidate in setup.candidates)

    return max(1, bisect.bisect_right(range(1, most + 1), budget, key=peak))


def _way_out(candidate: Candidate, chunk: int) -> str:
    ways = ["lower `chunk`"] if chunk > 1 else []
    if candidate.variant.batched:
        ways.append("give its sweep `batched: false`")
    if candidate.smooths:
        ways.append("smooth fewer steps")
    return ", or ".join([*ways, "use a filter of lower rank or with fewer members"])


def _require_room(setup: Setup, pieces: int, folder: Path) -> None:
    runs = len(setup.labels) * setup.experiments
    per_step = 4 + len(setup.regions) + 3 * setup.size * setup.config["save_states"]
    # Scores are on the disk twice at the end: in pieces, and in the result.
    needed = 2 * 8 * runs * setup.steps * per_step + 4096 * pieces * (len(setup.candidates) + 1)
    existing, free = free_disk(folder)
    if needed > free:
        raise ConfigError(
            f"the results need about {needed / 1e9:,.3f} GB of disk, and {existing} has "
            f"{free / 1e9:,.3f} GB free. Run fewer steps or experiments, or write elsewhere."
        )
    require_memory(
        8 * runs * (16 + len(setup.regions)) + 16 * len(setup.labels) * setup.size,
        f"the summary of {runs:,} runs",
        "run fewer experiments or filters",
    )
