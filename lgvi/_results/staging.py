"""A file object that shields HDF5 from write errors, from which it cannot recover."""

import io
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

from .._files import AtomicFile

if TYPE_CHECKING:
    from _typeshed import ReadableBuffer
    from h5netcdf import File


class StagingFile(io.FileIO):
    """The temporary file of an `AtomicFile`, opened for HDF5 to write.

    A failed write, as on a full disk, is reported to HDF5 as a success. The error is stored, and
    `check` raises it once HDF5 has let go of the file.

    Attributes:
        source: The path of the last complete version of the file.
    """

    def __init__(self, destination: AtomicFile, *, copy: bool) -> None:
        self._destination, self.source = destination, destination.latest
        self._error: OSError | None = None
        super().__init__(destination.draft(copy=copy), "r+")

    def write(self, data: "ReadableBuffer") -> int:
        remaining = buffer = memoryview(data).cast("B")
        try:
            while remaining and self._error is None:
                remaining = remaining[super().write(remaining) :]
        except OSError as error:
            self._error = error
        return len(buffer)

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self._error = error
            return size or 0

    def check(self) -> None:
        """Raise the error of a failed write, if there was one."""
        if self._error is not None:
            raise self._error

    @contextmanager
    def open_netcdf(self, mode: str) -> Iterator["File"]:
        """Open the file with h5netcdf for a block, after which a failed write raises its error."""
        import h5netcdf

        try:
            with h5netcdf.File(self, mode) as file:
                yield file
        finally:
            self.check()

    def publish(self) -> None:
        """Close the file, and atomically replace the destination with it."""
        self.close()
        self._destination.publish()

    @contextmanager
    def transaction(self) -> Iterator["StagingFile"]:
        """Return a context manager that publishes the file if its block and all writes succeed."""
        with self:
            try:
                yield self
            finally:
                self.check()
        self.publish()
