"""Where a run's arrays and texts go in a file. docs/results.md describes the format."""

import functools
import json
import math
from importlib import metadata
from typing import TYPE_CHECKING

import numpy as np

from .._stepping.sample import Sample
from .netcdf import distinct_names
from .record import Record, whole_record
from .variables import PHASE, Variable, variables

if TYPE_CHECKING:
    from h5netcdf import File, Group

# A run with no phases is written in the first, which every release reads.
PLAIN_VERSION, PHASED_VERSION = 1, 2
# The entries of a checkpoint whose size another release, engine or way of stepping may change
GROWING = ("kept", "v", "reading", "memory", "jumped", "save_at", "breakpoints", "final")
_CHUNK_BYTES = 2**16


def _expected_samples(record: Record) -> float:
    """No more than that, as `nccopy -u` fails on a chunk that is longer than its variable."""
    saved = record.checkpoint
    if not saved:  # xarray leaves it out of a copy
        return 0.0
    is_open = saved["duration"] == math.inf
    if is_open or not saved["save_every"] or saved.get("stepping") or saved.get("tolerance"):
        return float(np.size(saved.get("save_at", [])) or saved.get("taken", 0))
    return float(1 + saved["duration"] / abs(saved["step"]) / saved["save_every"])


def _chunk_rows(size: int, expected: float) -> int:
    return max(1, min(_CHUNK_BYTES // (8 * size), max(32, int(expected))))


def create_run(
    run: "Group", found: list[Variable], record: Record, empty: list[list[str]], events: list[str]
) -> None:
    run.attrs["variables"] = json.dumps([variable[:3] for variable in found])
    run.attrs["empty"] = json.dumps(empty)
    run.attrs["glossary"] = json.dumps(record.glossary)
    run.attrs["problem"] = json.dumps(record.problem)
    _create_table(run, found, _expected_samples(record))
    run.create_group("checkpoint")
    if events:
        groups = dict(zip(events, (f"events/{x}" for x in distinct_names(events)), strict=True))
        run.attrs["events"] = json.dumps(groups)
        for group in groups.values():
            _create_table(run.create_group(group), found, 0.0)


def _create_table(group: "Group", found: list[Variable], expected: float) -> None:
    group.dimensions["t"] = None
    for variable in found:
        if size := math.prod(variable.shape):  # to NetCDF, a dimension of 0 is an unlimited one
            for name, length in zip(variable.dimensions[1:], variable.shape, strict=True):
                group.dimensions[name] = length
            chunks = _chunk_rows(size, expected), *variable.shape
            stored = group.create_variable(variable.name, variable.dimensions, float, chunks=chunks)
            stored.attrs.update(variable.attributes)


def put_rows(group: "Group", found: list[Variable], samples: Sample, first: int) -> None:
    """They end the table."""
    group.resize_dimension("t", first + len(samples.t))
    for variable in found if len(samples.t) else ():
        if math.prod(variable.shape):
            group.variables[variable.name][first:] = variable.of(samples)


@functools.cache
def versions() -> str:
    return json.dumps({x: metadata.version(x) for x in ("lgvi", "jax", "numpy", "llvmlite")})


def _put_texts(group: "Group", record: Record) -> None:
    texts = {key: getattr(record, key) for key in ("scenario", "status", "reason", "engine")}
    texts |= {"warnings": "\n".join(record.warnings), "versions": versions()}
    for key, text in texts.items():
        if text and group.attrs.get(key) != text:
            group.attrs[key] = text
        elif not text and key in group.attrs:
            del group.attrs[key]


def put_record(run: "Group", record: Record) -> None:
    _put_texts(run, record)
    group = run["checkpoint"]
    for name, values in record.checkpoint.items():
        dimensions, grows = (f"{name}@0",) * values.ndim, name in GROWING
        if name not in group.variables and values.size:
            group.dimensions.update(dict.fromkeys(dimensions, None if grows else values.size))
            chunks = (min(values.size, _CHUNK_BYTES // 8),) if grows else None
            group.create_variable(name, dimensions, float, chunks=chunks)
        if grows and name in group.variables:
            group.resize_dimension(*dimensions, values.size)
        if values.size:
            group.variables[name][...] = values


def group_for(file: "File", phase: str) -> "Group":
    """The one that holds this phase, or a plain run. It is made if it is not there."""
    if "format" not in file.attrs:
        file.attrs.update(format="lgvi", format_version=PHASED_VERSION if phase else PLAIN_VERSION)
    if not phase:
        return file
    groups = json.loads(file.attrs.get("phases", "{}"))
    if phase not in groups:
        groups[phase] = f"phases/{distinct_names([*groups, phase])[-1]}"
        file.attrs["phases"] = json.dumps(groups)
        file.create_group(groups[phase])
    return file[groups[phase]]


def put_overview(file: "File", samples: Sample, first: int, record: Record) -> None:
    """The single numbers of all phases as one table, for other tools. These are the last's rows."""
    groups = {name: file[path] for name, path in json.loads(file.attrs["phases"]).items()}
    *earlier, _ = groups
    first += sum(groups[phase].dimensions["t"].size - 1 for phase in earlier)
    columns = {"phase": (np.full(len(samples.t), float(len(earlier))), {"long_name": PHASE})}
    for variable in variables(samples, record.glossary, ("phase", "phases")):
        if not variable.shape and variable.path[0] not in ("q", "v", "p"):
            columns[variable.name] = variable.of(samples), variable.attributes
    if "t" not in file.dimensions:
        file.dimensions["t"] = None
    file.resize_dimension("t", first + len(samples.t))
    rows = _chunk_rows(1, _expected_samples(record))
    for key, (_, attributes) in columns.items():
        if key not in file.variables:
            stored = file.create_variable(key, ("t",), float, fillvalue=np.nan, chunks=(rows,))
            stored.attrs.update(attributes)
    for key, stored in file.variables.items() if len(samples.t) else ():
        stored[first:] = columns[key][0] if key in columns else np.full(len(samples.t), np.nan)
    said = {phase: group.attrs.get("warnings", "") for phase, group in groups.items()}
    parts = {phase: record._replace(warnings=tuple(x.splitlines())) for phase, x in said.items()}
    _put_texts(file, whole_record(parts))
