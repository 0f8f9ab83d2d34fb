"""Linear operators, and the wrapper that makes a module of a plain function."""

import inspect
from collections.abc import Callable, Iterable
from functools import cache
from typing import Any, TypeAlias

import torch
from torch import Tensor, nn

from torchrrkf.linalg import product
from torchrrkf.systems.changes import Watched, differs
from torchrrkf.systems.modules import pure
from torchrrkf.systems.settings import Setting, Value, as_indices

Model: TypeAlias = Callable[..., Tensor]


class LinearOperator(nn.Module):
    """Base of models that are linear in the state, but need no matrix.

    A subclass defines `apply_linear(state)`, from `(..., n)` to `(..., n)` or `(..., p)`, which may
    declare the keyword-only argument `step`. Filters then take no derivative and no sigma points,
    and experiments with the same gaps share one covariance.
    """

    apply_linear: Callable[..., Tensor]

    def forward(self, state: Tensor, *, step: Tensor | None = None) -> Tensor:
        if "step" in keywords_of(type(self).apply_linear):
            return self.apply_linear(state, step=step)
        return self.apply_linear(state)


@pure
class Linear(LinearOperator):
    """The map x ↦ A x + B u, as dynamics or as an observation.

    Args:
        A: `(*batch, n, n)` for dynamics, `(*batch, p, n)` for an observation; or `Learned`.
        B: `(*batch, n or p, m)`, for the inputs u. Without it the map takes none.
    """

    def __init__(self, A: Value, B: Value | None = None) -> None:
        super().__init__()
        self.matrix = Setting(A, "A", event_dims=2)
        self.input_matrix = None if B is None else Setting(B, "B", event_dims=2)
        rows, self.size = self.matrix.shape[-2:]
        if self.input_matrix is not None and self.input_matrix.shape[-2] != rows:
            raise ValueError(f"B has {self.input_matrix.shape[-2]} rows, but A has {rows}")

    def apply_linear(self, state: Tensor) -> Tensor:
        return _multiply(self.matrix(state), state)

    def forward(  # type: ignore[override]
        self, state: Tensor, *, inputs: Tensor | None = None
    ) -> Tensor:
        if self.input_matrix is None:
            return self.apply_linear(state)
        expected = self.input_matrix.shape[-1]
        if inputs is None or inputs.shape[-1] != expected:
            found = "none were given" if inputs is None else f"they have {inputs.shape[-1]}"
            raise ValueError(f"B needs inputs with {expected} components, but {found}")
        return self.apply_linear(state) + _multiply(self.input_matrix(state), inputs)


def _multiply(matrix: Tensor, vectors: Tensor) -> Tensor:
    if matrix.ndim == 2:
        return product(vectors.unsqueeze(-2), matrix.mT).squeeze(-2)
    if vectors.ndim < matrix.ndim:
        return (vectors.unsqueeze(-2) @ matrix.mT).squeeze(-2)
    # Members become matrix rows, so that the matrices are not copied for each.
    return (vectors.movedim(0, -2) @ matrix.mT).movedim(-2, 0)


@pure
class Select(LinearOperator, Watched):
    """An observation that reads some of the states as they are.

    It forms no matrix, and tells `LETKF` where its sensors are.

    Args:
        indices: The p states, counted from 0, in the order of the components of `y`.
    """

    indices: Tensor
    described: Tensor

    def __init__(self, indices: Iterable[int]) -> None:
        super().__init__()
        self.register_buffer("indices", as_indices(indices, "indices"), persistent=False)
        self._describe()

    def refresh(self) -> None:
        if differs(self.indices, self.described):
            self._describe()
            self.revision += 1

    @torch.inference_mode(False)
    def _describe(self) -> None:
        chosen = as_indices(self.indices, "indices")
        self.register_buffer("described", self.indices.clone(), persistent=False)
        self.largest = int(chosen.max())
        first, stride = int(chosen[0]), int(chosen[1] - chosen[0]) if len(chosen) > 1 else 1
        evenly_spaced = stride > 0 and bool((chosen.diff() == stride).all())
        self.slice = slice(first, self.largest + 1, stride) if evenly_spaced else None

    def apply_linear(self, state: Tensor) -> Tensor:
        return (
            state.index_select(-1, self.indices) if self.slice is None else state[..., self.slice]
        )

    def forward(self, state: Tensor) -> Tensor:  # type: ignore[override]
        return self.apply_linear(state)

    def extra_repr(self) -> str:
        return f"{len(self.indices)} states"


class Function(nn.Module):
    """A plain function or callable object as a module."""

    def __init__(self, function: Model) -> None:
        super().__init__()
        self.function = function
        self.keywords = keywords_of.__wrapped__(function)
        # The parameters behind a bound method must still move and train.
        owner = getattr(function, "__self__", None)
        self.owner = owner if isinstance(owner, nn.Module) else None
        for name in ("coordinates", "differentiable"):
            if hasattr(function, name):
                setattr(self, name, getattr(function, name))

    def forward(self, state: Tensor, **keywords: Any) -> Tensor:
        return self.function(state, **keywords)

    @property
    def wrapped(self) -> Model:
        return self.function


@pure
class Absent(nn.Module):
    """Stands for a model that was given as None."""

    differentiable = vectorized = False

    def __init__(self, name: str) -> None:
        super().__init__()
        self.name = name

    def forward(self, state: Tensor) -> Tensor:
        raise self.refusal()

    def refusal(self) -> ValueError:
        need = "with `predicted`" if self.name == "observation" else "which runs no model"
        return ValueError(f"{self.name} is None, so the system serves only `analyse`, {need}")


def as_module(model: Model, name: str) -> nn.Module:
    if isinstance(model, nn.Module):
        return model
    if not callable(model) or isinstance(model, type):
        raise TypeError(
            f"{name} must be a module or a function of the state, not {type(model).__name__}; "
            "wrap a matrix in Linear"
        )
    return Function(model)


@cache
def keywords_of(function: Callable[..., Any]) -> frozenset[str]:
    """Which of `inputs` and `step` the function declares as keyword-only."""
    try:
        parameters = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):  # Built-in functions have no signature.
        return frozenset()
    return frozenset(p.name for p in parameters if p.kind is p.KEYWORD_ONLY) & {"inputs", "step"}
