"""A draft as HDF5 must see it, since it cannot survive a failed write."""

import io
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

from .._files import Destination

if TYPE_CHECKING:
    from _typeshed import ReadableBuffer


class Draft(io.FileIO):
    """It keeps a failed write to itself until `check`."""

    def __init__(self, destination: Destination, *, copy: bool) -> None:
        self._destination, self.source = destination, destination.latest
        self._error: OSError | None = None
        super().__init__(destination.draft(copy=copy), "r+")

    def write(self, data: "ReadableBuffer") -> int:
        rest = whole = memoryview(data).cast("B")
        try:
            while rest and self._error is None:
                rest = rest[super().write(rest) :]
        except OSError as error:
            self._error = error
        return len(whole)

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self._error = error
            return size or 0

    def check(self) -> None:
        if self._error is not None:
            raise self._error

    def publish(self) -> None:
        self.close()
        self._destination.publish()

    @contextmanager
    def published(self) -> Iterator["Draft"]:
        """Publish it if the block ends well."""
        with self:
            try:
                yield self
            finally:
                self.check()
        self.publish()
