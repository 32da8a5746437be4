"""Reads a result file. It holds only numbers, text and JSON, so reading it runs nothing."""

import json
import math
import os
from collections.abc import Iterator
from contextlib import contextmanager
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
        with self._reading():
            self._file = h5py.File(path, "r", locking=False)  # a writer never changes it in place
            try:
                self._read_header()
            except BaseException:
                self._file.close()
                raise

    def __enter__(self) -> "Reader":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self._file.close()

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
        self.variables = [Variable(*entry, "", "") for entry in json.loads(text("variables"))]  # type: ignore[call-arg]
        self.count = len(self._dataset("t"))
        self._row_bytes = 8 * sum(math.prod(variable.shape) for variable in self.variables)
        for variable in self.variables:
            shape = (self.count, *variable.shape)
            if math.prod(variable.shape) and self._dataset(variable.name).shape != shape:
                raise ValueError(f"its variable {variable.name} should have shape {shape}")
        stored = {name: self._dataset(f"checkpoint/{name}") for name in self._file["checkpoint"]}
        self.record = Record(
            *(json.loads(text(key)) for key in ("problem", "glossary")),
            *map(text, ("scenario", "status", "reason", "engine")),
            checkpoint={name: np.array(x, float) for name, x in stored.items() if "@" not in name},
        )

    def _dataset(self, name: str) -> Any:
        """Only what lies in this file, unfiltered: HDF5 could reach other files and load filters."""
        dataset = self._file[name]
        elsewhere = dataset.file != self._file or dataset.external or dataset.is_virtual
        if elsewhere or dataset.compression == "unknown":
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
            return assembled((variable, values(variable)) for variable in self.variables)

    def blocks(self) -> Iterator[Sample]:
        length = max(1, _BLOCK_BYTES // self._row_bytes)
        for first in range(0, self.count, length):
            yield self.samples(first, first + length)
