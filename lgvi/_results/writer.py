"""Writes a result file as the samples come."""

import json
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

import jax
import numpy as np

from .._files import Destination, PathLike
from .._stepping.sample import Sample, concatenate_samples
from . import layout
from .drafts import Draft
from .netcdf import let_grow
from .record import Record
from .variables import empty_places, variables

if TYPE_CHECKING:
    from h5netcdf import File

_BUFFER_BYTES = 2**23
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
        self._is_resumed = False
        self._draft: Draft | None = None
        self._due = self._copy_seconds = 0.0
        self.begin("")

    def begin(self, phase: str) -> None:
        """What follows is of this phase. The one before must have been flushed."""
        self._phase, self._count, self._pending_bytes = phase, 0, 0
        self._pending: list[Sample] = []
        self._event_counts: dict[str, int] = {}
        self._pending_events: dict[str, list[Sample]] = {}

    def __enter__(self) -> "Writer":
        return self

    def __exit__(self, *_: object) -> None:
        if self._draft is not None:
            self._draft.close()
        self._destination.close(
            _PATIENCE_ONCE_INTERRUPTED if self._status == "interrupted" else None
        )

    def go_on_from(self, count: int, event_counts: dict[str, int]) -> None:
        """Keep this many samples of the run or the phase that is there, and of each event."""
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
            self.flush(record)

    def commit(self, record: Record, latest: Sample | None = None) -> None:
        """`latest` ends the file for now, and the next sample takes its place."""
        began = time.monotonic()
        self.flush(record, latest)
        self.publish()
        now = time.monotonic()
        self._due = now + seconds_to_next_commit(now - began + self._copy_seconds)

    def publish(self) -> None:
        assert self._draft is not None
        self._draft.publish()
        self._draft, self.has_checkpoint = None, True

    def flush(self, record: Record, latest: Sample | None = None) -> None:
        """Write to the draft, which nobody sees before it is published."""
        samples = concatenate_samples(self._pending if latest is None else [*self._pending, latest])
        events = {
            name: concatenate_samples(blocks) for name, blocks in self._pending_events.items()
        }
        found = variables(samples, record.glossary, ("checkpoint", *["events"] * bool(events)))
        with self._opened() as file:
            run = layout.group_for(file, self._phase)
            if "variables" not in run.attrs:
                layout.create_run(run, found, record, empty_places(samples), list(events))
            # They go under the names that the file began with.
            names = {tuple(path): name for name, path, _ in json.loads(run.attrs["variables"])}
            found = [variable._replace(name=names[*variable.path]) for variable in found]
            layout.put_rows(run, found, samples, self._count)
            for name, group in json.loads(run.attrs.get("events", "{}")).items():
                layout.put_rows(run[group], found, events[name], self._event_counts.get(name, 0))
            layout.put_record(run, record._replace(scenario="") if self._phase else record)
            if self._phase:
                layout.put_overview(file, samples, self._count, record)
        self._status = record.status
        self._count += sum(len(block.t) for block in self._pending)
        self._event_counts = {x: self._event_counts.get(x, 0) + len(events[x].t) for x in events}
        self._pending = [samples.rows(np.arange(0))]
        self._pending_events = {name: [rows.rows(np.arange(0))] for name, rows in events.items()}
        self._exists, self._pending_bytes = True, 0

    @contextmanager
    def _opened(self) -> Iterator["File"]:
        import h5netcdf

        if self._draft is None:
            began = time.monotonic()
            self._draft = Draft(self._destination, copy=self._exists)
            self._copy_seconds = time.monotonic() - began
        if self._is_resumed:  # the file may have been through other tools
            let_grow(self._draft, {"t", *(f"checkpoint/{name}@0" for name in layout.GROWING)})
            self._is_resumed = False
        try:
            with h5netcdf.File(self._draft, "r+" if self._exists else "w") as file:
                yield file
        finally:
            self._draft.check()


def seconds_to_next_commit(cost: float) -> float:
    return max(_LEAST_SECONDS_BETWEEN_COMMITS, _WORK_PER_COMMIT * cost)
