"""Which number of a field is which state, and models that work on fields."""

import copy
import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchrrkf.systems.coordinates import Coordinates
from torchrrkf.systems.evaluation import Operator
from torchrrkf.systems.modules import KeepsKinds, call_in, half_precision, pure
from torchrrkf.systems.operators import LinearOperator, Model, as_module

# What layers, `a, b, c, d = x.shape` and their like raise at too many axes.
_REFUSALS = (RuntimeError, ValueError, IndexError, AssertionError)


@pure
class Layout(nn.Module):
    """Packs fields (..., *mask.shape) into states (..., size), and unpacks them."""

    kept: Tensor | None

    def __init__(self, mask: np.ndarray) -> None:
        super().__init__()
        self.shape, self.size = tuple(mask.shape), int(mask.sum())
        kept = None if mask.all() else torch.from_numpy(np.flatnonzero(mask))
        self.register_buffer("kept", kept, persistent=False)

    def flatten(self, fields: Tensor, name: str) -> Tensor:
        if tuple(fields.shape[-len(self.shape) :]) != self.shape:
            raise ValueError(
                f"{name} has shape {tuple(fields.shape)}, but fields on this grid are "
                f"(..., {', '.join(map(str, self.shape))})"
            )
        flat = fields.flatten(-len(self.shape))
        return flat if self.kept is None else flat.index_select(-1, self.kept.to(flat.device))

    def unflatten(self, states: Tensor, fill: float) -> Tensor:
        if states.shape[-1:] != (self.size,):
            raise ValueError(
                f"the states have shape {tuple(states.shape)}, but the grid has {self.size} states"
            )
        if self.kept is not None:
            blank = states.new_full((*states.shape[:-1], math.prod(self.shape)), fill)
            states = blank.index_copy(-1, self.kept.to(states.device), states)
        return states.unflatten(-1, self.shape)


@pure
class FieldModel(KeepsKinds):
    """`model`, which maps fields to fields, as a map of states. Keywords pass through.

    Layers such as `Conv2d` take one leading axis only, while a model with batched parameters needs
    them all. Only a call tells which this one is, and `one_axis` keeps the answer.
    """

    grid: Any  # the `Grid` that made it

    def __init__(self, model: Model, layout: Layout, coordinates: Coordinates) -> None:
        super().__init__()
        module = as_module(model, "the model")
        operator = Operator(module)
        # A model outside PyTorch takes rows, so that it can tell one member from the next.
        on_rows = getattr(module, "on_fields", None)
        self.takes_rows = on_rows is not None
        self.model = module if on_rows is None else on_rows(layout.shape)
        self.layout, self.size, self.coordinates = copy.deepcopy(layout), layout.size, coordinates
        self.differentiable = operator.differentiable
        self.one_axis: bool | None = False if self.takes_rows else None
        taken = {"inputs": operator.takes_inputs, "step": operator.takes_step}
        self.keywords = frozenset(name for name in taken if taken[name])

    def forward(self, state: Tensor, **keywords: Any) -> Tensor:
        fields, shape = self.layout.unflatten(state, 0.0), self.layout.shape
        if self.takes_rows:
            rows = self.model(fields.flatten(-len(shape)), **keywords)
            image = rows.unflatten(-1, shape) if rows.shape[-1] == math.prod(shape) else rows
        else:
            image = self._image(self.model, fields, keywords)
        if not isinstance(image, Tensor):
            raise TypeError(
                f"the model must return a tensor of fields, not {type(image).__name__}; "
                "wrap a function of arrays in NumPyModel"
            )
        return self.layout.flatten(image, "the model's result")

    def _image(
        self, function: Callable[..., Tensor], fields: Tensor, keywords: dict[str, Any]
    ) -> Tensor:
        leading = fields.shape[: -len(self.layout.shape)]
        if half := half_precision(self.model):
            function = partial(call_in, half, function)
        if self.one_axis:
            return _on_one_axis(function, fields, keywords, leading)
        if self.one_axis is False or torch.compiler.is_compiling():
            return function(fields, **keywords)
        try:
            # Copies for a call that may be repeated, since a model may write into its arguments.
            given = (fields, keywords) if len(leading) == 1 else _copies(fields, keywords)
            image = function(given[0], **given[1])
        except _REFUSALS as error:
            return self._again(function, fields, keywords, leading, error)
        if len(leading) > 1 and leading[-1] > 1:  # An axis of 1 can pass for that of channels.
            self.one_axis = False
        return image

    def _again(
        self,
        function: Callable[..., Tensor],
        fields: Tensor,
        keywords: dict[str, Any],
        leading: torch.Size,
        error: Exception,
    ) -> Tensor:
        note = f"The grid's model got fields {tuple(fields.shape)} in {fields.dtype}"
        note += ", the dtype of the prior's mean."
        if len(leading) != 1:
            try:
                image = _on_one_axis(function, fields, keywords, leading)
            except _REFUSALS as second:
                note += f" With one leading axis, it said: {second}."
            else:
                self.one_axis = True
                return image
        if not self.grid.variables:
            note += " They have no axis of channels: for one, give the Grid `variables=[name]`."
        error.add_note(note)
        raise error

    def _held_models(self) -> list[nn.Module]:
        return [self.model]

    @property
    def wrapped(self) -> nn.Module:
        return self.model


@pure
class LinearFieldModel(FieldModel, LinearOperator):
    """A `FieldModel` whose model is a `LinearOperator`, so that it is one too."""

    def __init__(self, model: Model, layout: Layout, coordinates: Coordinates) -> None:
        super().__init__(model, layout, coordinates)
        self.linear_takes_step = Operator(self.model).linear_takes_step

    def apply_linear(self, state: Tensor, *, step: Tensor | None = None) -> Tensor:
        keywords = {"step": step} if self.linear_takes_step else {}
        linear: Any = self.model.apply_linear
        image = self._image(linear, self.layout.unflatten(state, 0.0), keywords)
        return self.layout.flatten(image, "the model's result")


def _copies(fields: Tensor, keywords: dict[str, Any]) -> tuple[Tensor, dict[str, Any]]:
    return fields.clone(), {
        k: v.clone() if isinstance(v, Tensor) else v for k, v in keywords.items()
    }


def _on_one_axis(
    function: Callable[..., Tensor], fields: Tensor, keywords: dict[str, Any], leading: torch.Size
) -> Tensor:
    """The call with the `leading` axes made one, also in the keywords that have batch axes."""
    count = math.prod(leading)

    def joined(value: Any) -> Any:
        batched = isinstance(value, Tensor) and value.ndim > 1
        return value.expand(*leading, -1).reshape(count, -1).clone() if batched else value

    fields = fields.reshape(count, *fields.shape[len(leading) :])
    image = function(fields, **{name: joined(value) for name, value in keywords.items()})
    if not isinstance(image, Tensor):
        return image
    if image.shape != fields.shape:
        raise ValueError(
            f"the model's result has shape {tuple(image.shape)} for fields {tuple(fields.shape)}"
        )
    return image.reshape(*leading, *image.shape[1:])


def field_model(model: Model, layout: Layout, coordinates: Coordinates) -> FieldModel:
    linear = isinstance(model, nn.Module) and Operator(model).linear
    return (LinearFieldModel if linear else FieldModel)(model, layout, coordinates)
