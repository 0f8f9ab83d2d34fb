"""The finished work of one update, on disk. It is a stored format.

A folder is named after its `progress.json`, which says what the work was made from, so the work of
two different updates never meets. Everything is written in a scratch folder, and then renamed:

    N.numbers   the new numbers of tile N, bare, for each changed field and member
    N.npz       where each starts, their checksum, and the tile's statistics. It comes last.
    N.member    the whole new file or store for the N-th that was given
"""

import json
import shutil
import uuid
import zipfile
import zlib
from collections.abc import Mapping
from contextlib import AbstractContextManager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from torchrrkf.io.atomic import flush, writing
from torchrrkf.io.restart import changed_inputs, digest
from torchrrkf.io.stores.base import files_of
from torchrrkf.warnings import RestartWarning, warn

VERSION = 1
RECORD = "progress.json"
_READ = 2**22  # bytes


@dataclass(frozen=True)
class Journal:
    folder: Path
    scratch: Path  # this run's alone, so that a straggler of a killed run can finish nothing

    @staticmethod
    def begin(stage: Path, made_from: Mapping[str, Any]) -> "Journal":
        """Take up the work in `stage` that was made from the same, or start anew beside it."""
        record = {"version": VERSION, **made_from}
        folder = stage / digest(record)[:32]
        for scratch in stage.glob("*/scratch-*"):
            shutil.rmtree(scratch, ignore_errors=True)
        if _record(folder) != record:
            _notice_others(stage, record)
            shutil.rmtree(folder, ignore_errors=True)
            with _writing(stage):
                folder.mkdir()
                (folder / RECORD).write_text(json.dumps(record, indent=1))
                flush(folder / RECORD)
        (scratch := folder / f"scratch-{uuid.uuid4().hex}").mkdir()
        return Journal(folder, scratch)

    def writing(self) -> AbstractContextManager[None]:
        return _writing(self.folder.parent)

    def numbers(self, tile: int) -> Path:
        return self.folder / f"{tile}.numbers"

    def notes(self, tile: int) -> Any:
        """To be used in `with`."""
        return np.load(self.folder / f"{tile}.npz")

    def save_tile(self, tile: int, arrays: list[np.ndarray], notes: Mapping[str, Any]) -> None:
        """Not flushed: a tile that a failing machine has torn is known by its checksums."""
        numbers, described, checksum = f"{tile}.numbers", f"{tile}.npz", 0
        with self.writing():
            with (self.scratch / numbers).open("wb") as file:
                for array in map(np.ascontiguousarray, arrays):
                    file.write(array.data)
                    checksum = zlib.crc32(array.data, checksum)
            np.savez(self.scratch / described, checksum=checksum, **notes)
            for name in (numbers, described):
                (self.scratch / name).replace(self.folder / name)

    def has_tile(self, tile: int) -> bool:
        """Whether it is there, and whole."""
        try:
            with zipfile.ZipFile(self.folder / f"{tile}.npz") as archive:
                if archive.testzip() is not None:
                    return False
            with self.notes(tile) as notes, self.numbers(tile).open("rb") as file:
                checksum = 0
                while data := file.read(_READ):
                    checksum = zlib.crc32(data, checksum)
                return checksum == int(notes["checksum"])
        except (OSError, ValueError, KeyError, EOFError, NotImplementedError, zipfile.BadZipFile):
            return False

    def member(self, number: int) -> Path:
        return self.folder / f"{number}.member"

    def save_member(self, number: int, copy: Path) -> None:
        for file in files_of(copy):
            flush(file)
        copy.replace(self.member(number))

    def pause(self) -> bool:
        """After a failure. Returns whether the stage holds work that a later run could use."""
        shutil.rmtree(self.scratch, ignore_errors=True)
        return any(self.folder.parent.glob("*/*.npz"))

    def forget(self) -> None:
        (self.folder / RECORD).unlink(missing_ok=True)
        shutil.rmtree(self.folder, ignore_errors=True)


def _writing(stage: Path) -> AbstractContextManager[None]:
    return writing(stage, "Make room and run the same command again; finished tiles are kept.")


def discard(stage: Path) -> None:
    """The records go first, so that what a kill leaves of the rest is never taken up."""
    for record in stage.glob(f"*/{RECORD}"):
        record.unlink()
    shutil.rmtree(stage, ignore_errors=True)


def _record(folder: Path) -> dict[str, Any] | None:
    try:
        found = json.loads((folder / RECORD).read_text())
    except (OSError, ValueError):
        return None
    return found if isinstance(found, dict) else None


def _notice_others(stage: Path, record: Mapping[str, Any]) -> None:
    for folder in sorted({tile.parent for tile in stage.glob("*/*.npz")}):
        if (other := _record(folder)) is None:
            why = "has no record that can be read"
        elif (version := other.get("version")) != VERSION:
            why = f"has a record of version {version}, where this program reads {VERSION}"
        else:
            why = "differs in " + ", ".join(changed_inputs(other, record))
        warn(
            f"starting from the first tile, since the unfinished update in {folder} {why}. That "
            "one is kept until an update has finished",
            RestartWarning,
        )
