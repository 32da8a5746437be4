"""Reads the result file of a single run, whole or in blocks."""

import json
import math
from collections.abc import Iterator

import numpy as np

from .._errors import InputError
from .._stepping.sample import Sample, concatenate_samples
from .layout import PHASED_VERSION
from .metadata import RunRecord, merge_records
from .result_file import SWEEP_FORMAT, ResultFile
from .variables import Variable, build_sample

MAX_BYTES_IN_MEMORY = 2**33
_BLOCK_BYTES = 2**23


class RunReader(ResultFile):
    """The open result file of a single run.

    Attributes:
        phases: A reader for each phase, by name. A run without phases has one, named "".
        count: The number of samples in all phases.
        record: The record of the whole run.
    """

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
        self.phases = {name: PhaseReader(self, f"{group}/") for name, group in groups.items()}
        self.phases = self.phases or {"": PhaseReader(self, "")}
        self.count = sum(part.count for part in self.phases.values())
        self.record = merge_records({name: part.record for name, part in self.phases.items()})

    def require_memory(self, size: int) -> None:
        """Raise an `InputError` if this many bytes are too many to load."""
        if size > MAX_BYTES_IN_MEMORY:
            raise InputError(
                f"{self.path} would take {size / 2**30:.0f} GiB of memory. "
                "Thin it with lgvi.load(path, every=100), or open it lazily with xarray."
            )


class PhaseReader:
    """A reader of one phase's group, or of the root group of a run without phases.

    Both have the same layout.
    """

    def __init__(self, file: RunReader, group: str) -> None:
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
        names = [name for name in file.list_group(f"{group}checkpoint") if "@" not in name]
        self.record = RunRecord(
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
        """Read the rows `first:last:every`."""
        return self._read_rows(self._group, range(self.count)[first:last:every])

    def thinned_samples(self, every: int) -> Sample:
        """Read one row in `every`, and always the last row."""
        samples, last = self.samples(every=every), self.count - 1
        return concatenate_samples([samples, self.samples(last)]) if last % every else samples

    def occurrences(self) -> dict[str, Sample]:
        """Read the samples at each event's occurrences, by name. A copy by xarray has none."""
        file = self._file
        with file.reading():
            groups = json.loads(self._text("events") or "{}")
            return {
                name: self._read_rows(f"{group}/", range(len(file.dataset(f"{group}/t"))))
                for name, group in ((name, self._group + path) for name, path in groups.items())
                if file.list_group(group)
            }

    def _read_rows(self, group: str, indices: range) -> Sample:
        """Read these rows of the table in this group."""
        rows, count = slice(indices.start, indices.stop, indices.step), len(indices)
        self._file.require_memory(count * self.row_bytes)

        def values(variable: Variable) -> np.ndarray:
            if not math.prod(variable.shape):
                return np.zeros((count, *variable.shape))
            stored = np.asarray(self._file.dataset(group + variable.name)[rows], float)
            return stored.reshape(count, *variable.shape)

        with self._file.reading():
            arrays = [(variable.path, values(variable)) for variable in self.variables]
            return build_sample(arrays, self._empty)

    def blocks(self, count: int | None = None) -> Iterator[Sample]:
        """Yield the first `count` rows, or all of them, in blocks of bounded size."""
        length = max(1, _BLOCK_BYTES // self.row_bytes)
        count = self.count if count is None else count
        for first in range(0, count, length):
            yield self.samples(first, min(first + length, count))
