"""Reads the file of one run."""

import json
import math
from collections.abc import Iterator

import numpy as np

from .._engines.sample import Sample
from .._errors import InputError
from .record import Record
from .stored import SWEEP_FORMAT, StoredFile
from .variables import Variable, assembled
from .writer import FORMAT_VERSION

MAX_BYTES_IN_MEMORY = 2**33
_BLOCK_BYTES = 2**23


class Reader(StoredFile):
    def _read_header(self) -> None:
        text = self.text
        if text("format") == SWEEP_FORMAT:
            raise InputError(
                f"{self.path} holds a sweep. For one of its runs, use lgvi.load(path, member=0)."
            )
        self._require_format("lgvi", FORMAT_VERSION)
        index = json.loads(text("variables"))
        self.variables = [Variable(name, path, shape, "", "") for name, path, shape in index]
        self._empty = json.loads(text("empty"))
        self.count = len(self._dataset("t"))
        self._row_bytes = 8 * sum(math.prod(variable.shape) for variable in self.variables)
        for variable in self.variables:
            shape = (self.count, *variable.shape)
            if math.prod(variable.shape) and self._dataset(variable.name).shape != shape:
                raise ValueError(f"its variable {variable.name} should have shape {shape}")
        stored = {
            name: self._dataset(f"checkpoint/{name}") for name in self._file.get("checkpoint", ())
        }
        self.record = Record(
            problem=json.loads(text("problem")),
            glossary=json.loads(text("glossary")),
            checkpoint={name: np.array(x, float) for name, x in stored.items() if "@" not in name},
            warnings=tuple(text("warnings").splitlines()),
            **{key: text(key) for key in ("scenario", "status", "reason", "engine")},
        )

    def samples(self, first: int = 0, last: int | None = None, every: int = 1) -> Sample:
        return self._table("", range(self.count)[first:last:every])

    def occurrences(self) -> dict[str, Sample]:
        """Of each event. A copy made by xarray has none."""
        with self._reading():
            groups = json.loads(self.text("events") or "{}")
            return {
                name: self._table(f"{group}/", range(len(self._dataset(f"{group}/t"))))
                for name, group in groups.items()
                if group in self._file
            }

    def _table(self, group: str, numbers: range) -> Sample:
        rows, count = slice(numbers.start, numbers.stop, numbers.step), len(numbers)
        if count * self._row_bytes > MAX_BYTES_IN_MEMORY:
            raise InputError(
                f"{self.path} would take {count * self._row_bytes / 2**30:.0f} GiB of memory. "
                "Thin it with lgvi.load(path, every=100), or open it lazily with xarray."
            )

        def values(variable: Variable) -> np.ndarray:
            if not math.prod(variable.shape):
                return np.zeros((count, *variable.shape))
            found = np.asarray(self._dataset(group + variable.name)[rows], float)
            return found.reshape(count, *variable.shape)

        with self._reading():
            arrays = [(variable.path, values(variable)) for variable in self.variables]
            return assembled([*arrays, *((path, {}) for path in self._empty)])

    def blocks(self) -> Iterator[Sample]:
        length = max(1, _BLOCK_BYTES // self._row_bytes)
        for first in range(0, self.count, length):
            yield self.samples(first, first + length)
