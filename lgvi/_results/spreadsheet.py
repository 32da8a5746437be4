"""A result as CSV."""

import csv
import json
import re
from collections.abc import Iterable
from typing import Any, TextIO

import numpy as np

from .._errors import InputError
from .attitudes import HOLDERS, Form, is_attitude
from .reader import Reader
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
    stream: TextIO,
    blocks: Iterable[Sample],
    glossary: dict[str, Any],
    *,
    state: bool,
    units: bool,
    forms: dict[str, Form] | None = None,
) -> None:
    """One row for each time, and one column for each number, at full precision.

    `forms` has the attitudes and poses that are not to be written as matrices, by name.
    """
    table, chosen, forms = csv.writer(stream), None, forms or {}
    last: dict[str, np.ndarray] = {}  # the row before, from which a quaternion takes its sign

    def headings(variable: Variable) -> list[str]:
        if variable.name not in forms:
            return _headings(variable, units)
        return _form_headings(variable, forms[variable.name], units)

    def columns(variable: Variable, samples: Sample) -> np.ndarray:
        name, values = variable.name, variable.of(samples)
        if name in forms:
            values = forms[name].columns(values, last.get(name))
            last[name] = values[-1]
        return values.reshape(len(samples.t), -1)

    for samples in blocks:
        if chosen is None:
            every = variables(samples, glossary)
            left_out = ["steps"] if state or not samples.observables else ["steps", "q", "v", "p"]
            chosen = [v for v in every if v.path[0] not in left_out]
            if not any(v.name in forms for v in chosen):  # they are asked for, and only q has any
                chosen += [v for v in every if v.name in forms]
            table.writerow(heading for variable in chosen for heading in headings(variable))
        table.writerows(np.hstack([columns(variable, samples) for variable in chosen]).tolist())


def attitude_names(reader: Reader) -> set[str]:
    """Of the variables that are attitudes or poses from the first row to the last."""
    names = None
    for samples in reader.blocks():
        every = variables(samples, reader.record.glossary)
        found = {v.name for v in every if v.path[0] in HOLDERS and is_attitude(v.of(samples))}
        names = found if names is None else names & found
    if not names:
        raise InputError(f"{reader.path} holds no attitude, so leave --attitudes out.")
    return names


def _form_headings(variable: Variable, form: Form, units: bool) -> list[str]:
    parts = form.parts()
    if variable.shape[-1] == 4:
        parts += [(f"position[{i}]", "m") for i in range(3)]
    copies = _headings(variable._replace(shape=variable.shape[:-2]), units=False)
    return [f"{copy}.{part}" + f" ({unit})" * units for copy in copies for part, unit in parts]


def _headings(variable: Variable, units: bool) -> list[str]:
    """A name starts with a letter, a digit or _, so no spreadsheet takes it for a formula."""
    unit = f" ({variable.unit})" if units and variable.unit else ""
    indices = ("".join(f"[{i}]" for i in index) for index in np.ndindex(*variable.shape))
    return [_one_cell(variable.name + index + unit) for index in indices]


def _one_cell(text: str) -> str:
    """Where ; or a tab divides cells, what follows one would start a cell of its own."""
    return re.sub(r"[;\t\r\n]", " ", text)


def member_rows(sweep: SweepReader, *, units: bool, form: Form | None = None) -> list[list[Any]]:
    """The headings, then for each member what it was given and how it came out."""
    given, outcomes = sweep.given(), sweep.outcomes()

    def heading(name: str) -> str:
        unit = sweep.unit(name.partition("[")[0]) if units else ""
        return _one_cell(f"{name} ({unit})" if unit else name)

    rows: list[list[Any]] = [["member", "status", *map(heading, [*given[0], *outcomes])]]
    for number, status in enumerate(sweep.texts("status")):
        texts = map(_cell, [status, *given[number].values()])
        rows.append([number, *texts, *(float(values[number]) for values in outcomes.values())])
    if form:
        for row, more in zip(rows, _final_attitudes(sweep, form, units), strict=True):
            row += more
    return rows


def _final_attitudes(sweep: SweepReader, form: Form, units: bool) -> list[list[Any]]:
    """The headings, then a row for each member."""
    found: list[dict[str, float]] = [{} for _ in range(sweep.count)]
    for number in (i for i, record in enumerate(sweep.texts("record")) if record):
        samples, record = sweep.member(number)
        every = variables(samples, record.glossary)
        held = [v for v in every if v.path[0] in HOLDERS and is_attitude(v.of(samples))]
        for variable in [v for v in held if v.path[0] == "observables"] or held:
            headings = _form_headings(variable._replace(name=f"final.{variable.name}"), form, units)
            values = form.columns(variable.of(samples)[-1:]).ravel().tolist()
            found[number].update(zip(headings, values, strict=True))
    headings = list(dict.fromkeys(heading for member in found for heading in member))
    if not headings:
        raise InputError(f"{sweep.path} holds no attitude, so leave --attitudes out.")
    return [headings, *([member.get(x, np.nan) for x in headings] for member in found)]


def _cell(value: object) -> object:
    """All but numbers and plain words is JSON, in which no text looks like a number or formula."""
    if value is None or isinstance(value, int | float):
        return value
    if isinstance(value, str) and _WORD.fullmatch(value) and not _NOT_READ_AS_TEXT.fullmatch(value):
        return value
    return json.dumps(value).replace(";", r"\u003b")
