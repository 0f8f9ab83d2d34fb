"""Models that are not written in PyTorch. They serve every filter, but give no gradient."""

import copy
import os
import subprocess
import tempfile
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from pathlib import Path
from typing import Self

import numpy as np
import torch
from torch import Tensor, nn

from torchrrkf.runtime.devices import core_count
from torchrrkf.runtime.internals import never_compiled
from torchrrkf.runtime.posix.programs import map_in_threads, run_program
from torchrrkf.runtime.posix.signals import cleaning_up
from torchrrkf.systems.coordinates import Coordinates
from torchrrkf.systems.operators import keywords_of
from torchrrkf.systems.settings import as_count


class ModelError(ValueError):
    """An outside model crashed, timed out or gave a wrong answer. The message names the member."""


class OutsideModel(nn.Module):
    differentiable = False
    field_shape: tuple[int, ...] | None = None
    vectorized = False
    starts_programs = False

    def __init__(self, workers: int | None, coordinates: Coordinates | None) -> None:
        super().__init__()
        self.workers = core_count() if workers is None else as_count(workers, "workers")
        self.coordinates = coordinates
        self._width = 0  # of the last result, for a call in which every state has failed

    def advance(
        self, states: np.ndarray, inputs: np.ndarray | None, step: int, **parameters: np.ndarray
    ) -> np.ndarray:
        """One state (n,), or if the model takes them so, several (count, n)."""
        raise NotImplementedError

    def groups(self, rows: np.ndarray) -> list[np.ndarray]:
        """The row numbers that each call of `advance` takes."""
        return list(rows)

    def on_fields(self, shape: tuple[int, ...]) -> Self:
        """This model, for rows that are fields of `shape` in C order. `Grid.model` calls it."""
        model = copy.copy(self)
        model.field_shape = shape
        return model

    @never_compiled
    def forward(
        self,
        state: Tensor,
        *,
        inputs: Tensor | None = None,
        step: Tensor | None = None,
        **parameters: Tensor,
    ) -> Tensor:
        if state.requires_grad:
            raise ModelError(
                f"a {type(self).__name__} has no gradient; run the filter under torch.no_grad()"
            )
        states = _as_rows(state)
        drive = None if inputs is None else _as_rows(inputs.expand(*state.shape[:-1], -1))
        values = {k: _as_rows(v.expand(*state.shape[:-1], 1)) for k, v in parameters.items()}
        clock = 0 if step is None else int(step)

        def run(rows: np.ndarray) -> np.ndarray:
            try:
                given = None if drive is None else drive[rows].copy()
                own = {name: value[rows].copy() for name, value in values.items()}
                # A copy, since the function may return one work array each time.
                result = self.advance(states[rows].copy(), given, clock, **own)
                image: np.ndarray = np.ma.filled(
                    np.ma.array(result, dtype=float, copy=True), np.nan
                )
                if image.shape[:-1] != np.shape(rows) or image.ndim == 0:
                    raise ValueError(f"gave shape {image.shape} for {states[rows].shape}")
            except Exception as error:
                raise ModelError(
                    f"{_name(rows, state.shape[:-1])}, step {clock}: {error}"
                ) from error
            return image.reshape(-1, image.shape[-1])

        # States that have already failed are not handed to the model.
        finite = np.flatnonzero(np.isfinite(states).all(-1))
        with cleaning_up() if self.starts_programs else nullcontext():
            images = map_in_threads(
                run, self.groups(finite) if len(finite) else [], self.workers, self
            )
        self._width = images[0].shape[-1] if images else self._width or states.shape[-1]
        result = np.full((len(states), self._width), np.nan)
        if images:
            result[finite] = np.concatenate(images)
        return torch.from_numpy(result).to(state).reshape(*state.shape[:-1], self._width)


def _as_rows(tensor: Tensor) -> np.ndarray:
    return tensor.detach().cpu().double().reshape(-1, tensor.shape[-1]).numpy()


def _name(rows: np.ndarray, axes: Sequence[int]) -> str:
    def one(row: int) -> str:
        member, *experiment = map(int, np.unravel_index(row, axes or (1,)))
        return f"member {member}" + (
            f" of experiment {', '.join(map(str, experiment))}" if experiment else ""
        )

    first, last = np.ravel(rows)[[0, -1]]
    return one(first) if first == last else f"{one(first)} to {one(last)}"


class NumPyModel(OutsideModel):
    """A model or observation in NumPy. It serves every filter, without gradients.

    Args:
        function: Maps a float64 array `(n,)` to the next. It may overwrite its argument, and reuse
            its result. It gets `inputs` and `step` (an int) if it declares them as keyword-only.
        vectorized: Whether it takes many states at once, `(count, n)`.
        workers: Threads that share the members; None is one for each core. That pays where the
            function releases the interpreter lock, and it must then be safe to call from several
            threads.
        coordinates: The `Coordinates` of the states, which `LETKF` takes by default.
    """

    def __init__(
        self,
        function: Callable[..., np.ndarray],
        vectorized: bool = False,
        workers: int | None = 1,
        coordinates: Coordinates | None = None,
    ) -> None:
        super().__init__(workers, coordinates)
        self.function, self.vectorized = function, vectorized
        self.declared = keywords_of.__wrapped__(function)
        self.keywords = self.declared | {"step"}

    @property
    def wrapped(self) -> Callable[..., np.ndarray]:
        return self.function

    def groups(self, rows: np.ndarray) -> list[np.ndarray]:
        return np.array_split(rows, min(self.workers, len(rows))) if self.vectorized else list(rows)

    def advance(
        self, states: np.ndarray, inputs: np.ndarray | None, step: int, **parameters: np.ndarray
    ) -> np.ndarray:
        offered = {"inputs": inputs, "step": step}
        keywords = {name: offered[name] for name in self.declared} | parameters
        if self.field_shape is None:
            return self.function(states, **keywords)
        fields = states.reshape(*states.shape[:-1], *self.field_shape)
        image = np.asarray(self.function(fields, **keywords))
        if image.shape != fields.shape:
            raise ValueError(f"gave shape {image.shape} for fields of shape {fields.shape}")
        return image.reshape(states.shape)


class ExternalProgram(OutsideModel):
    """A model that is a program, which reads one state from a file and writes the next.

    Each run has a new, empty working folder. It serves every filter, without gradients. Ctrl-C,
    SIGTERM and the timeout end the program with all its children.

    Args:
        command: A list of arguments, which never meets a shell. In it {input} and {output} stand
            for the two files, {inputs} for a file of the step's inputs, and {step} for its number.
        format: "text" (a number a line; Fortran's 1D0 is read too), "npy", or "binary" (bare
            float64, in the machine's byte order).
        timeout: Seconds for one run.
        workers: Runs at once; by default one for each core.
        coordinates: The `Coordinates` of the states, which `LETKF` takes by default.
    """

    starts_programs = True

    def __init__(
        self,
        command: Sequence[str | os.PathLike[str]],
        format: str = "text",
        timeout: float | None = 3600.0,
        workers: int | None = None,
        coordinates: Coordinates | None = None,
    ) -> None:
        super().__init__(workers, coordinates)
        if isinstance(command, str | os.PathLike) or not command:
            raise TypeError("command must be a list, such as ['./model', '{input}', '{output}']")
        if format not in _FORMATS:
            raise ValueError(f"format must be one of {', '.join(_FORMATS)}, not {format!r}")
        self.command, self.format, self.timeout = list(map(str, command)), format, timeout
        if os.sep in self.command[0]:
            self.command[0] = os.path.abspath(self.command[0])
        for needed in ("{input}", "{output}"):
            if not any(needed in argument for argument in self.command):
                raise ValueError(f"command must hold {needed}, where the file's name goes")
        driven = any("{inputs}" in argument for argument in self.command)
        self.keywords = frozenset({"step", "inputs"} if driven else {"step"})

    def advance(
        self, states: np.ndarray, inputs: np.ndarray | None, step: int, **parameters: np.ndarray
    ) -> np.ndarray:
        suffix, write, read = _FORMATS[self.format]
        with tempfile.TemporaryDirectory() as folder:
            files = {name: Path(folder, name + suffix) for name in ("input", "output", "inputs")}
            write(files["input"], states)
            if inputs is not None:
                write(files["inputs"], inputs)
            arguments = self.command
            for name, value in {**files, "step": step}.items():
                arguments = [argument.replace(f"{{{name}}}", str(value)) for argument in arguments]
            self._run(arguments, Path(folder))
            if not files["output"].exists():
                raise ValueError(f"{self.command[0]} wrote no output file")
            return read(files["output"]).ravel()

    def _run(self, arguments: list[str], folder: Path) -> None:
        with open(folder / "log", "w+b") as log:
            try:
                status = run_program(
                    arguments,
                    self.timeout,
                    cwd=folder,
                    stdout=log,
                    stderr=log,
                    start_new_session=True,
                ).returncode
            except subprocess.TimeoutExpired:
                raise ValueError(f"{arguments[0]} timed out after {self.timeout:g} s") from None
            if status:
                log.seek(max(0, log.seek(0, os.SEEK_END) - 500))
                said = log.read().decode(errors="replace").strip()
                raise ValueError(
                    f"{arguments[0]} ended with status {status}: {said or 'no output'}"
                )


def _read_text(path: Path) -> np.ndarray:
    # Fortran writes 1.0D+00.
    return np.array(path.read_text().upper().replace("D", "E").split(), dtype=float)


_FORMATS: dict[
    str, tuple[str, Callable[[Path, np.ndarray], None], Callable[[Path], np.ndarray]]
] = {
    "text": (".txt", np.savetxt, _read_text),
    "npy": (".npy", np.save, np.load),
    "binary": (".bin", lambda path, values: values.tofile(path), np.fromfile),
}
