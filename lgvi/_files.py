"""The one way in which lgvi writes a file.

The content goes to a hidden draft, which takes the file's place in one atomic step once it is whole
and on the disk. So a reader, a crash or a full disk meets the earlier file or the new one.
"""

import errno
import hashlib
import itertools
import os
import shutil
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Self

import filelock

from ._errors import InputError

PathLike = str | os.PathLike[str]

_LONGEST_NAME = 255  # bytes
_LONGEST_HIDDEN_NAME = 128  # some encrypted file systems allow only 143
_PATIENCE_SECONDS = 4.5
_RETRY_SECONDS = 0.05
_NO_LOCKS = (errno.ENOSYS, errno.ENOLCK, errno.ENOTSUP, errno.EOPNOTSUPP)


class Destination:
    """A file that only this object writes until it is closed, one whole version at a time.

    Windows refuses to replace a file that a reader has open. A version that meets this waits, and
    the next one builds on it, so the work goes on. `settle` sees the last one into place.
    """

    def __init__(
        self, path: PathLike, *, overwrite: bool = True, advice: str = "", mode: int = 0o666
    ) -> None:
        self.path, self._mode = _checked(path), mode
        self._drafts = [_hidden(self.path, "draft"), _hidden(self.path, "draft2")]
        self._waiting: Path | None = None
        with ExitStack() as stack:
            stack.enter_context(_locked(self.path))
            if self.path.exists() and not overwrite:
                raise InputError(
                    f"{path} exists. Choose another name, or pass --overwrite "
                    f"(overwrite=True in Python).{advice}"
                )
            stack.callback(lambda: _remove(*self._drafts))
            self._release = stack.pop_all()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    @property
    def latest(self) -> Path:
        """Where the last whole version is."""
        return self._waiting or self.path

    def draft(self, *, copy: bool = False) -> Path:
        """Where to write the next version. It starts empty, or as a copy of the last one."""
        draft = self._drafts[0]
        _remove(draft)
        draft.touch(0o600 if self.path.exists() else self._mode, exist_ok=False)
        if copy:
            shutil.copyfile(self.latest, draft)
        return draft

    def publish(self) -> None:
        """The draft is whole, and closed."""
        draft = self._drafts[0]
        with draft.open("r+b") as file:
            os.fsync(file.fileno())
        _copy_permissions(self.path, draft)
        if _replaced(draft, self.path):
            self._waiting = None
        else:
            self._waiting = draft
            self._drafts.reverse()
        _remove(*(other for other in self._drafts if other != self._waiting))

    def settle(self, seconds: float | None = None) -> None:
        """No more versions come. Wait for the last to take its place, or else rename it."""
        if self._waiting is None:
            return
        kept, self._waiting = self._waiting, None
        self._drafts.remove(kept)
        with suppress(OSError):  # first, so that it can be found however the wait ends
            kept = kept.rename(_free_name(self.path))
        deadline = time.monotonic() + (_PATIENCE_SECONDS if seconds is None else seconds)
        while not _replaced(kept, self.path):
            if time.monotonic() > deadline:
                raise PermissionError(
                    f"{self.path} cannot be replaced: another program has it open, or it is "
                    f"protected. Nothing is lost: the new version is {kept}."
                )
            time.sleep(_RETRY_SECONDS)

    def close(self, seconds: float | None = None) -> None:
        with self._release:
            self.settle(seconds)


@contextmanager
def replacing(path: PathLike, *, overwrite: bool = True) -> Iterator[Path]:
    """A draft to write, which takes the place of `path` if the block ends well."""
    with Destination(path, overwrite=overwrite) as file:
        exists = file.path.exists()
        if exists and not os.access(file.path, os.W_OK):
            raise InputError(f"{path} is write-protected. Choose another name.")
        try:
            yield file.draft()
            file.publish()
        except OSError as error:
            kept = " The earlier file is kept." * exists
            failure = OSError(f"{path} cannot be written: {error.strerror or error}.{kept}")
            failure.errno = error.errno
            raise failure from error


def write_if_possible(path: Path, content: bytes) -> None:
    """For a cache: the file is private, and any difficulty leaves things as they are."""
    with suppress(OSError, InputError), Destination(path, mode=0o600) as file:
        file.draft().write_bytes(content)
        file.publish()
        file._waiting = None


def with_ending(path: PathLike, ending: str) -> Path:
    """The path with another suffix, and its stem shortened if the name would be too long."""
    return Path(path).with_name(_fitted(Path(path).stem, ending, _LONGEST_NAME))


def _fitted(stem: str, ending: str, most_bytes: int) -> str:
    if len(os.fsencode(stem + ending)) > most_bytes:  # a digest keeps apart names that start alike
        ending = f"~{hashlib.sha256(os.fsencode(os.path.normcase(stem))).hexdigest()[:12]}{ending}"
        while stem and len(os.fsencode(stem + ending)) > most_bytes:
            stem = stem[:-1]
    return stem + ending


def _hidden(target: Path, role: str) -> Path:
    return target.with_name(_fitted(f".{target.name}", f".{role}", _LONGEST_HIDDEN_NAME))


def _free_name(target: Path) -> Path:
    names = (with_ending(target, f".{n}{target.suffix[:16]}") for n in itertools.count(1))
    return next(name for name in names if not os.path.lexists(name))


def _checked(path: PathLike) -> Path:
    """A link is written through, not replaced."""
    target = Path(os.path.realpath(path))
    if os.path.exists(target) and not os.path.isfile(target):
        raise InputError(f"{path} is not a regular file. Give the name of a file to write.")
    if not os.path.isdir(target.parent):
        raise InputError(f"{path} cannot be written, as its folder does not exist.")
    try:
        with suppress(FileNotFoundError):
            target.stat()
    except OSError as error:  # such as a name that is too long
        raise InputError(f"{path} cannot be written: {error.strerror}.") from None
    return target


@contextmanager
def _locked(target: Path) -> Iterator[None]:
    """Keeps a second writer away. The system lets go of the lock if the process is killed."""
    path, cure = _hidden(target, "lock"), "Wait for it, or stop it."
    with ExitStack() as stack:
        try:
            try:
                stack.enter_context(
                    filelock.FileLock(path, 0, thread_local=False, fallback_to_soft=False)
                )
                # While it is held, or the next writer could lose it. On Windows, filelock does it.
                stack.callback(_remove, path)
            except OSError as error:
                if error.errno not in _NO_LOCKS:
                    raise
                _remove(path)  # on some network file systems, only a file's presence can tell
                path = _hidden(target, "writing")
                cure += f" If there is none, delete {path}."
                stack.enter_context(
                    filelock.SoftFileLock(path, 2 * _RETRY_SECONDS, thread_local=False)
                )
        except filelock.Timeout:
            raise InputError(f"Another run is writing {target}. {cure}") from None
        except OSError as error:
            raise InputError(f"{target} cannot be written: {error.strerror}.") from None
        yield


def _copy_permissions(source: Path, draft: Path) -> None:
    """As far as the user's rights and the file system allow."""
    with suppress(OSError):
        status = source.stat()
        if hasattr(os, "chown"):
            with suppress(OSError):
                os.chown(draft, -1, status.st_gid)
                os.chown(draft, status.st_uid, -1)
        shutil.copystat(source, draft)  # with any access control list
        os.utime(draft)


def _replaced(draft: Path, target: Path) -> bool:
    """False if it is refused in a way that may pass."""
    try:
        os.replace(draft, target)
    except OSError as error:
        if isinstance(error, PermissionError) or error.errno in (errno.EBUSY, errno.ETXTBSY):
            return False
        raise
    return True


def _remove(*paths: Path) -> None:
    for path in paths:
        with suppress(OSError):
            path.unlink()
