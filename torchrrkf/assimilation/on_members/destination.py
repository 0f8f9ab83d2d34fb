"""The folder for the new members: they are made out of sight, and then all put in place."""

import errno
import glob
import os
import re
import shutil
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from pathlib import Path

from torchrrkf.assimilation.on_members.ensemble import UNFINISHED
from torchrrkf.io.atomic import flush
from torchrrkf.io.names import listed
from torchrrkf.io.stores.opening import format_of
from torchrrkf.runtime.posix.locks import InUseError, locked
from torchrrkf.warnings import DataWarning, warn

FIGURE = "update.png"
_STAGE = ".update-partial"


class Destination:
    """Namesakes keep the folders that tell them apart. `stage` is hidden, and holds the work."""

    def __init__(self, folder: Path, members: Sequence[Path], others: Sequence[Path]) -> None:
        self.folder = folder
        whole = [Path(os.path.abspath(path)) for path in members]
        names = [Path(path.name) for path in whole]
        if len(set(names)) < len(names):
            names = [path.relative_to(os.path.commonpath(whole)) for path in whole]
        self.names = dict(zip(members, names, strict=True))
        beside = Path(os.path.abspath(folder))
        beside = beside.parent / f".{beside.name}{_STAGE}"
        self.stage = folder / _STAGE if folder.exists() and not beside.exists() else beside
        self._held = ExitStack()
        self._check_targets([*members, *others])
        if not os.access(_existing(folder), os.W_OK | os.X_OK):
            raise PermissionError(f"cannot write to {folder}: permission denied")

    def _check_targets(self, inputs: Sequence[Path]) -> None:
        own = {_identity(path): path for path in inputs}
        around = {_identity(part): path for path in inputs for part in path.resolve().parents}
        formats = {self.folder / name: format_of(path) for path, name in self.names.items()}
        for target in (self.folder / name for name in (*self.names.values(), Path(FIGURE))):
            if not (base := _existing(target.parent)).is_dir():
                raise ValueError(f"cannot write {target}: {base} is not a folder")
            if target.is_dir() and not (target in formats and formats[target].recognises(target)):
                raise ValueError(f"cannot write {target}: it is a folder")
            hit = [(around | own).get(_identity(target))] if target.exists() else []
            hit += [own.get(_identity(part)) for part in (base, *base.resolve().parents)]
            if harmed := next(filter(None, hit), None):
                raise ValueError(
                    f"{target} would replace or enter the input {harmed}, and inputs are never "
                    "changed: give --out another folder"
                )

    def require_room(self, needed: int) -> None:
        """Unless the stage is there, which already holds some of it."""
        free = shutil.disk_usage(_existing(self.folder)).free
        if needed > free and not self.stage.exists():
            raise OSError(
                f"cannot write to {self.folder}: the new members and their tiles take "
                f"{needed / 1e6:,.0f} MB, and {free / 1e6:,.0f} MB are free"
            )

    def claim(self) -> None:
        """Make the stage, and keep other updates out of it until `release`, or this one's death."""
        try:
            if self.folder.exists():
                self._held.enter_context(locked(self.folder, folder=True))
            self._held.enter_context(locked(self.stage, folder=True))
            self.stage.mkdir(exist_ok=True)  # to say why, if it could not be made
        except InUseError:
            self.release()
            raise ValueError(
                f"another update is writing to {self.folder}. To share one among processes, "
                "start them with torchrun or srun"
            ) from None

    def release(self) -> None:
        self._held.close()

    def publish(self, members: Mapping[Path, Path], scratch: Path) -> None:
        """Put each member's successor in place, and the figure if `scratch` holds one."""
        moves = {members[path]: name for path, name in self.names.items()}
        moves[scratch / FIGURE] = Path(FIGURE)
        if self.folder.exists():
            self._replace(moves, scratch)
        else:
            _move(moves, scratch / "new")
            (scratch / "new").rename(self.folder)
            flush(self.stage.parent)
        self._notice_strangers()

    def _replace(self, moves: dict[Path, Path], scratch: Path) -> None:
        """All the old files go before a new one comes, so the two never mix."""
        folders = {self.folder, *((self.folder / name).parent for name in moves.values())}
        for folder in folders:
            folder.mkdir(parents=True, exist_ok=True)
            (folder / UNFINISHED).write_text("Members are missing. Run the update again.\n")
        for number, old in enumerate(self.folder / name for name in moves.values()):
            if old.is_dir() and not old.is_symlink():  # Half a store would read as a whole one.
                shutil.move(old, scratch / f"{number}.old")
            else:
                old.unlink(missing_ok=True)
        for folder in folders:
            flush(folder)
        _move(moves, self.folder)
        for folder in folders:
            (folder / UNFINISHED).unlink(missing_ok=True)
            flush(folder)

    def _notice_strangers(self) -> None:
        patterns = {re.sub(r"\d+", "[0-9]*", glob.escape(str(n))) for n in self.names.values()}
        found = {path for pattern in patterns for path in self.folder.glob(pattern)}
        if others := sorted(found - {self.folder / name for name in self.names.values()}):
            names = listed([path.relative_to(self.folder) for path in others])
            warn(f"{self.folder} also holds {names}, which this update did not write", DataWarning)


def _identity(path: Path) -> tuple[int, int]:
    status = path.stat()
    return status.st_dev, status.st_ino


def _existing(path: Path) -> Path:
    return next(part for part in (path, *path.absolute().parents) if os.path.lexists(part))


def _move(moves: dict[Path, Path], folder: Path) -> None:
    for source, name in moves.items():
        if name == Path(FIGURE) and not source.exists():
            continue
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        try:
            source.replace(folder / name)
        except OSError as error:
            if error.errno != errno.EXDEV:
                raise
            shutil.move(source, folder / name)  # A member's folder is on another disk.
