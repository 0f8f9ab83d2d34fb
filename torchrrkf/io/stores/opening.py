"""Find the format of a member, and read from it."""

from contextlib import AbstractContextManager
from pathlib import Path

import numpy as np

from torchrrkf.io.registry import find_format, formats
from torchrrkf.io.stores.base import Index, Store, Variable

_FOLDER = "torchrrkf.io.stores"


def format_of(path: Path) -> type[Store]:
    if (found := find_format(_FOLDER, path)) is None:
        known = " or ".join(own.name for own in formats(_FOLDER))
        raise ValueError(f"{path} is a folder, but no {known}: name the members in it")
    return found


def reading(path: Path, copy: Path | None = None) -> AbstractContextManager[Store]:
    """The member, or a `copy` of it, whose name does not tell its format."""
    return format_of(path).open(copy or path)


def contents(path: Path) -> dict[str, Variable]:
    with reading(path) as store:
        return store.contents()


def read_values(item: Variable, index: Index) -> np.ndarray:
    with reading(item.file) as store:
        return item.decoded(store.read(item, index))


def stamp(path: Path) -> tuple[int, str]:
    return format_of(path).stamp(path)
