"""Restart files: a line naming version, kind and checksum, then a `torch.save` archive."""

import hashlib
import io
import os
import pickle
import re
from pathlib import Path
from typing import Any

import torch

from torchrrkf.io.atomic import atomic_write

_HEADER = re.compile(rb"torchrrkf-restart ([1-9]\d{0,8}) (.*)\n")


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
