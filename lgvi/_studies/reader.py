"""Reads a sweep's file."""

import functools
import json
import math
from typing import Any

import numpy as np

from .._errors import InputError
from .._results.netcdf import FULL_UNIT, legal_name
from .._results.record import Plain, Record
from .._results.stored import SWEEP_FORMAT, StoredFile
from .._results.trajectory import Trajectory, trajectory_of
from .._results.variables import assembled
from .._stepping.sample import Sample
from ..typing import Given

PLAIN_SWEEP, PHASED_SWEEP = 1, 2  # versions of the format
OUTCOMES = ("final", "minimum", "maximum")
_WITH_STATISTICS = (
    *(f"{outcome}." for outcome in OUTCOMES),
    "count.events.",
    "count.phases",
    "first.events.",
)
ERRORS = {"max_energy_error": "J", "max_orthogonality_error": "1", "max_constraint_error": ""}
_LONGEST_OUTCOME = 3  # entries of an observable that get statistics


def is_sweep(path: Given) -> bool:
    with StoredFile(path) as file:
        return file.text("format") == SWEEP_FORMAT


class SweepReader(StoredFile):
    def _read_header(self) -> None:
        self._require_format(SWEEP_FORMAT, PHASED_SWEEP)
        self.count = len(self.dataset("member"))

    @property
    def has_phases(self) -> bool:
        return "count.phases" in self._file

    def texts(self, name: str) -> list[str]:
        with self.reading():
            return list(self.dataset(name).asstr()[()])

    def given(self) -> list[dict[str, Plain]]:
        """The values of each member, by path."""
        with self.reading():
            return [dict(json.loads(text)) for text in self.texts("given")]

    @functools.cached_property
    def sound(self) -> np.ndarray:
        """Which members ran to a proper end."""
        return np.isin(self.texts("status"), ["finished", "stopped"])

    def unit(self, name: str) -> str:
        name = name if name in self._file else legal_name(name)
        return self.text(FULL_UNIT, name) or self.text("units", name)

    def outcomes(self) -> dict[str, np.ndarray]:
        """One number for each member, by a name such as "maximum.x" or "final.position[0]"."""
        found = {}
        with self.reading():
            for name in self._file:
                if name in ERRORS or (name.startswith(_WITH_STATISTICS) and "@" not in name):
                    stored = self.dataset(name)
                    if math.prod(stored.shape[1:]) <= _LONGEST_OUTCOME:
                        for index in np.ndindex(*stored.shape[1:]):
                            found[name + (str(list(index)) if index else "")] = stored[:, *index]
        return found

    def history(self, name: str, members: Any) -> np.ndarray:
        """By member and sample, with NaN past a member's end."""
        with self.reading():
            return self.dataset(name)[members]

    def member(self, number: int, every: int = 1) -> dict[str, Trajectory]:
        """Its phases, by name. A plain run is one part, whose name is ""."""
        if not 0 <= number < self.count:
            raise InputError(f"{self.path} has the members 0 to {self.count - 1}, not {number}.")
        with self.reading():
            status, reason, warning, text = (
                self.dataset(name).asstr()[number]
                for name in ("status", "reason", "warning", "record")
            )
            if not text:
                why = reason or f"It is pending: go on with lgvi resume {self.path}"
                raise InputError(f"Member {number} of {self.path} has no samples. {why}")
            stored = json.loads(text)
            parts = stored.get("phases") or {"": stored | {"ending": [status, reason, warning]}}
            return {name: self._part(number, part, every) for name, part in parts.items()}

    def _part(self, number: int, stored: Plain, every: int) -> Trajectory:
        (status, reason, warning), count = stored["ending"], stored["samples"]
        within = f"{stored['prefix']}." if "prefix" in stored else ""
        samples = self._table(number, stored, within and f"{within}samples.", count)
        events = {
            name: self._table(number, stored, f"{within}{prefix}.", length)
            for name, (prefix, length) in stored.get("events", {}).items()
        }
        checkpoint = {name: np.array(x, float) for name, x in stored["checkpoint"].items()}
        ending = status, reason, stored["engine"], checkpoint, tuple(warning.splitlines())
        record = Record(stored["problem"], stored["glossary"], "", *ending)
        return trajectory_of(
            samples.rows(np.union1d(range(0, count, every), [count - 1])), record, events
        )

    def _table(self, number: int, stored: Plain, prefix: str, count: int) -> Sample:
        def values(name: str, shape: tuple[int, ...]) -> np.ndarray:
            name = legal_name(prefix + name) if prefix else name
            return self.dataset(name)[number, *map(slice, shape)] if all(shape) else np.zeros(shape)

        places = [
            (path, values(name, (count, *shape))) for name, path, shape in stored["variables"]
        ]
        return assembled([*places, *((path, {}) for path in stored["empty"])])
