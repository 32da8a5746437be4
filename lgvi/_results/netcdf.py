"""Meets the requirements that NetCDF's library and tools add to those of HDF5.

They concern the names of variables, the attribute `units`, and unlimited dimensions.
"""

import datetime
import hashlib
import math
import re
import unicodedata
from collections.abc import Sequence
from typing import TYPE_CHECKING

from .staging import StagingFile

if TYPE_CHECKING:
    import h5py
    from h5netcdf import Group

FULL_UNIT = "units_in_full"
_MAX_NAME_BYTES = 240  # of 256: a sweep adds "maximum.", and a dimension adds "@0"
_CALENDAR_TIME = re.compile(
    r"(?:days|hours|minutes|(?:milli|micro)?seconds) since (\d{4})-(\d\d?)-(\d\d?)"
    r"(?:[ T](?:[01]?\d|2[0-3]):[0-5]?\d(?::[0-5]?\d(?:\.\d+)?)?)?(?: ?(?:Z|UTC|[+-]\d\d:\d\d))?"
)
CHUNK_VALUES = 2**13  # the most doubles in one HDF5 chunk, unless one row has more


def legal_name(name: str) -> str:
    """Return a name that NetCDF accepts.

    Forbidden characters become underscores. A name that is too long is cut, and ends in a hash.
    """
    name = re.sub(r"[/@\x00-\x1f\x7f]|\s$", "_", unicodedata.normalize("NFC", name))
    if len(encoded := name.encode()) <= _MAX_NAME_BYTES:
        return name
    digest = f"~{hashlib.sha256(encoded).hexdigest()[:8]}"
    return encoded[: _MAX_NAME_BYTES - len(digest)].decode(errors="ignore") + digest


def distinct_names(names: list[str], *, is_growing: bool = False) -> list[str]:
    """Return a distinct, legal name for each of these, which starts with a letter, digit or _.

    One that needs no change keeps its name. But if the list `is_growing`, no name may depend on a
    later one, so the first has the choice.
    """
    wanted = [legal_name(name if re.match(r"\w", name) else f"_{name}") for name in names]
    return made_distinct(wanted, [is_growing or a == b for a, b in zip(names, wanted, strict=True)])


def made_distinct(names: Sequence[str], is_exact: Sequence[bool]) -> list[str]:
    """Append underscores to the names that clash. One that `is_exact` has the first choice."""
    found, used = list(names), set[str]()
    for i in sorted(range(len(names)), key=lambda i: not is_exact[i]):
        while found[i] in used:
            found[i] += "_"
        used.add(found[i])
    return found


def strip_epoch(unit: str) -> str:
    """Strip the epoch from a unit of time, so that "seconds since launch" gives "seconds"."""
    return re.split(r"\bsince\b", unit)[0].strip()


def unit_attributes(unit: str) -> dict[str, str]:
    """Return the attributes that record a unit.

    `units` must be a single unit, and xarray decodes any that contains "since" as a calendar time.
    Where the text has to be changed for either reason, `units_in_full` keeps the original.
    """
    readable = unit if _is_calendar_time(unit) else strip_epoch(unit)
    if "," in unit or ("since" in readable and not _is_calendar_time(unit)):
        readable = ""
    attributes = {"units": readable, FULL_UNIT: unit * (unit != readable)}
    return {key: text for key, text in attributes.items() if text}


def _is_calendar_time(unit: str) -> bool:
    """Return whether the unit is a valid CF time, such as "days since 2030-01-01"."""
    match = _CALENDAR_TIME.fullmatch(unit)
    try:
        return bool(match and datetime.date(*map(int, match.groups())))
    except ValueError:
        return False


def ensure_unlimited(draft: StagingFile, resizable: set[str]) -> None:
    """Rewrite the file if a tool such as `nccopy -u` has fixed a dimension that must grow.

    In `resizable`, a bare name stands for that dimension in every group, and "a/b" stands for the
    dimension b in every group named a.
    """
    import h5netcdf
    import h5py

    with h5netcdf.File(draft, "r") as file:
        if _are_unlimited(file, resizable):
            return
    draft.truncate(0)
    with (
        draft.source.open("rb") as source,
        h5py.File(source) as arrays,
        h5netcdf.File(source, "r") as old,
        draft.open_netcdf("w") as new,
    ):
        _copy_group(old, arrays, new, resizable)


def _select_dimensions(group: "Group", names: set[str]) -> set[str]:
    """Return the dimensions of the group that these names select."""
    group_name = group.name.rpartition("/")[2]
    return {k for k in group.dimensions if k in names or f"{group_name}/{k}" in names}


def _are_unlimited(group: "Group", names: set[str]) -> bool:
    """Return whether these dimensions are unlimited, in the group and in all below it."""
    here = all(group.dimensions[name].isunlimited() for name in _select_dimensions(group, names))
    return here and all(_are_unlimited(child, names) for child in group.groups.values())


def _copy_group(old: "Group", arrays: "h5py.Group", new: "Group", resizable: set[str]) -> None:
    """Copy a group recursively, and make the resizable dimensions unlimited.

    The values are read from `arrays`, which is the group `old` opened with h5py, because h5netcdf
    can mistake a scalar named t for a coordinate.
    """
    new.attrs.update(old.attrs)
    unlimited = _select_dimensions(old, resizable)
    for name, dimension in old.dimensions.items():
        new.dimensions[name] = None if name in unlimited else dimension.size
        if name in unlimited:
            new.resize_dimension(name, dimension.size)
    for name, variable in old.variables.items():
        values, attributes = arrays[name], dict(variable.attrs)
        dimensions, row = variable.dimensions[: values.ndim], [max(1, n) for n in values.shape[1:]]
        rows = max(1, CHUNK_VALUES // math.prod(row))
        if dimensions and dimensions[0] not in unlimited:
            rows = max(1, min(rows, len(values)))
        fill = attributes.pop("_FillValue", None)
        chunks = (rows, *row) if dimensions else None
        stored = new.create_variable(name, dimensions, values.dtype, fillvalue=fill, chunks=chunks)
        stored.attrs.update(attributes)
        if not dimensions:
            stored[()] = values[()]
        for first in range(0, len(values) if dimensions else 0, rows):
            block = values[first : first + rows]
            stored[first : first + len(block), *map(slice, block.shape[1:])] = block
    for name, group in old.groups.items():
        _copy_group(group, arrays[name], new.create_group(name), resizable)
