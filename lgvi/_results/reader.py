"""Reads a result file. It holds only numbers, text and JSON, so reading it runs nothing."""

import json
import math
import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import numpy as np

from .._errors import InputError
from .record import Record, Sample
from .variables import Variable, assembled
from .writer import FORMAT_VERSION

MAX_BYTES_IN_MEMORY = 2**33
_BLOCK_BYTES = 2**23


class Reader:
    def __init__(self, path: Any) -> None:
        import h5py

        self.path = path
        if not os.path.isfile(path):
            raise InputError(
                f"There is no file {path}. Make one with: lgvi run SCENARIO --output FILE"
            )
        with self._reading(), ExitStack() as opened:
            # As a Python file it takes no HDF5 lock, and needs none: nothing changes it in place.
            self._file = opened.enter_context(h5py.File(opened.enter_context(open(path, "rb"))))
            self._read_header()
            self.close = opened.pop_all().close

    def __enter__(self) -> "Reader":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _read_header(self) -> None:
        def text(key: str) -> str:
            value = self._file.attrs.get(key, "")
            return value.decode() if isinstance(value, bytes) else str(value)

        if text("format") != "lgvi":
            raise ValueError("it lacks the attribute format = lgvi")
        version = int(np.ravel(self._file.attrs["format_version"])[0])
        if version > FORMAT_VERSION:
            raise InputError(
                f"{self.path} has format version {version}, and this lgvi reads up to "
                f"{FORMAT_VERSION}. Upgrade lgvi."
            )
        index = json.loads(text("variables"))
        self.variables = [Variable(name, path, shape, "", "") for name, path, shape in index]
        self._empty = json.loads(text("empty"))
        self.count = len(self._dataset("t"))
        self._row_bytes = 8 * sum(math.prod(variable.shape) for variable in self.variables)
        for variable in self.variables:
            shape = (self.count, *variable.shape)
            if math.prod(variable.shape) and self._dataset(variable.name).shape != shape:
                raise ValueError(f"its variable {variable.name} should have shape {shape}")
        stored = {name: self._dataset(f"checkpoint/{name}") for name in self._file["checkpoint"]}
        self.record = Record(
            problem=json.loads(text("problem")),
            glossary=json.loads(text("glossary")),
            checkpoint={name: np.array(x, float) for name, x in stored.items() if "@" not in name},
            **{key: text(key) for key in ("scenario", "status", "reason", "engine")},
        )

    def _dataset(self, name: str) -> Any:
        """Only what lies in this file: HDF5 could reach into others, and load filters."""
        import h5py

        dataset = self._file
        for part in name.split("/"):
            if not isinstance(dataset.get(part, getlink=True), h5py.HardLink):
                raise ValueError(f"it lacks the variable {name}")
            dataset = dataset[part]
        if dataset.external or dataset.is_virtual or dataset.compression == "unknown":
            raise ValueError(f"its variable {name} is not plain data")
        if "@" not in name and dataset.nbytes > 1000 * os.path.getsize(self.path):
            raise ValueError(f"its variable {name} is larger than the file could hold")
        return dataset

    @contextmanager
    def _reading(self) -> Iterator[None]:
        try:
            yield
        except InputError:
            raise
        except (OSError, LookupError, ValueError, TypeError, AttributeError, RuntimeError) as error:
            raise InputError(f"{self.path} is not a readable lgvi result: {error}") from None

    def samples(self, first: int = 0, last: int | None = None, every: int = 1) -> Sample:
        rows = slice(first, self.count if last is None else min(last, self.count), every)
        count = len(range(self.count)[rows])
        if count * self._row_bytes > MAX_BYTES_IN_MEMORY:
            raise InputError(
                f"{self.path} would take {count * self._row_bytes / 2**30:.0f} GiB of memory. "
                "Thin it with lgvi.load(path, every=100), or open it lazily with xarray."
            )

        def values(variable: Variable) -> np.ndarray:
            if not math.prod(variable.shape):
                return np.zeros((count, *variable.shape))
            return np.asarray(self._file[variable.name][rows], float)

        with self._reading():
            arrays = [(variable.path, values(variable)) for variable in self.variables]
            return assembled([*arrays, *((path, {}) for path in self._empty)])

    def blocks(self) -> Iterator[Sample]:
        length = max(1, _BLOCK_BYTES // self._row_bytes)
        for first in range(0, self.count, length):
            yield self.samples(first, first + length)
