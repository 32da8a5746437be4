"""Writes a sweep's file as its members end. docs/ensembles.md describes the format."""

import json
import time
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np

from .._files import Destination, PathLike
from .._results.drafts import Draft
from .._results.layout import versions
from .._results.netcdf import distinct_names, legal_name, let_grow, unit_attributes
from .._results.record import Plain
from .._results.stored import SWEEP_FORMAT
from .._results.trajectory import Trajectory, occurrences_of, samples_of
from .._results.variables import Variable, empty_places, places, variables
from .._results.writer import seconds_to_next_commit
from .._stepping.sample import Sample
from .reader import ERRORS, OUTCOMES, PHASED_SWEEP, PLAIN_SWEEP

TEXTS = ("status", "reason", "warning", "record")
_CHUNK_DOUBLES = 2**13


class Ended(NamedTuple):
    """A member that could not start has no run."""

    status: str
    reason: str
    warning: str = ""
    run: Trajectory | None = None
    report: Plain = None
    notice: str = ""  # of how it ran, for the user and not for the file


class _Array(NamedTuple):
    """One member's part of a variable."""

    name: str
    dimensions: tuple[str, ...]
    values: np.ndarray
    attributes: dict[str, str]


class SweepWriter:
    """`add` holds members back, and `commit` makes them safe on the disk."""

    def __init__(self, path: PathLike, *, overwrite: bool) -> None:
        advice = f" If its sweep is unfinished, go on with: lgvi resume {path}"
        self._destination = Destination(path, overwrite=overwrite, advice=advice)
        self.path = self._destination.path
        self._pending: dict[int, Ended] = {}
        self._due = 0.0

    def __enter__(self) -> "SweepWriter":
        return self

    def __exit__(self, *_: object) -> None:
        self._destination.close()

    def settle(self, seconds: float | None = None) -> None:
        """After the last commit, and before the file is read."""
        self._destination.settle(seconds)

    def create(
        self,
        scenario: str,
        members: list[dict[str, Plain]],
        units: dict[str, str],
        has_phases: bool = False,
    ) -> None:
        """`members` has the values that each is given, by path."""
        import h5netcdf

        with (
            Draft(self._destination, copy=False).published() as draft,
            h5netcdf.File(draft, "w") as file,
        ):
            version = PHASED_SWEEP if has_phases else PLAIN_SWEEP
            file.attrs.update(format=SWEEP_FORMAT, format_version=version, scenario=scenario)
            file.attrs["versions"] = versions()
            file.dimensions.update(member=len(members), sample=None)
            file.create_variable("member", ("member",), int, data=np.arange(len(members)))
            texts = {name: ["pending" * (name == "status")] * len(members) for name in TEXTS}
            for name, lines in (texts | {"given": list(map(json.dumps, members))}).items():
                _create_texts(file, name, lines)
            for path in members[0]:
                values = [member[path] for member in members]
                _create_given(file, legal_name(path), values, units[path])

    def add(self, ended: dict[int, Ended]) -> None:
        self._pending |= ended

    @property
    def commit_is_due(self) -> bool:
        return time.monotonic() >= self._due

    def commit(self) -> None:
        import h5netcdf
        import h5py

        if not self._pending:
            return
        began = time.monotonic()
        arrays = {number: list(_arrays(ended)) for number, ended in self._pending.items()}
        every_array = [array for member in arrays.values() for array in member]
        with Draft(self._destination, copy=True).published() as draft:
            let_grow(draft, {name for array in every_array for name in array.dimensions})
            copy_seconds = time.monotonic() - began
            with h5netcdf.File(draft, "r+") as file:
                _make_room(file, every_array)
            draft.check()
            with h5py.File(draft, "r+") as file:  # which is many times quicker for small writes
                for number, ended in self._pending.items():
                    for array in arrays[number]:
                        file[array.name][number, *map(slice, array.values.shape)] = array.values
                    for name, text in zip(TEXTS, (*ended[:3], _record(ended.run)), strict=True):
                        file[name][number] = text
        self._pending, self._due = {}, time.monotonic() + seconds_to_next_commit(copy_seconds)


def _create_texts(file: Any, name: str, lines: list[str]) -> None:
    import h5py

    file.create_variable(name, ("member",), h5py.string_dtype(), data=np.array(lines, object))


def _create_given(file: Any, path: str, values: list[Plain], unit: str) -> None:
    try:
        numbers = np.array(values)
    except ValueError:  # of differing shapes
        numbers = np.array(None)
    if numbers.dtype.kind not in "biuf":
        return _create_texts(
            file, path, [x if isinstance(x, str) else json.dumps(x) for x in values]
        )
    axes = {f"{path}@{axis}": length for axis, length in enumerate(numbers.shape[1:])}
    file.dimensions.update(axes)
    stored = file.create_variable(path, ("member", *axes), float, data=numbers.astype(float))
    stored.attrs.update(unit_attributes(unit))


def _variables(run: Trajectory) -> list[Variable]:
    """The states of a run in phases are among those of each phase."""
    taken = ("member", "sample", "given", *TEXTS, *ERRORS)
    every = variables(samples_of(run), run._record.glossary, taken)
    return [x for x in every if not run.phases or x.path[0] not in ("q", "v", "p")]


def _prefixes(kind: str, names: Iterable[str]) -> list[str]:
    return distinct_names([f"{kind}.{name}"[:50] for name in names])


def _arrays(ended: Ended) -> Iterator[_Array]:
    if (run := ended.run) is None:
        return
    samples = samples_of(run)
    for variable in _variables(run):
        name, values, axes = variable.name, variable.of(samples), variable.dimensions[1:]
        if not values.size:
            continue
        yield _Array(name, ("sample", *axes), values, variable.attributes)
        if name == "t":
            yield _Array("final.t", (), values[-1], variable.attributes)
        for outcome in OUTCOMES if variable.path[0] == "observables" else ():
            if (value := ended.report[outcome].get(variable.path[1])) is not None:
                yield _Array(f"{outcome}.{name}", axes, np.asarray(value), variable.attributes)
    for prefix, event in zip(_prefixes("events", run.events), run.events.values(), strict=True):
        yield _Array(f"count.{prefix}", (), np.asarray(float(len(event.t))), {"units": "1"})
        first = event.t[0] if len(event.t) else np.nan
        yield _Array(f"first.{prefix}", (), np.asarray(first), {"units": "s"})
    yield from _of_events(run, "")
    for name, unit in ERRORS.items():
        if name == "max_constraint_error" and not samples.violations:
            continue
        yield _Array(name, (), np.asarray(ended.report[name]), {"units": unit})
    if run.phases:
        yield _Array("count.phases", (), np.asarray(float(len(run.phases))), {"units": "1"})
    phases = _prefixes("phases", run.phases), run.phases.values(), ended.report.get("phases", ())
    for prefix, phase, ending in zip(*phases, strict=True):
        yield from _table(f"{prefix}.samples", phase, samples_of(phase))
        yield from _of_events(phase, f"{prefix}.")
        last: dict[tuple[str, ...], np.ndarray] = {("t",): ending["t"]}
        last |= {("observables", name): x for name, x in ending["final"].items()}
        for x in (x for x in _variables(phase) if not x.shape and tuple(x.path) in last):
            name = legal_name(f"final.{prefix}.{x.name}")
            yield _Array(name, (), np.asarray(last[*x.path]), x.attributes)


def _of_events(run: Trajectory, within: str) -> Iterator[_Array]:
    events = occurrences_of(run)
    for prefix, event in zip(_prefixes("events", events), events.values(), strict=True):
        yield from _table(within + prefix, run, event)


def _table(prefix: str, run: Trajectory, samples: Sample) -> Iterator[_Array]:
    """An event may have been in only some of the phases, and so lack a variable."""
    present = {tuple(path) for path, values in places(samples) if values.size}
    for variable in (x for x in _variables(run) if tuple(x.path) in present):
        name, axes = legal_name(f"{prefix}.{variable.name}"), variable.dimensions[1:]
        yield _Array(name, (f"{prefix}@", *axes), variable.of(samples), variable.attributes)


def _make_room(file: Any, arrays: list[_Array]) -> None:
    """Members may differ in length, and in shape if a mesh is swept. NaN fills what one lacks."""
    lengths: dict[str, int] = {}
    for array in arrays:
        for dimension, length in zip(array.dimensions, array.values.shape, strict=True):
            lengths[dimension] = max(length, lengths.get(dimension, 0))
    file.dimensions.update({name: None for name in lengths if name not in file.dimensions})
    for name, length in lengths.items():
        if length > file.dimensions[name].size:
            file.resize_dimension(name, length)
    for array in {array.name: array for array in arrays}.values():
        if array.name not in file.variables:
            dimensions, shape = ("member", *array.dimensions), array.values.shape
            members = min(file.dimensions["member"].size, max(1, 512 // array.values.size))
            rows = [max(16, min(n, _CHUNK_DOUBLES * n // array.values.size)) for n in shape[:1]]
            stored = file.create_variable(
                array.name, dimensions, float, fillvalue=np.nan, chunks=(members, *rows, *shape[1:])
            )
            stored.attrs.update(array.attributes)


def _record(run: Trajectory | None) -> str:
    """All else that it takes to give the member back as a trajectory."""
    if run is None:
        return ""
    if not run.phases:
        return json.dumps(_described(run))
    phases = {
        name: _described(phase)
        | {"prefix": prefix, "ending": [phase.status, phase.reason, "\n".join(phase.warnings)]}
        for prefix, (name, phase) in zip(
            _prefixes("phases", run.phases), run.phases.items(), strict=True
        )
    }
    return json.dumps({"phases": phases})


def _described(run: Trajectory) -> dict[str, Plain]:
    record, events = (
        run._record,
        zip(_prefixes("events", run.events), run.events.items(), strict=True),
    )
    return {
        "samples": len(run.t),
        "variables": [variable[:3] for variable in _variables(run)],
        "events": {name: [prefix, len(event.t)] for prefix, (name, event) in events},
        "empty": empty_places(samples_of(run)),
        **{name: getattr(record, name) for name in ("problem", "glossary", "engine")},
        "checkpoint": {name: values.tolist() for name, values in record.checkpoint.items()},
    }
