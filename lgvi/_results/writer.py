"""Writes a result file as the samples come. docs/results.md describes the format."""

import functools
import json
import math
import time
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import metadata
from typing import Any

import jax
import numpy as np

from .._engines.sample import Sample, joined
from .._files import Destination, PathLike
from .drafts import Draft
from .netcdf import distinct_names, let_grow
from .record import Record
from .variables import Variable, empty_places, variables

FORMAT_VERSION = 1
# The entries of a checkpoint whose size another release, engine or way of stepping may change
_GROWING = ("kept", "v", "reading", "memory", "jumped", "save_at", "breakpoints", "final")
_BUFFER_BYTES = 2**23
_CHUNK_BYTES = 2**16
_LEAST_SECONDS_BETWEEN_COMMITS = 1.0
_WORK_PER_COMMIT = 10  # a commit copies the file, so they grow rarer as it grows
_PATIENCE_ONCE_INTERRUPTED = 1.0  # seconds


class Writer:
    """`append` holds samples back, and `commit` makes them and a checkpoint safe on the disk."""

    def __init__(self, path: PathLike, *, overwrite: bool = False) -> None:
        self._destination = Destination(path, overwrite=overwrite)
        self.path = self._destination.path
        self._status = ""
        self.has_checkpoint = self._exists = False
        self._count = 0
        self._is_resumed = False
        self._draft: Draft | None = None
        self._pending: list[Sample] = []
        self._event_counts: dict[str, int] = {}
        self._pending_events: dict[str, list[Sample]] = {}
        self._pending_bytes = 0
        self._due = self._copy_seconds = 0.0

    def __enter__(self) -> "Writer":
        return self

    def __exit__(self, *_: object) -> None:
        if self._draft is not None:
            self._draft.close()
        self._destination.close(
            _PATIENCE_ONCE_INTERRUPTED if self._status == "interrupted" else None
        )

    def go_on_from(self, count: int, event_counts: dict[str, int]) -> None:
        """Keep this many samples of the file that is there, and of each event."""
        self.has_checkpoint = self._exists = self._is_resumed = True
        self._count, self._event_counts = count, event_counts

    @property
    def commit_is_due(self) -> bool:
        return time.monotonic() >= self._due

    def append_events(self, occurrences: dict[str, Sample]) -> None:
        for name, samples in occurrences.items():
            self._pending_events.setdefault(name, []).append(samples)
        self._pending_bytes += sum(leaf.nbytes for leaf in jax.tree.leaves(occurrences))

    def append(self, samples: Sample, record: Record) -> None:
        self._pending.append(samples)
        self._pending_bytes += sum(leaf.nbytes for leaf in jax.tree.leaves(samples))
        if self._pending_bytes > _BUFFER_BYTES:
            self._write(record, [])

    def commit(self, record: Record, latest: Sample | None = None) -> None:
        """`latest` ends the file for now, and the next sample takes its place."""
        began = time.monotonic()
        self._write(record, [] if latest is None else [latest])
        assert self._draft is not None
        self._draft.publish()
        self._status = record.status
        self._draft, self.has_checkpoint, now = None, True, time.monotonic()
        cost = now - began + self._copy_seconds
        self._due = now + seconds_to_next_commit(cost)

    def _write(self, record: Record, provisional: list[Sample]) -> None:
        samples = joined([*self._pending, *provisional])
        events = {name: joined(blocks) for name, blocks in self._pending_events.items()}
        found = variables(samples, record.glossary, ("checkpoint", *["events"] * bool(events)))
        with self._opened() as file:
            if not self._exists:
                _create(file, found, record, empty_places(samples), list(events))
            # They go under the names that the file began with.
            names = {tuple(path): name for name, path, _ in json.loads(file.attrs["variables"])}
            found = [variable._replace(name=names[*variable.path]) for variable in found]
            _put(file, found, samples, self._count)
            for name, group in json.loads(file.attrs.get("events", "{}")).items():
                _put(file[group], found, events[name], self._event_counts.get(name, 0))
            _describe(file, record)
        self._count += sum(len(block.t) for block in self._pending)
        self._event_counts = {x: self._event_counts.get(x, 0) + len(events[x].t) for x in events}
        self._pending = [samples.rows(np.arange(0))]
        self._pending_events = {name: [rows.rows(np.arange(0))] for name, rows in events.items()}
        self._exists, self._pending_bytes = True, 0

    @contextmanager
    def _opened(self) -> Iterator[Any]:
        import h5netcdf

        if self._draft is None:
            began = time.monotonic()
            self._draft = Draft(self._destination, copy=self._exists)
            self._copy_seconds = time.monotonic() - began
        if self._is_resumed:  # the file may have been through other tools
            let_grow(self._draft, {"t", *(f"/checkpoint/{name}@0" for name in _GROWING)})
            self._is_resumed = False
        try:
            with h5netcdf.File(self._draft, "r+" if self._exists else "w") as file:
                yield file
        finally:
            self._draft.check()


def seconds_to_next_commit(cost: float) -> float:
    return max(_LEAST_SECONDS_BETWEEN_COMMITS, _WORK_PER_COMMIT * cost)


def _expected_samples(record: Record) -> float:
    """No more than that, as `nccopy -u` fails on a chunk that is longer than its variable."""
    saved = record.checkpoint
    if not saved:  # xarray leaves it out of a copy
        return 0.0
    if not saved["save_every"] or saved.get("stepping") or saved.get("tolerance"):
        return float(np.size(saved.get("save_at", [])) or saved.get("taken", 0))
    return float(1 + saved["duration"] / abs(saved["step"]) / saved["save_every"])


def _create(
    file: Any, found: list[Variable], record: Record, empty: list[list[str]], events: list[str]
) -> None:
    file.attrs["format"] = "lgvi"
    file.attrs["format_version"] = FORMAT_VERSION
    file.attrs["variables"] = json.dumps([variable[:3] for variable in found])
    file.attrs["empty"] = json.dumps(empty)
    file.attrs["glossary"] = json.dumps(record.glossary)
    file.attrs["problem"] = json.dumps(record.problem)
    _create_table(file, found, _expected_samples(record))
    file.create_group("checkpoint")
    if events:
        groups = dict(zip(events, (f"events/{x}" for x in distinct_names(events)), strict=True))
        file.attrs["events"] = json.dumps(groups)
        for group in groups.values():
            _create_table(file.create_group(group), found, 0.0)


def _create_table(group: Any, found: list[Variable], expected: float) -> None:
    group.dimensions["t"] = None
    for variable in found:
        if size := math.prod(variable.shape):  # to NetCDF, a dimension of 0 is an unlimited one
            for name, length in zip(variable.dimensions[1:], variable.shape, strict=True):
                group.dimensions[name] = length
            rows = max(1, min(_CHUNK_BYTES // (8 * size), max(32, int(expected))))
            stored = group.create_variable(
                variable.name, variable.dimensions, float, chunks=(rows, *variable.shape)
            )
            stored.attrs.update(variable.attributes)


def _put(group: Any, found: list[Variable], samples: Sample, first: int) -> None:
    """They end the table."""
    group.resize_dimension("t", first + len(samples.t))
    for variable in found if len(samples.t) else ():
        if math.prod(variable.shape):
            group.variables[variable.name][first:] = variable.of(samples)


@functools.cache
def versions() -> str:
    return json.dumps({x: metadata.version(x) for x in ("lgvi", "jax", "numpy", "llvmlite")})


def _describe(file: Any, record: Record) -> None:
    texts = {key: getattr(record, key) for key in ("scenario", "status", "reason", "engine")}
    texts |= {"warnings": "\n".join(record.warnings), "versions": versions()}
    for key, text in texts.items():
        if text and file.attrs.get(key) != text:
            file.attrs[key] = text
        elif not text and key in file.attrs:
            del file.attrs[key]
    group = file["checkpoint"]
    for name, values in record.checkpoint.items():
        dimensions, grows = (f"{name}@0",) * values.ndim, name in _GROWING
        if name not in group.variables and values.size:
            group.dimensions.update(dict.fromkeys(dimensions, None if grows else values.size))
            chunks = (min(values.size, _CHUNK_BYTES // 8),) if grows else None
            group.create_variable(name, dimensions, float, chunks=chunks)
        if grows and name in group.variables:
            group.resize_dimension(*dimensions, values.size)
        if values.size:
            group.variables[name][...] = values
