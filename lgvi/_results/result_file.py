"""Safe read access to the HDF5 file of a run or a sweep.

A result holds only numbers, text and JSON, so reading it executes no code. Links to other files,
external storage and unknown filters are refused.
"""

import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import TYPE_CHECKING, Self

import numpy as np

from .._errors import InputError
from .._files import PathLike

if TYPE_CHECKING:
    import h5py

SWEEP_FORMAT = "lgvi-sweep"


class ResultFile:
    """An open result file, and the base class of the readers of runs and of sweeps."""

    def __init__(self, path: PathLike) -> None:
        import h5py

        self.path = path
        if not os.path.isfile(path):
            raise InputError(
                f"There is no file {path}. Make one with: lgvi run SCENARIO --output FILE"
            )
        with self.reading(), ExitStack() as opened:
            # HDF5 takes no lock on a Python file object. None is needed: writers replace the file.
            self._file = opened.enter_context(h5py.File(opened.enter_context(open(path, "rb"))))
            self._read_header()
            self.close = opened.pop_all().close

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _read_header(self) -> None:
        """Check that the file is of the kind that the subclass reads, and read its metadata."""

    def text(self, key: str, owner: str | None = None) -> str:
        """Return a text attribute of the file, or of its variable or group `owner`, or else ""."""
        with self.reading():
            value = (self._file if owner is None else self._node(owner)).attrs.get(key, "")
            # NetCDF's library stores a text as an array of one, or as characters, or as nothing.
            if getattr(value, "shape", ()) is None:
                return ""
            parts = np.asarray(value, object).flat
            return "".join(x.decode() if isinstance(x, bytes) else str(x) for x in parts)

    def _require_format(self, name: str, newest: int) -> None:
        """Raise an error unless the file has this format, in a version up to `newest`."""
        if self.text("format") != name:
            raise ValueError(f"it lacks the attribute format = {name}")
        version = int(np.ravel(self._file.attrs["format_version"])[0])
        if version > newest:
            raise InputError(
                f"{self.path} has format version {version}, and this lgvi reads up to {newest}. "
                "Upgrade lgvi."
            )

    def _node(self, name: str) -> "h5py.Group | h5py.Dataset":
        """Return the group or dataset at this path. Links are refused: they may leave the file."""
        import h5py

        node = self._file
        for part in name.split("/"):
            if not isinstance(node.get(part, getlink=True), h5py.HardLink):
                raise ValueError(f"it lacks the variable {name}")
            node = node[part]
        return node

    def list_group(self, group: str) -> list[str]:
        """Return the names in a group, or an empty list if there is no such group."""
        try:
            return list(self._node(group))
        except ValueError:
            return []

    def dataset(self, name: str) -> "h5py.Dataset":
        """Return a dataset, after checking that it is plain data of a plausible size.

        Any other kind could make HDF5 open other files or load a filter plugin.
        """
        dataset = self._node(name)
        if dataset.external or dataset.is_virtual or dataset.compression == "unknown":
            raise ValueError(f"its variable {name} is not plain data")
        if "@" not in name and dataset.nbytes > 1000 * os.path.getsize(self.path):
            raise ValueError(f"its variable {name} is larger than the file could hold")
        return dataset

    @contextmanager
    def reading(self) -> Iterator[None]:
        """Return a context manager that turns the errors of a damaged file into an `InputError`."""
        try:
            yield
        except InputError:
            raise
        except (OSError, LookupError, ValueError, TypeError, AttributeError, RuntimeError) as error:
            raise InputError(f"{self.path} is not a readable lgvi result: {error}") from None
