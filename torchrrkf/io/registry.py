"""Find the file formats of a folder, so that a new format is one new file there.

Such a file sets `FORMAT` to an object that has `recognises(source)`. Formats are asked in the order
of their files' names, but one with a greater `generality` (0 if it has none) waits for the others:
a format that takes any NetCDF file comes after one that takes a single product.

Every file of the folder is imported, so a format imports an optional package only as it opens.
"""

import importlib
import pkgutil
from functools import cache
from typing import Any


def formats(package: str) -> tuple[Any, ...]:
    """Those of a package such as "torchrrkf.io.stores", in the order in which they are asked."""
    return _discover(package, tuple(importlib.import_module(package).__path__))


def find_format(package: str, source: Any) -> Any:
    """The first format of `package` that recognises `source`, or None."""
    return next((own for own in formats(package) if own.recognises(source)), None)


@cache
def _discover(package: str, folders: tuple[str, ...]) -> tuple[Any, ...]:
    names = sorted(module.name for module in pkgutil.iter_modules(folders))
    modules = [importlib.import_module(f"{package}.{name}") for name in names]
    found = [module.FORMAT for module in modules if hasattr(module, "FORMAT")]
    return tuple(sorted(found, key=lambda own: getattr(own, "generality", 0)))
