"""Dynamics whose parameters are read from the end of the state."""

import inspect
from collections.abc import Callable, Sequence
from contextlib import suppress
from difflib import get_close_matches
from itertools import chain
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torchrrkf.runtime.internals import never_compiled, uncompiled
from torchrrkf.systems.draws import fixed_normal
from torchrrkf.systems.evaluation import Operator
from torchrrkf.systems.modules import call_in, half_precision, pure
from torchrrkf.systems.settings import Setting, settings_of

_TRIAL_MEMBERS = 7


class _Slot(NamedTuple):
    """A parameter or buffer that a value replaces."""

    path: str
    shape: torch.Size
    to_stored: Callable[[Tensor], Tensor] | None  # for a `Learned`, which is stored unconstrained


@pure
class WithParameters(nn.Module):
    """Maps (state, parameters) to (`model`(state) under those parameters, parameters)."""

    def __init__(self, model: nn.Module, names: Sequence[str], size: int) -> None:
        super().__init__()
        self.model, self.names, self.own_size = model, list(names), size
        operator, accepted = Operator(model), _keyword_arguments(model)
        self.differentiable = operator.differentiable
        self.vectorized = getattr(model, "vectorized", True)
        taken = {"inputs": operator.takes_inputs, "step": operator.takes_step}
        self.keywords = frozenset(name for name in taken if taken[name])
        self.slots = {name: _slot(model, name, accepted) for name in names if name not in accepted}
        layout = getattr(model, "layout", None) if hasattr(model, "takes_rows") else None
        self.field_shape = (
            layout.shape if layout and getattr(model.model, "vectorized", True) else None
        )
        self.last_axes: dict[str, int] | None = None if self.slots or self.field_shape else {}
        if (coordinates := getattr(model, "coordinates", None)) is not None:
            self.coordinates = coordinates.with_placeless(len(names))

    def forward(self, state: Tensor, **keywords: Any) -> Tensor:
        own, values = state[..., : self.own_size], state[..., self.own_size :]
        named = dict(zip(self.names, values.split(1, -1), strict=True))
        keywords |= {name: value.clone() for name, value in named.items() if name not in self.slots}
        if self.last_axes is None:
            self.last_axes = self._find_axes(own, named, keywords)
        stored = {name: _shaped(named[name], count) for name, count in self.last_axes.items()}
        image = self._call(own, stored, keywords).to(state.dtype)
        return torch.cat([image, values.expand(*image.shape[:-1], -1)], -1)

    def _call(self, state: Tensor, values: dict[str, Tensor], keywords: dict[str, Any]) -> Tensor:
        half = half_precision(self.model)
        if not values:
            return call_in(half, self.model, state.contiguous(), **keywords)
        slots = [(self.slots[name], value) for name, value in values.items()]
        stored = {s.path: s.to_stored(value) if s.to_stored else value for s, value in slots}
        stored = {path: value.to(half) for path, value in stored.items()} if half else stored

        def run(own: Tensor, /, **given: Any) -> Tensor:
            return torch.func.functional_call(self.model, stored, (own,), given)

        return call_in(half, run, state.contiguous(), **keywords)

    @never_compiled
    @torch.no_grad()
    def _find_axes(
        self, state: Tensor, values: dict[str, Tensor], keywords: dict[str, Any]
    ) -> dict[str, int]:
        """How many axes each value needs after the batch, to act as the model's own number does.

        That depends on whether the model applies it to states, to one component or to fields.
        """
        keywords = {k: v[:1] if k in self.names else v for k, v in keywords.items()}
        state = state[:1].nan_to_num(0)
        state = state + 0.01 * (state.abs() + 1) * fixed_normal((self.own_size,), state).abs()
        if self.field_shape and len(self.slots) < len(self.names):
            self._check_on_fields(state, keywords, self.field_shape)
        state = state.expand(_TRIAL_MEMBERS, *state.shape[1:])
        odd = (torch.arange(_TRIAL_MEMBERS, device=state.device) % 2).bool()
        odd = odd.reshape(-1, *[1] * (state.ndim - 1))
        found = {}
        for name, slot in self.slots.items():
            first = values[name].flatten()[0].nan_to_num(1)
            pair = first, 0.9 * first + 0.1 * (first == 0)
            one, other = (
                self._call(state.clone(), {name: v.expand(slot.shape)}, keywords).clone()
                for v in pair
            )
            expected, mixed = other.where(odd, one), pair[1].where(odd, pair[0])
            mixed = mixed.expand(*state.shape[:-1], 1)
            errors = {}
            for count in (1, 0, 2, 3, 4):
                with suppress(RuntimeError, ValueError, TypeError, IndexError):
                    image = self._call(state.clone(), {name: _shaped(mixed, count)}, keywords)
                    if image.shape == expected.shape:
                        errors[count] = _distance(image, expected)
            # The allowance is for a model that draws random numbers.
            again = self._call(state.clone(), {name: pair[0].expand(slot.shape)}, keywords)
            allowed = 0.01 * _distance(one, other) + 3 * _distance(one, again)
            fitting = [count for count, error in errors.items() if error <= allowed]
            if not fitting:
                raise ValueError(
                    f"the dynamics cannot take a value of {name!r} for each member. Let it "
                    "broadcast against the states: it comes with shape (members, *batch, 1)"
                )
            found[name] = fitting[0]
        return found

    def _check_on_fields(
        self, state: Tensor, keywords: dict[str, Any], shape: tuple[int, ...]
    ) -> None:
        """Keywords lack the fields' axes, which goes unseen if members are as many as rows."""
        count = min(set(range(2, state.ndim + len(shape) + 3)) - {*shape, *state.shape})
        state = state.expand(count, *state.shape[1:]).clone()
        given = {k: v for k, v in keywords.items() if k in self.names}
        given = {k: v.expand(*state.shape[:-1], 1).clone() for k, v in given.items()}
        name = next(iter(given))
        advice = (
            f"{name!r} comes with shape (members, *batch, 1), and the fields are (members, *batch, "
            f"{', '.join(map(str, shape))}), so write {name}[...{', None' * (len(shape) - 1)}]"
        )
        try:
            image = self.model(state, **keywords | given)
        except (RuntimeError, ValueError) as error:
            raise ValueError(
                f"the dynamics failed on {count} members: {error}. {advice}"
            ) from error
        if image.ndim != state.ndim or image.shape[:-1] != state.shape[:-1]:
            raise ValueError(f"the dynamics mix the members' axis with another. {advice}")


def _shaped(value: Tensor, last_axes: int) -> Tensor:
    return value.reshape(*value.shape[:-1], *[1] * last_axes)


def _distance(first: Tensor, second: Tensor) -> float:
    return 0.0 if first.is_meta else float((first - second).nan_to_num(0, 0, 0).norm())


def _keyword_arguments(model: nn.Module) -> set[str]:
    """The keyword-only arguments of the user's own function, under whatever wraps it."""
    while (inner := getattr(model, "wrapped", None)) is not None:
        model = inner
    function = uncompiled(model).forward if isinstance(model, nn.Module) else model
    try:
        parameters = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return set()
    return {p.name for p in parameters if p.kind is p.KEYWORD_ONLY} - {"inputs", "step"}


def _slot(model: nn.Module, name: str, accepted: set[str]) -> _Slot:
    tensors = dict(chain(model.named_parameters(), model.named_buffers()))
    settings = {id(s.raw if s.learned else s.fixed): s for s in settings_of(model)}
    known: dict[str, list[str]] = {}
    for path, tensor in tensors.items():
        setting: Setting | None = settings.get(id(tensor))
        short = path.removeprefix("model.").removeprefix("owner.")
        for key in {path, short} if setting is None else {setting.name}:
            known.setdefault(key, []).append(path)
    if len(known.get(name, ())) != 1:
        numbers = sorted(
            accepted | {k for k, paths in known.items() if tensors[paths[0]].numel() == 1}
        )
        near = get_close_matches(name, numbers, 1)
        raise ValueError(
            f"{name!r} is no single parameter, buffer or keyword-only argument of the dynamics"
            + (
                f"; did you mean {near[0]!r}?"
                if near
                else f". It has: {', '.join(numbers) or 'none'}"
            )
        )
    (path,) = known[name]
    if tensors[path].numel() != 1:
        raise ValueError(f"{name!r} has shape {tuple(tensors[path].shape)}, but must be one number")
    setting = settings.get(id(tensors[path]))
    learned = setting is not None and setting.learned
    return _Slot(path, tensors[path].shape, setting.domain.to_raw if setting and learned else None)
