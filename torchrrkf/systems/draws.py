"""Random numbers as a pure function of seed, experiment, step, purpose and position.

A hash (SplitMix64; Steele, Lea and Flood 2014) takes the place of a generator. There is no state
to save, any part of a batch gets the same numbers, and the compiler sees plain arithmetic.
Users' code that draws from the global generators gets them seeded in the same way.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from enum import IntEnum
from functools import cached_property
from typing import NamedTuple, Self, TypeVar

import numpy as np
import torch
from torch import Tensor, nn

from torchrrkf.linalg.kernel import kernel
from torchrrkf.runtime import large
from torchrrkf.systems.modules import is_pure
from torchrrkf.systems.settings import as_count, as_indices

Result = TypeVar("Result")


class Purpose(IntEnum):
    """Stored runs resume with these streams, so the numbers never change."""

    TRUE_START = 1
    TRUE_SPIN_UP = 2
    TRUE_PROCESS = 3
    TRUE_OBSERVATION = 4
    START = 5
    PROCESS = 6
    OBSERVATION = 7
    ROTATION = 8
    PERTURBATION = 9
    MEMBERS = 10
    FRAME = 11
    REPLACEMENT = 12
    ANALYSIS = 13
    TRUE_MODEL = 14
    TRUE_MODEL_SPIN_UP = 15
    MODEL = 16
    OWN_MEMBERS = 17
    RESAMPLING = 20
    JITTER = 21


_GOLDEN = 0x9E3779B97F4A7C15 - 2**64
_CPU_CHUNK = 2**17  # pairs at a time, which keeps the temporaries in cache


def _mix(bits: Tensor) -> Tensor:
    bits = bits * _GOLDEN
    # The masks turn the shifts of signed integers into logical ones.
    bits = (bits ^ ((bits >> 30) & (2**34 - 1))) * (0xBF58476D1CE4E5B9 - 2**64)
    bits = (bits ^ ((bits >> 27) & (2**37 - 1))) * (0x94D049BB133111EB - 2**64)
    return bits ^ ((bits >> 31) & (2**33 - 1))


def experiment_keys(seed: int, experiment_ids: Tensor) -> Tensor:
    start = experiment_ids.new_full((), as_count(seed, "seed", 0) % 2**62 + 1)
    return _mix(_mix(start) + experiment_ids)


def as_experiment_ids(ids: Sequence[int] | Tensor | int, device: torch.device) -> Tensor:
    if isinstance(ids, Tensor) and ids.is_meta:
        return ids
    numbers = ids if isinstance(ids, Tensor) else torch.tensor(ids)
    return as_indices(numbers.flatten(), "experiment_ids").reshape(numbers.shape).to(device)


class Draws(NamedTuple):
    """The random numbers of one step, for the experiments with the given `keys`."""

    keys: Tensor
    step: Tensor

    def normal(self, purpose: Purpose, shape: tuple[int, ...], dtype: torch.dtype) -> Tensor:
        """Standard normal numbers (*keys.shape, *shape), by the Box-Muller transform."""
        count = math.prod(shape)
        stream = self._stream(purpose)
        half = (count + 1) // 2
        whole = torch.compiler.is_compiling() or not stream.is_cpu
        span = max(1, half if whole else _CPU_CHUNK // max(1, stream.numel()))
        pairs = [
            _normal_pair(stream, start, min(half, start + span), dtype)
            for start in range(0, max(1, half), span)
        ]
        parts = [pair[0] for pair in pairs] + [pair[1] for pair in pairs]
        numbers = large.cat(parts, -1)
        return numbers[..., :count].reshape((*stream.shape, *shape))

    def normal_rows(
        self, purpose: Purpose, shape: tuple[int, int], rows: slice, dtype: torch.dtype
    ) -> Tensor:
        """`normal(purpose, shape, dtype)[..., rows, :]`, at the cost of those rows alone."""
        stream, half = self._stream(purpose), (math.prod(shape) + 1) // 2
        first, last = rows.start * shape[1], rows.stop * shape[1]
        numbers = torch.empty(*stream.shape, last - first, dtype=dtype, device=stream.device)
        span = max(1, _CPU_CHUNK // stream.numel() if stream.is_cpu else half)
        for side, offset in enumerate((0, half)):
            stop = min(last, offset + half)
            for start in range(max(first, offset), stop, span):
                end = min(stop, start + span)
                pair = _normal_pair(stream, start - offset, end - offset, dtype)
                numbers[..., start - first : end - first] = pair[side]
        return numbers.view(*stream.shape, rows.stop - rows.start, shape[1])

    def uniform(self, purpose: Purpose, shape: tuple[int, ...], dtype: torch.dtype) -> Tensor:
        """Numbers (*keys.shape, *shape) strictly between 0 and 1."""
        stream, digits = self._stream(purpose), 52 if dtype == torch.float64 else 23
        bits = _mix(stream.unsqueeze(-1) + torch.arange(math.prod(shape), device=stream.device))
        numbers = ((bits & (2**digits - 1)).to(dtype) + 0.5) * 2.0**-digits
        return numbers.reshape((*stream.shape, *shape))

    def branch(self, number: int) -> "Draws":
        """Numbers that are independent of these, and of those of any other branch."""
        return Draws(_mix(self._stream(Purpose.ANALYSIS) + number), self.step)

    def _stream(self, purpose: Purpose) -> Tensor:
        return _mix(self.keys + (self.step * 64 + int(purpose)))


def _normal_pair(stream: Tensor, start: int, end: int, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
    bits = _mix(stream.unsqueeze(-1) + torch.arange(start, end, device=stream.device))
    high, low = ((bits >> 32) & (2**32 - 1)).to(dtype), (bits & (2**32 - 1)).to(dtype)
    radius = (-2 * ((high + 0.5) * 2**-32).log()).sqrt()
    angle = low * (2 * math.pi * 2**-32)
    return radius * angle.cos(), radius * angle.sin()


def fixed_normal(shape: tuple[int, ...], like: Tensor) -> Tensor:
    """The same pseudo-random numbers in every run."""
    if torch.compiler.is_compiling():
        return _opaque_fixed_normal(like.new_empty(0), list(shape))
    return _fixed_normal(like, shape)


def _fixed_normal(like: Tensor, shape: Sequence[int]) -> Tensor:
    zero = torch.zeros((), dtype=torch.long, device=like.device)
    return Draws(zero, zero).normal(Purpose.FRAME, tuple(shape), like.dtype).contiguous()


# The compiler would work out the hash of a constant key in integers that do not wrap, and fail.
_opaque_fixed_normal = kernel(
    _fixed_normal, lambda like, shape: like.new_empty(shape), lambda: None
)


class GeneratorStates:
    """Those of the global generators: PyTorch's, on the CPU and on `device`, and NumPy's."""

    def __init__(self, device: torch.device, with_numpy: bool = True) -> None:
        module = None if device.type == "cpu" else getattr(torch, device.type, None)
        self.device, self.module = device, module if hasattr(module, "get_rng_state") else None
        self.states = [torch.get_rng_state()]
        self.states += [self.module.get_rng_state(device)] if self.module else []
        self.numpy = np.random.get_state() if with_numpy else None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        torch.set_rng_state(self.states[0])
        if self.module:
            self.module.set_rng_state(self.states[1], self.device)
        if self.numpy is not None:
            np.random.set_state(self.numpy)

    def have_moved(self) -> bool:
        return GeneratorStates(self.device, self.numpy is not None)._value != self._value

    @cached_property
    def _value(self) -> tuple[list[bytes], str]:
        numpy = self.numpy[1:] if isinstance(self.numpy, tuple) else (np.empty(0), self.numpy)
        # The states lie on the CPU, and bytes compare much faster than tensors.
        own = [np.from_dlpack(state).tobytes() for state in self.states]
        return [*own, numpy[0].tobytes()], repr(numpy[1:])

    def seed(self, seed: int) -> None:
        torch.default_generator.manual_seed(seed)
        if self.module:
            state = torch.Generator(self.device).manual_seed(seed).get_state()
            self.module.set_rng_state(state, self.device)
        # NumPy's generator is of PyTorch's kind, and would repeat its bits from the same seed.
        np.random.seed(seed ^ 0x5BD1E995)


class _Drawn(Exception):
    """A run that was not seeded has drawn from a global generator."""


class UsersDraws:
    """Makes what users' `modules` draw from the global generators follow the seed and the step.

    A run is first only watched, which leaves the generators alone and costs its steps nothing. Once
    it is seen to draw, it starts again, and from then on each step of each run is seeded.
    """

    def __init__(self, modules: Iterable[nn.Module], repeatable: bool = True) -> None:
        own = [module for module in modules if not is_pure(module)]
        # A model outside PyTorch is too slow to be run twice.
        repeatable = repeatable and all(getattr(each, "differentiable", True) for each in own)
        self.possible, self.seeded = bool(own), bool(own) and not repeatable
        self._is_new = True

    def call(self, device: torch.device) -> "SeededCall":
        if not self.possible or device.type == "meta":
            return SeededCall(self, None)
        # NumPy's state is slow to read, so a filter that is called often watches it only once.
        with_numpy, self._is_new = self.seeded or self._is_new, False
        return SeededCall(self, GeneratorStates(device, with_numpy))


class SeededCall:
    """One call under `UsersDraws`, from before its models are first tried."""

    def __init__(self, draws: UsersDraws, before: GeneratorStates | None) -> None:
        self.draws, self.before = draws, before
        self._streams: dict[Purpose, int] = {}

    def run(self, work: Callable[[], Result]) -> Result:
        """The result of `work`, which calls `watch` and `seed` before each of its steps."""
        if self.before is None:
            return work()
        if not self.draws.seeded:
            with suppress(_Drawn):
                result = work()
                if not self.before.have_moved():
                    return result
                del result
            self.draws.seeded = True
            self.before.numpy = self.before.numpy or np.random.get_state()
        with self.before:
            return work()

    def watch(self, index: int) -> None:
        """Looks at the generators ever more seldom."""
        due = index in (0, 2, 16, 128, 1024) and not self.draws.seeded
        if due and self.before is not None and self.before.have_moved():
            raise _Drawn

    def seed(self, keys: Tensor, purpose: Purpose, step: int, process: int = 0) -> None:
        if self.before is None or not self.draws.seeded:
            return
        if purpose not in self._streams:
            key = _mix(keys.sum() + (64 * process + purpose))
            self._streams[purpose] = int(key)
        # The generators take 32 bits, in which an odd multiplier gives no two steps one seed.
        self.before.seed((self._streams[purpose] + step * 0x9E3779B1) % 2**32)
