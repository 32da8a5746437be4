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

from .._engines.sample import Sample, joined
from .._files import Destination, PathLike
from .drafts import Draft
from .netcdf import let_grow
from .record import Record
from .variables import Variable, empty_places, variables

FORMAT_VERSION = 1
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

    def go_on_from(self, count: int) -> None:
        """Keep this many samples of the file that is there."""
        self.has_checkpoint = self._exists = self._is_resumed = True
        self._count = count

    @property
    def commit_is_due(self) -> bool:
        return time.monotonic() >= self._due

    def append(self, samples: Sample, record: Record) -> None:
        if len(samples.t):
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
        blocks = [*self._pending, *provisional]
        with self._opened() as file:
            if blocks:
                samples = joined(blocks)
                found = variables(samples, record.glossary)
                if not self._exists:
                    _create(file, found, record, empty_places(samples))
                file.resize_dimension("t", self._count + len(samples.t))
                names = {tuple(path): name for name, path, _ in json.loads(file.attrs["variables"])}
                for variable in found:  # under the names that the file began with
                    if math.prod(variable.shape):
                        file.variables[names[*variable.path]][self._count :] = variable.of(samples)
            _describe(file, record)
        self._count += sum(len(block.t) for block in self._pending)
        self._exists, self._pending, self._pending_bytes = True, [], 0

    @contextmanager
    def _opened(self) -> Iterator[Any]:
        import h5netcdf

        if self._draft is None:
            began = time.monotonic()
            self._draft = Draft(self._destination, copy=self._exists)
            self._copy_seconds = time.monotonic() - began
        if self._is_resumed:  # the file may have been through other tools
            let_grow(self._draft, {"t", "kept@0"})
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
    return float(1 + saved["duration"] / abs(saved["step"]) / saved["save_every"])


def _create(file: Any, found: list[Variable], record: Record, empty: list[list[str]]) -> None:
    file.attrs["format"] = "lgvi"
    file.attrs["format_version"] = FORMAT_VERSION
    file.attrs["variables"] = json.dumps([variable[:3] for variable in found])
    file.attrs["empty"] = json.dumps(empty)
    file.attrs["glossary"] = json.dumps(record.glossary)
    file.attrs["problem"] = json.dumps(record.problem)
    file.dimensions["t"] = None
    for variable in found:
        if size := math.prod(variable.shape):  # to NetCDF, a dimension of 0 is an unlimited one
            for name, length in zip(variable.dimensions[1:], variable.shape, strict=True):
                file.dimensions[name] = length
            rows = max(1, min(_CHUNK_BYTES // (8 * size), max(32, int(_expected_samples(record)))))
            stored = file.create_variable(
                variable.name, variable.dimensions, float, chunks=(rows, *variable.shape)
            )
            stored.attrs.update(variable.attributes)
    file.create_group("checkpoint")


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
        dimensions = (f"{name}@0",) * values.ndim
        if name not in group.variables and values.size:
            # Another release or engine may keep more or less.
            group.dimensions.update(
                dict.fromkeys(dimensions, None if name == "kept" else values.size)
            )
            chunks = (min(values.size, _CHUNK_BYTES // 8),) if name == "kept" else None
            group.create_variable(name, dimensions, float, chunks=chunks)
        if name == "kept" and name in group.variables:
            group.resize_dimension(*dimensions, values.size)
        if values.size:
            group.variables[name][...] = values
