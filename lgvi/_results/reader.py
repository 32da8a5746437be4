"""Reads the file of one run."""

import json
import math
from collections.abc import Iterator

import numpy as np

from .._errors import InputError
from .._stepping.sample import Sample, concatenate_samples
from .layout import PHASED_VERSION
from .record import Record, whole_record
from .stored import SWEEP_FORMAT, StoredFile
from .variables import Variable, assembled

MAX_BYTES_IN_MEMORY = 2**33
_BLOCK_BYTES = 2**23


class Reader(StoredFile):
    """Its `parts` are the phases, by name. A plain run is one part, whose name is ""."""

    def _read_header(self) -> None:
        if self.text("format") == SWEEP_FORMAT:
            raise InputError(
                f"{self.path} holds a sweep. For one of its runs, use lgvi.load(path, member=0)."
            )
        self._require_format("lgvi", PHASED_VERSION)
        groups = json.loads(self.text("phases") or "{}")
        if groups and "phases" not in self._file:
            raise InputError(
                f"{self.path} has lost its phases, as a copy that xarray makes does. Open the "
                "original, or read this one with xarray."
            )
        self.parts = {name: Part(self, f"{group}/") for name, group in groups.items()}
        self.parts = self.parts or {"": Part(self, "")}
        self.count = sum(part.count for part in self.parts.values())
        self.record = whole_record({name: part.record for name, part in self.parts.items()})

    def require_room(self, every: int) -> None:
        _require_room(self, sum(x.count // every * x.row_bytes for x in self.parts.values()))


class Part:
    """A plain run, or a phase, which is laid out alike in a group of its own."""

    def __init__(self, file: Reader, group: str) -> None:
        self._file, self._group = file, group
        index = json.loads(self._text("variables"))
        self.variables = [Variable(name, path, shape, "", "") for name, path, shape in index]
        self._empty = json.loads(self._text("empty"))
        self.count = len(file.dataset(f"{group}t"))
        self.row_bytes = 8 * sum(math.prod(variable.shape) for variable in self.variables)
        for variable in self.variables:
            shape = (self.count, *variable.shape)
            if math.prod(variable.shape) and file.dataset(group + variable.name).shape != shape:
                raise ValueError(f"its variable {variable.name} should have shape {shape}")
        names = [name for name in file.names_in(f"{group}checkpoint") if "@" not in name]
        self.record = Record(
            problem=json.loads(self._text("problem")),
            glossary=json.loads(self._text("glossary")),
            checkpoint={x: np.array(file.dataset(f"{group}checkpoint/{x}"), float) for x in names},
            warnings=tuple(self._text("warnings").splitlines()),
            scenario=file.text("scenario"),
            **{key: self._text(key) for key in ("status", "reason", "engine")},
        )

    def _text(self, key: str) -> str:
        return self._file.text(key, self._group.rstrip("/") or None)

    def samples(self, first: int = 0, last: int | None = None, every: int = 1) -> Sample:
        return self._table(self._group, range(self.count)[first:last:every])

    def thinned(self, every: int) -> Sample:
        """But for the end."""
        samples, last = self.samples(every=every), self.count - 1
        return concatenate_samples([samples, self.samples(last)]) if last % every else samples

    def occurrences(self) -> dict[str, Sample]:
        """Of each event. A copy made by xarray has none."""
        file = self._file
        with file.reading():
            groups = json.loads(self._text("events") or "{}")
            return {
                name: self._table(f"{group}/", range(len(file.dataset(f"{group}/t"))))
                for name, group in ((name, self._group + path) for name, path in groups.items())
                if file.names_in(group)
            }

    def _table(self, group: str, numbers: range) -> Sample:
        rows, count = slice(numbers.start, numbers.stop, numbers.step), len(numbers)
        _require_room(self._file, count * self.row_bytes)

        def values(variable: Variable) -> np.ndarray:
            if not math.prod(variable.shape):
                return np.zeros((count, *variable.shape))
            found = np.asarray(self._file.dataset(group + variable.name)[rows], float)
            return found.reshape(count, *variable.shape)

        with self._file.reading():
            arrays = [(variable.path, values(variable)) for variable in self.variables]
            return assembled([*arrays, *((path, {}) for path in self._empty)])

    def blocks(self, count: int | None = None) -> Iterator[Sample]:
        """Of the first so many rows, or of all."""
        length, count = (
            max(1, _BLOCK_BYTES // self.row_bytes),
            self.count if count is None else count,
        )
        for first in range(0, count, length):
            yield self.samples(first, min(first + length, count))


def _require_room(file: Reader, size: int) -> None:
    if size > MAX_BYTES_IN_MEMORY:
        raise InputError(
            f"{file.path} would take {size / 2**30:.0f} GiB of memory. "
            "Thin it with lgvi.load(path, every=100), or open it lazily with xarray."
        )
