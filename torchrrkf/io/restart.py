"""Restart files, and the check that a run has the inputs of the one that it takes up.

A file is a line naming version, kind and checksum, and then a `torch.save` archive.
"""

import hashlib
import io
import os
import pickle
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import torch

from torchrrkf.io.atomic import atomic_write

_HEADER = re.compile(rb"torchrrkf-restart ([1-9]\d{0,8}) (.*)\n")
START_AGAIN = "Resume with the same, or run without --resume to start again."


def digest(*parts: Any) -> str:
    """Of arrays, tensors, bytes, the contents of files, and things whose `repr` says all.

    Restart files and journals store it, so it must stay the same from release to release.
    """
    found = hashlib.sha256()
    for part in parts:
        if isinstance(part, torch.Tensor):
            part = part.detach().cpu().numpy()
        if isinstance(part, np.ndarray):
            found.update(np.ascontiguousarray(part).data)
        elif isinstance(part, Path):
            with part.open("rb") as file:
                hashlib.file_digest(file, lambda: found)
        else:
            found.update(part if isinstance(part, bytes) else repr(part).encode())
    return found.hexdigest()


def changed_inputs(stored: Mapping[str, Any], current: Mapping[str, Any]) -> list[str]:
    """The names whose values or digests differ, or that only one side has; the current first."""
    return [name for name in {**current, **stored} if stored.get(name) != current.get(name)]


def save_restart(
    path: str | os.PathLike[str], kind: str, payload: dict[str, Any], version: int = 1
) -> None:
    """Write `payload` (tensors, Python numbers, strings, and containers of them) atomically."""
    archive = io.BytesIO()
    torch.save(payload, archive)
    checksum = hashlib.sha256(archive.getbuffer()).hexdigest()
    with atomic_write(path) as temporary, temporary.open("wb") as file:
        file.write(f"torchrrkf-restart {version} {kind} {checksum}\n".encode())
        file.write(archive.getbuffer())


def load_restart(path: str | os.PathLike[str], kind: str, newest: int = 1) -> dict[str, Any]:
    """Read what `save_restart` wrote, up to the version `newest`, onto the CPU.

    No code in the file is run.
    """
    with Path(path).open("rb") as file:
        header = _HEADER.fullmatch(file.readline(256))
        archive = file.read()
    damaged = ValueError(
        f"the restart file {path} is damaged. Earlier results are whole; run without --resume to "
        "start again."
    )
    if header is None:
        raise damaged
    stored_kind, _, checksum = header[2].decode(errors="replace").rpartition(" ")
    if int(header[1]) > newest and stored_kind == kind:
        raise ValueError(
            f"the restart file {path} has version {int(header[1])}, and this torchrrkf reads up "
            f"to {newest}. Upgrade torchrrkf, or run without --resume to start again."
        )
    if checksum != hashlib.sha256(archive).hexdigest():
        raise damaged
    if stored_kind != kind:
        raise ValueError(f"the restart file {path} belongs to {stored_kind!r}, not to {kind!r}")
    try:
        return torch.load(io.BytesIO(archive), map_location="cpu", weights_only=True)
    except (pickle.UnpicklingError, RuntimeError, EOFError) as error:
        raise ValueError(f"the restart file {path} holds more than tensors and numbers") from error
