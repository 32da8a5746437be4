"""Writes a sweep's file as its members end. docs/ensembles.md describes the format."""

import json
import time
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np

from .._files import Destination, PathLike
from .._results.drafts import Draft
from .._results.netcdf import distinct_names, legal_name, let_grow, unit_attributes
from .._results.record import Plain
from .._results.stored import SWEEP_FORMAT
from .._results.trajectory import Trajectory, occurrences_of, samples_of
from .._results.variables import Variable, empty_places, variables
from .._results.writer import seconds_to_next_commit, versions
from .reader import ERRORS, OUTCOMES, SWEEP_VERSION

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

    def create(self, scenario: str, members: list[dict[str, Plain]], units: dict[str, str]) -> None:
        """`members` has the values that each is given, by path."""
        import h5netcdf

        with (
            Draft(self._destination, copy=False).published() as draft,
            h5netcdf.File(draft, "w") as file,
        ):
            file.attrs.update(format=SWEEP_FORMAT, format_version=SWEEP_VERSION, scenario=scenario)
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
    taken = ("member", "sample", "given", *TEXTS, *ERRORS)
    return variables(samples_of(run), run._record.glossary, taken)


def _prefixes(events: Iterable[str]) -> list[str]:
    return distinct_names([f"events.{name}"[:50] for name in events])


def _arrays(ended: Ended) -> Iterator[_Array]:
    if ended.run is None:
        return
    samples = samples_of(ended.run)
    for variable in _variables(ended.run):
        name, values, axes = variable.name, variable.of(samples), variable.dimensions[1:]
        if not values.size:
            continue
        yield _Array(name, ("sample", *axes), values, variable.attributes)
        if name == "t":
            yield _Array("final.t", (), values[-1], variable.attributes)
        for outcome in OUTCOMES if variable.path[0] == "observables" else ():
            if (value := ended.report[outcome].get(variable.path[1])) is not None:
                yield _Array(f"{outcome}.{name}", axes, np.asarray(value), variable.attributes)
    events = occurrences_of(ended.run)
    for prefix, event in zip(_prefixes(events), events.values(), strict=True):
        yield _Array(f"count.{prefix}", (), np.asarray(float(len(event.t))), {"units": "1"})
        first = event.t[0] if len(event.t) else np.nan
        yield _Array(f"first.{prefix}", (), np.asarray(first), {"units": "s"})
        for variable in _variables(ended.run):
            if (values := variable.of(event)).size:
                name, axes = legal_name(f"{prefix}.{variable.name}"), variable.dimensions[1:]
                yield _Array(name, (f"{prefix}@", *axes), values, variable.attributes)
    for name, unit in ERRORS.items():
        if name == "max_constraint_error" and not samples.violations:
            continue
        yield _Array(name, (), np.asarray(ended.report[name]), {"units": unit})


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
    record = run._record
    return json.dumps(
        {
            "samples": len(run.t),
            "variables": [variable[:3] for variable in _variables(run)],
            "events": {
                name: [prefix, len(event.t)]
                for prefix, (name, event) in zip(
                    _prefixes(run.events), run.events.items(), strict=True
                )
            },
            "empty": empty_places(samples_of(run)),
            **{name: getattr(record, name) for name in ("problem", "glossary", "engine")},
            "checkpoint": {name: values.tolist() for name, values in record.checkpoint.items()},
        }
    )
