"""Truths and observations for twin experiments."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchrrkf.runtime.devices import full_precision
from torchrrkf.runtime.memory import require_memory
from torchrrkf.runtime.sharing import share_cores
from torchrrkf.systems.angles import wrapped
from torchrrkf.systems.coordinates import placement_of
from torchrrkf.systems.draws import (
    Draws,
    Purpose,
    SeededCall,
    UsersDraws,
    as_experiment_ids,
    experiment_keys,
)
from torchrrkf.systems.evaluation import root_at
from torchrrkf.systems.modules import mixes, warn_of_training_mode
from torchrrkf.systems.roots import Root
from torchrrkf.systems.settings import Array, as_count, as_tensor, broadcast_batch
from torchrrkf.systems.stages import Transition
from torchrrkf.systems.system import System
from torchrrkf.systems.time_varying import Schedule, stack_steps, varies
from torchrrkf.systems.trials import model_modules

_BYTES_PER_STEP = 500  # of Python's objects, however small the state


@dataclass(frozen=True)
class Simulation:
    """`states` (*batch, T, n) and `observations` (*batch, T, p).

    `next_state` (*batch, n) is the `initial` of a simulation that goes on from this one; it is None
    where a time-varying system ends.
    """

    states: Tensor
    observations: Tensor
    next_state: Tensor | None


@torch.no_grad()
@full_precision()
def simulate(
    system: System,
    steps: int,
    experiments: int | None = None,
    seed: int = 0,
    *,
    inputs: Array | None = None,
    initial: Array | None = None,
    spin_up: int = 0,
    experiment_ids: Sequence[int] | Tensor | None = None,
    start: int = 0,
) -> Simulation:
    """Draws truths and their observations from a system, for a twin experiment.

    Batch axes of settings broadcast against the experiments' axis; where they cannot, they come
    before it. The noise is independent of every filter's.

    Args:
        system: The `System` to run.
        steps: T.
        experiments: How many independent truths; by default one.
        seed: With the experiment's number and the step, it fixes every random draw.
        inputs: `(..., T, m)`. `inputs[k]` drives step k to k+1.
        initial: `(..., n)`: state 0, in place of a draw from the prior.
        spin_up: Steps that state 0 takes before the first that is kept.
        experiment_ids: The experiments' numbers in a larger run, whose noise they then get.
        start: Likewise, the absolute number of the first step.

    Returns:
        `states` `(experiments, T, n)` and `observations` `(experiments, T, p)`, without gradient;
        and `next_state`, the `initial` of a simulation that goes on from this one.
    """
    steps, start = as_count(steps, "steps"), as_count(start, "start", 0)
    share_cores()
    system.refresh()
    for role in ("dynamics", "observation"):
        for layer in filter(mixes, getattr(system, role).modules()):
            warn_of_training_mode(layer, role)
    like = system.prior.mean
    if experiment_ids is None:
        count = as_count(1 if experiments is None else experiments, "experiments")
        _require_room(system, steps, count)
        experiment_ids = torch.arange(count)
    ids = as_experiment_ids(experiment_ids, like.device)
    if ids.ndim != 1 or experiments not in (None, len(ids)):
        raise ValueError(f"experiment_ids has shape {tuple(ids.shape)}, not ({experiments},)")
    drive = None if inputs is None else as_tensor(inputs, "inputs").to(like)
    system.check_inputs(drive, steps)
    if placement := placement_of(system.observation):
        placement.existing(start, steps)
    state = None if initial is None else as_tensor(initial, "initial").to(like)
    if state is not None and not start and state.shape[-1:] != (system.size,):
        raise ValueError(f"initial has shape {tuple(state.shape)}, not (..., {system.size})")

    batch = broadcast_batch(
        system,
        inputs=() if drive is None else drive.shape[:-2],
        initial=() if state is None else state.shape[:-1],
    )
    call = UsersDraws(model_modules(system)).call(like.device)
    batch, _ = system.probe(batch, None if drive is None else drive[..., 0, :], start)
    # Experiments that do not line up with the settings run in front of them, and move afterwards.
    in_front = bool(batch) and batch[-1] != len(ids) and 1 not in (batch[-1], len(ids))
    if in_front:
        ids, batch = ids.reshape(-1, *[1] * len(batch)), (len(ids), *batch)
    else:
        batch = np.broadcast_shapes(batch, (len(ids),))
    _require_room(system, steps, math.prod(batch))
    run = _Simulation(system, experiment_keys(seed, ids), call)
    state = run.draw_start() if state is None else state
    state = run.settled(state.expand(*batch, -1).contiguous())
    at_rest = None if drive is None else torch.zeros_like(drive[..., 0, :])
    lead = (state, as_count(spin_up, "spin_up", 0), start, at_rest)
    result = call.run(lambda: run.record(run.spin_up(*lead), start, steps, drive))
    if (exists := system.existing_sensors(start, *result.observations.shape[-2:])) is not None:
        result.observations.masked_fill_(~exists, torch.nan)
    if not in_front:
        return result
    last = None if result.next_state is None else result.next_state.movedim(0, -2)
    return Simulation(result.states.movedim(0, -3), result.observations.movedim(0, -3), last)


def _require_room(system: System, steps: int, experiments: int) -> None:
    like = system.prior.mean
    needed = steps * (experiments * (system.size + 1) * like.element_size() + _BYTES_PER_STEP)
    what = f"simulating {steps:,} steps of {experiments:,} experiment(s)"
    require_memory(needed, what, "make it in parts, with initial= and start=", like.device)


class _Simulation:
    def __init__(self, system: System, keys: Tensor, call: SeededCall) -> None:
        self.system, self.keys, self.like, self.call = system, keys, system.prior.mean, call

    def _clock(self, step: int) -> Tensor:
        return self.keys.new_full((), step)

    def _white(self, purpose: Purpose, step: int, count: int) -> Tensor:
        return Draws(self.keys, self._clock(step)).normal(purpose, (1, count), self.like.dtype)

    def _noise(self, root: Root | None, purpose: Purpose, step: int, size: int) -> Tensor | float:
        if root is None:
            return 0.0
        return root.colour(self._white(purpose, step, root.row_count(size)), size).squeeze(-2)

    def draw_start(self) -> Tensor:
        mean, covariance = self.system.start()
        return mean + self._noise(covariance.root(mean), Purpose.TRUE_START, 0, self.system.size)

    def settled(self, state: Tensor) -> Tensor:
        state = state if self.system.limits is None else self.system.limits(state)
        return wrapped(state, self.system.circle("states"))

    def _advance(
        self,
        transition: Transition,
        state: Tensor,
        step: int,
        inputs: Tensor | None,
        stream: tuple[Purpose, int],
    ) -> Tensor:
        model, noise = transition.at(self._clock(step), inputs)
        root, state = root_at(noise, state), transition.checked(model.of_state(state))
        return self.settled(state + self._noise(root, *stream, state.shape[-1]))

    def spin_up(self, state: Tensor, count: int, step: int, inputs: Tensor | None) -> Tensor:
        transition = self.system.transition(step) if count else None
        for index in range(count):
            assert transition is not None
            self.call.watch(index)
            self.call.seed(self.keys, Purpose.TRUE_MODEL_SPIN_UP, index)
            state = self._advance(transition, state, step, inputs, (Purpose.TRUE_SPIN_UP, index))
        return state

    def record(self, state: Tensor, start: int, steps: int, drive: Tensor | None) -> Simulation:
        system, changing = self.system, varies(self.system)
        moving = (system.dynamics, system.process_noise)
        end = min((len(part) for part in moving if isinstance(part, Schedule)), default=None)
        states, observations = [], []
        for index, step in enumerate(range(start, start + steps)):
            self.call.watch(index)
            self.call.seed(self.keys, Purpose.TRUE_MODEL, step)
            inputs = None if drive is None else drive[..., index, :]
            if changing or index < 2:
                measurement = system.measurement(step, after_transition=step > 0)
            seen = measurement.observation.at(self._clock(step), inputs).of_state(state)
            seen = seen + self._noise(
                measurement.noise, Purpose.TRUE_OBSERVATION, step, seen.shape[-1]
            )
            if (coupling := measurement.coupling) is not None:
                white = self._white(Purpose.TRUE_PROCESS, step - 1, coupling.shape[-2])
                seen = seen + (white @ coupling).squeeze(-2)
            states.append(state)
            observations.append(wrapped(seen, measurement.observation.circle))
            if index == steps - 1 and step == end:
                return Simulation(stack_steps(states, 1), stack_steps(observations, 1), None)
            if changing or index == 0:
                transition = system.transition(step)
            state = self._advance(transition, state, step, inputs, (Purpose.TRUE_PROCESS, step))
        return Simulation(stack_steps(states, 1), stack_steps(observations, 1), state)
