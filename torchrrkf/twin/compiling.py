"""Decide by measurement which filters to compile."""

import torch

from torchrrkf.config.errors import ConfigError
from torchrrkf.runtime.resources import has_compiler
from torchrrkf.twin.setup import FREE, Candidate, Setup
from torchrrkf.twin.window import TruthWindow, score_window, simulate_window
from torchrrkf.warnings import PerformanceWarning, warn

# Compiling takes tens of seconds, and saves a third of the time where it works well.
_SECONDS_WORTH_TRYING = 180.0
_WORTHWHILE_RATIO = 0.9
_TIMED_STEPS = 4


def choose_compiled(setup: Setup, chunk: int, rounds: int) -> list[int]:
    """Compile the candidates that gain on `rounds` chunks of this size. Returns their positions."""
    mode, repeats = setup.config["compile"], rounds * setup.steps / _TIMED_STEPS
    if mode is False or (mode == "auto" and repeats < 50):  # the trial must cost next to nothing
        return []
    trial = simulate_window(setup, range(chunk), range(min(_TIMED_STEPS, setup.steps)), None)
    to_beat = {}
    for position, candidate in enumerate(setup.candidates):
        # The run without data is cheap, and chaos would magnify any change in its rounding.
        if candidate.variant.where == FREE or candidate.smooths or candidate.team:
            continue
        if mode is True:
            to_beat[position] = float("inf")
        elif (seconds := _seconds(setup, candidate, trial)) * repeats > _SECONDS_WORTH_TRYING:
            to_beat[position] = _WORTHWHILE_RATIO * seconds
    if not to_beat or not _has_compiler(setup.device):
        return []
    return [
        position
        for position, seconds in to_beat.items()
        if _compile_if_faster(setup, setup.candidates[position], trial, seconds)
    ]


def compile_chosen(setup: Setup, positions: list[int]) -> None:
    """Follow a choice that another process, or an earlier part of the run, has made."""
    waiting = [setup.candidates[position].filter for position in positions]
    waiting = [filt for filt in waiting if filt.compiled_cycle is None]
    if waiting and _has_compiler(setup.device):
        for filt in waiting:
            filt.compile()


def _seconds(setup: Setup, candidate: Candidate, trial: TruthWindow) -> float:
    return score_window(setup, candidate, trial, None)[0]["seconds"]


def _compile_if_faster(
    setup: Setup, candidate: Candidate, trial: TruthWindow, seconds: float
) -> bool:
    candidate.filter.compile()
    try:
        _seconds(setup, candidate, trial)  # this call compiles
        if _seconds(setup, candidate, trial) < seconds:
            return True
    except ConfigError:  # the same steps have run uncompiled, so the fault is the compiler's
        warn(f"{candidate.name} could not be compiled, and runs uncompiled", PerformanceWarning)
    candidate.filter.compiled_cycle = None
    return False


def _has_compiler(device: torch.device) -> bool:
    if has_compiler(device):
        return True
    warn("no compiler was found, so the filters run uncompiled", PerformanceWarning)
    return False
