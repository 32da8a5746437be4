"""The disk cache of machine code, keyed by a digest of everything that it was compiled from.

An entry is written atomically, and carries a checksum. Whatever goes wrong with the cache, the only
cost is a compilation.
"""

import contextlib
import hashlib
import json
import os
import sys
from pathlib import Path

from ..._files import write_if_possible
from .machine import ObjectCode

_MAX_BYTES = 2**29


def fetch(key: str) -> ObjectCode | None:
    with contextlib.suppress(OSError, ValueError):
        if folder := _folder():
            return _read(folder / f"{key}.code")
    return None


def store(key: str, binary: ObjectCode) -> None:
    with contextlib.suppress(OSError):
        if folder := _folder():
            _write(folder / f"{key}.code", binary)
            _evict(folder)


def _folder() -> Path | None:
    """Return the cache's folder, or None unless only this user can write there: its code is run."""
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
    if sys.platform == "win32":  # stat shows neither owners nor modes there
        return True
    return status.st_uid == os.getuid() and not status.st_mode & 0o022


def _checksum(path: Path, content: bytes) -> bytes:
    return hashlib.sha256(path.name.encode() + content).hexdigest().encode()


def _read(path: Path) -> ObjectCode:
    with path.open("rb") as file:
        # It may date from when others could write to the folder.
        if not _is_private(os.fstat(file.fileno())):
            path.unlink()  # or its successor would inherit its owner and mode
            raise ValueError("someone else could have written the entry")
        checksum, content = file.read().split(b"\n", 1)
    if checksum != _checksum(path, content):
        raise ValueError("the entry is damaged")
    with contextlib.suppress(OSError):
        os.utime(path)
    layout, code = content.split(b"\n", 1)
    return ObjectCode(code, *json.loads(layout))


def _write(path: Path, binary: ObjectCode) -> None:
    content = json.dumps(binary[1:]).encode() + b"\n" + binary.code
    write_if_possible(path, _checksum(path, content) + b"\n" + content)


def _evict(folder: Path) -> None:
    """Delete the least recently used files over the limit, killed processes' drafts included."""
    entries, total = {path: path.stat() for path in folder.glob("*.code*")}, 0
    for path in sorted(entries, key=lambda path: -entries[path].st_mtime):
        total += entries[path].st_size
        if total > _MAX_BYTES:
            path.unlink(missing_ok=True)
