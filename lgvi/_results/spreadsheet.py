"""A result as CSV."""

import csv
import json
import re
from collections.abc import Iterable
from typing import Any, TextIO

import numpy as np

from .record import Sample
from .sweep_reader import SweepReader
from .variables import Variable, variables

_WORD = re.compile(r"[^\W\d][\w-]*")
# Words that a spreadsheet or a data frame reads as a number, a truth, a gap or a date.
_NOT_READ_AS_TEXT = re.compile(
    r"nan|inf|infinity|true|false|na|null|none"
    r"|(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*-?\d[\d-]*",
    re.IGNORECASE,
)


def write_csv(
    stream: TextIO, blocks: Iterable[Sample], glossary: dict[str, Any], *, state: bool, units: bool
) -> None:
    """One row for each time, and one column for each number, at full precision."""
    table, chosen = csv.writer(stream), None
    for samples in blocks:
        if chosen is None:
            left_out = ["steps"] if state or not samples.observables else ["steps", "q", "v", "p"]
            chosen = [v for v in variables(samples, glossary) if v.path[0] not in left_out]
            table.writerow(heading for variable in chosen for heading in _headings(variable, units))
        columns = [variable.of(samples).reshape(len(samples.t), -1) for variable in chosen]
        table.writerows(np.hstack(columns).tolist())


def _headings(variable: Variable, units: bool) -> list[str]:
    """A name starts with a letter, a digit or _, so no spreadsheet takes it for a formula."""
    unit = f" ({variable.unit})" if units and variable.unit else ""
    indices = ("".join(f"[{i}]" for i in index) for index in np.ndindex(*variable.shape))
    return [_one_cell(variable.name + index + unit) for index in indices]


def _one_cell(text: str) -> str:
    """Where ; or a tab divides cells, what follows one would start a cell of its own."""
    return re.sub(r"[;\t\r\n]", " ", text)


def member_rows(sweep: SweepReader, *, units: bool) -> list[list[Any]]:
    """The headings, then for each member what it was given and how it came out."""
    given, outcomes = sweep.given(), sweep.outcomes()

    def heading(name: str) -> str:
        unit = sweep.unit(name.partition("[")[0]) if units else ""
        return _one_cell(f"{name} ({unit})" if unit else name)

    rows: list[list[Any]] = [["member", "status", *map(heading, [*given[0], *outcomes])]]
    for number, status in enumerate(sweep.texts("status")):
        texts = map(_cell, [status, *given[number].values()])
        rows.append([number, *texts, *(float(values[number]) for values in outcomes.values())])
    return rows


def _cell(value: object) -> object:
    """All but numbers and plain words is JSON, in which no text looks like a number or formula."""
    if value is None or isinstance(value, int | float):
        return value
    if isinstance(value, str) and _WORD.fullmatch(value) and not _NOT_READ_AS_TEXT.fullmatch(value):
        return value
    return json.dumps(value).replace(";", r"\u003b")
