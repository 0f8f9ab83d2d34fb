"""Runs a use of the package on a release's files, and compares what it gives."""

import contextlib
import math
import shutil

import released_analyses
import released_files
import released_grids
import released_methods
import released_program
import released_updates

_WITH_FILES = (released_files, released_methods, released_analyses, released_updates)
WRITERS = [write for module in _WITH_FILES for write in module.WRITERS]
USES = {
    use.__name__: use
    for module in (released_program, released_grids, *_WITH_FILES)
    for use in module.USES
}


def run(name, release, scratch):
    """The numbers of a use, as plain data. It gets a copy of the files, which it may change."""
    with contextlib.chdir(shutil.copytree(release / "files", scratch / name)):
        return _plain(USES[name]())


def _plain(value):
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, dict):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return float(f"{value:.12g}") if isinstance(value, float) else value


def differences(old, new, tolerance, where=""):
    """Where `new` does not hold `old`. A mapping may have gained keys."""
    if isinstance(old, dict) and isinstance(new, dict):
        for key, item in old.items():
            yield from differences(item, new.get(key, "absent"), tolerance, f"{where}/{key}")
    elif isinstance(old, list) and isinstance(new, list) and len(old) == len(new):
        for place, pair in enumerate(zip(old, new, strict=True)):
            yield from differences(*pair, tolerance, f"{where}/{place}")
    elif isinstance(old, float) and isinstance(new, float | int):
        close = math.isclose(old, new, rel_tol=tolerance, abs_tol=tolerance / 100)
        if not (close or (math.isnan(old) and math.isnan(new))):
            yield f"{where}: {new}, and the release gave {old}"
    elif old != new:
        yield f"{where}: {new!r:.200}, and the release gave {old!r:.200}"
