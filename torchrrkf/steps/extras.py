"""What a part carries from cycle to cycle, beside the mean and the factor.

A part declares a `NamedTuple` of tensors, each with all the batch axes first and of one shape at
every step. Its class and field names are the stored keys, and so part of the state's format. The
engine then resumes, stores, moves and resets them, and keeps failed experiments apart.
"""

from typing import Any, TypeAlias, TypeVar

from torch import Tensor

Extras: TypeAlias = dict[str, Tensor]
Kind = TypeVar("Kind", bound=tuple[Any, ...])
_STORED_AS = {"PastWindow": "Window"}  # the names under which a release stored them


def packed(own: Any) -> Extras:
    """The tensors of a `NamedTuple` by name. Carry them on as `extras | packed(own)`."""
    pairs = zip(own._fields, own, strict=True)
    return {_key(type(own), name): value for name, value in pairs if value is not None}


def unpacked(kind: type[Kind], extras: Extras) -> Kind | None:
    """What `packed` stored. None at the first step, and after a state from another filter."""
    values = [extras.get(_key(kind, name)) for name in kind._fields]  # type: ignore[attr-defined]
    return None if all(value is None for value in values) else kind._make(values)  # type: ignore[attr-defined]


def _key(kind: type, field: str) -> str:
    return f"{_STORED_AS.get(kind.__name__, kind.__name__)}.{field}"
