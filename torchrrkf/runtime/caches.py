"""Where compiled code is kept: the user's cache, or else a private temporary folder."""

import atexit
import hashlib
import os
import platform
import re
import shutil
import stat
import tempfile
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path


def digest(*parts: str | bytes) -> str:
    return hashlib.sha256(b"\0".join(map(os.fsencode, parts))).hexdigest()[:12]


@cache
def processor_key() -> str:
    """Equal on machines that can run each other's code. Those that share a home may differ."""
    features = set()
    with suppress(OSError), open("/proc/cpuinfo", encoding="utf-8", errors="replace") as listing:
        first = listing.read(2**14).partition("\n\n")[0]
        features = set(re.findall(r"^(?:flags|Features|features|isa|cpu)\s*:(.*)", first, re.M))
    kind = sorted(features) or [platform.node()]
    return digest(platform.system(), platform.machine(), *platform.libc_ver(), *kind)


def user_cache() -> Path | None:
    """`$XDG_CACHE_HOME/torchrrkf` or `~/.cache/torchrrkf`; None for a user without a home."""
    for top in (os.environ.get("XDG_CACHE_HOME", ""), os.path.expanduser("~/.cache")):
        if os.path.isabs(top):
            return Path(top, "torchrrkf")
    return None


def cache_folders(create: bool = True) -> Iterator[Path]:
    """The folders to try, best first. The temporary one is made only if it is reached."""
    if folder := user_cache():
        yield folder
    with suppress(OSError):
        if folder := _temporary_cache(create):
            yield folder


def require_room(folder: Path, size: int) -> None:
    """Raises OSError unless `folder` can be made, and takes `size` more bytes of code."""
    folder.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryFile(dir=folder) as trial:
        trial.write(bytes(4096))  # A quota shows only on writing.
        trial.flush()
    if shutil.disk_usage(folder).free < size:
        raise OSError("the disk is full")
    if hasattr(os, "ST_NOEXEC") and os.statvfs(folder).f_flag & os.ST_NOEXEC:
        raise OSError("the disk is mounted noexec")


def _temporary_cache(create: bool) -> Path | None:
    if hasattr(os, "getuid"):
        folder = Path(tempfile.gettempdir(), f"torchrrkf-{os.getuid()}")
        with suppress(OSError):
            if create:
                folder.mkdir(0o700, exist_ok=True)
            # Anyone could have made a folder or link of this name, and put code there.
            found = folder.lstat()
            private = found.st_uid == os.getuid() and not found.st_mode & 0o077
            if private and stat.S_ISDIR(found.st_mode):
                return folder
    return _folder_of_this_process() if create else None


@cache
def _folder_of_this_process() -> Path:
    folder, owner = tempfile.mkdtemp(prefix="torchrrkf-"), os.getpid()

    @atexit.register
    def remove() -> None:
        if os.getpid() == owner:
            shutil.rmtree(folder, ignore_errors=True)

    return Path(folder)
