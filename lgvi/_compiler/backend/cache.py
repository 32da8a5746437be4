"""Machine code on disk, by a digest of all that it was made from.

An entry appears in one atomic step, and carries a checksum. Whatever goes wrong with the cache,
the only cost is a compilation.
"""

import contextlib
import hashlib
import json
import os
import sys
from collections.abc import Callable
from pathlib import Path

from ..._files import write_if_possible
from .machine import Binary

_MOST_BYTES = 2**29


def cached(
    key: str, make: Callable[[], Binary], stands_alone: Callable[[], bool] = lambda: True
) -> Binary:
    """What was made is stored only if it then `stands_alone`, and needs nothing of this process."""
    if (binary := fetch(key)) is None:
        binary = make()
        if stands_alone():
            store(key, binary)
    return binary


def fetch(key: str) -> Binary | None:
    with contextlib.suppress(OSError, ValueError):
        if folder := _folder():
            return _read(folder / f"{key}.code")
    return None


def store(key: str, binary: Binary) -> None:
    with contextlib.suppress(OSError):
        if folder := _folder():
            _write(folder / f"{key}.code", binary)
            _trim(folder)


def _folder() -> Path | None:
    """None if there is none that only this user can write to, since its contents are run."""
    chosen = os.environ.get("LGVI_CACHE_DIR")
    if chosen == "":
        return None
    try:
        caches = os.environ.get("LOCALAPPDATA" if sys.platform == "win32" else "XDG_CACHE_HOME")
        folder = Path(chosen or Path(caches or Path.home() / ".cache", "lgvi"))
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        status = folder.stat()
    except (OSError, RuntimeError):  # the latter where there is no home
        return None
    return folder if _is_private(status) else None


def _is_private(status: os.stat_result) -> bool:
    if sys.platform == "win32":  # which has neither owners nor modes to show here
        return True
    return status.st_uid == os.getuid() and not status.st_mode & 0o022


def _checksum(path: Path, content: bytes) -> bytes:
    return hashlib.sha256(path.name.encode() + content).hexdigest().encode()


def _read(path: Path) -> Binary:
    with path.open("rb") as file:
        if not _is_private(os.fstat(file.fileno())):  # as from when the folder was still open
            path.unlink()  # or its successor would inherit its owner and mode
            raise ValueError("someone else could have written the entry")
        checksum, content = file.read().split(b"\n", 1)
    if checksum != _checksum(path, content):
        raise ValueError("the entry is damaged")
    with contextlib.suppress(OSError):
        os.utime(path)
    layout, code = content.split(b"\n", 1)
    return Binary(code, *json.loads(layout))


def _write(path: Path, binary: Binary) -> None:
    content = json.dumps(binary[1:]).encode() + b"\n" + binary.code
    write_if_possible(path, _checksum(path, content) + b"\n" + content)


def _trim(folder: Path) -> None:
    """Drop what was used longest ago, with any draft that a killed process left."""
    entries, total = {path: path.stat() for path in folder.glob("*.code*")}, 0
    for path in sorted(entries, key=lambda path: -entries[path].st_mtime):
        total += entries[path].st_size
        if total > _MOST_BYTES:
            path.unlink(missing_ok=True)
