"""A result as CSV."""

import csv
import json
import re
from typing import TextIO

import numpy as np

from .._errors import InputError
from .._stepping.sample import Sample
from .attitudes import HOLDERS, Form, is_attitude
from .reader import Part, Reader
from .variables import Variable, variables

# Words that a spreadsheet or a data frame reads as a number, a truth, a gap or a date.
_NOT_READ_AS_TEXT = re.compile(
    r"nan|inf|infinity|true|false|na|null|none"
    r"|(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*[ -]?\d[\d -]*",
    re.IGNORECASE,
)


class Sheet:
    """One row for each time, and one column for each number, at full precision."""

    def __init__(self, reader: Reader, *, state: bool, units: bool, form: Form | None) -> None:
        self._parts = {name: _Columns(x, state, units, form) for name, x in reader.parts.items()}
        if form and not any(columns.forms for columns in self._parts.values()):
            raise InputError(f"{reader.path} holds no attitude, so leave --attitudes out.")
        # The entries of an array stay together, though a later phase has more of them.
        found: dict[str, dict[str, None]] = {}
        for columns in self._parts.values():
            for name, headings in columns.headings.items():
                found.setdefault(name, {}).update(dict.fromkeys(headings))
        self._places = [(name, heading) for name in found for heading in found[name]]
        self.headings = [heading for _, heading in self._places]
        if "" not in self._parts:
            self.headings.append("phase" if "phase" not in found else "phase.name")

    def write(self, stream: TextIO) -> None:
        """The end of a phase gives way to the next one's rows."""
        table, numbers = csv.writer(stream), {place: i for i, place in enumerate(self._places)}
        table.writerow(self.headings)
        last: dict[tuple[object, ...], np.ndarray] = {}
        for i, (phase, columns) in enumerate(self._parts.items(), 1):
            own = [
                numbers[name, x] for name, headings in columns.headings.items() for x in headings
            ]
            label = [text_cell(phase, r"[\w -]")] if phase else []
            for samples in columns.part.blocks(columns.part.count - (i < len(self._parts))):
                rows = np.full((len(samples.t), len(numbers)), np.nan)
                rows[:, own] = columns.of(samples, last)
                table.writerows(row + label for row in rows.tolist())


class _Columns:
    """Of a plain run or a phase. `forms` has the attitudes that are not written as matrices."""

    def __init__(self, part: Part, state: bool, units: bool, form: Form | None) -> None:
        self.part, self.forms = part, dict.fromkeys(_attitude_names(part), form) if form else {}
        every = variables(first := part.samples(0, 1), part.record.glossary)
        left_out = ["steps"] if state or not first.observables else ["steps", "q", "v", "p"]
        self._chosen = [v for v in every if v.path[0] not in left_out]
        if not any(v.name in self.forms for v in self._chosen):  # asked for, and only q has any
            self._chosen += [v for v in every if v.name in self.forms]
        self.headings = {
            v.name: form_headings(v, self.forms[v.name], units)
            if v.name in self.forms
            else _headings(v, units)
            for v in self._chosen
        }

    def of(self, samples: Sample, last: dict[tuple[object, ...], np.ndarray]) -> np.ndarray:
        """It keeps the `last` row of each attitude, from which a quaternion takes its sign."""
        columns = []
        for variable in self._chosen:
            name, values = variable.name, variable.of(samples)
            if name in self.forms:
                values = self.forms[name].columns(values, last.get(key := (name, *variable.shape)))
                last[key] = values[-1]
            columns.append(values.reshape(len(samples.t), -1))
        return np.hstack(columns)


def _attitude_names(part: Part) -> set[str]:
    """Of the variables that are attitudes or poses from the first row to the last."""
    found = [
        {
            v.name
            for v in variables(samples, part.record.glossary)
            if v.path[0] in HOLDERS and is_attitude(v.of(samples))
        }
        for samples in part.blocks()
    ]
    return set.intersection(*found)


def form_headings(variable: Variable, form: Form, units: bool) -> list[str]:
    parts = form.parts()
    if variable.shape[-1] == 4:
        parts += [(f"position[{i}]", "m") for i in range(3)]
    copies = _headings(variable._replace(shape=variable.shape[:-2]), units=False)
    return [f"{copy}.{part}" + f" ({unit})" * units for copy in copies for part, unit in parts]


def _headings(variable: Variable, units: bool) -> list[str]:
    """A name starts with a letter, a digit or _, so no spreadsheet takes it for a formula."""
    unit = f" ({variable.unit})" if units and variable.unit else ""
    indices = ("".join(f"[{i}]" for i in index) for index in np.ndindex(*variable.shape))
    return [one_cell(variable.name + index + unit) for index in indices]


def one_cell(text: str) -> str:
    """Where ; or a tab divides cells, what follows one would start a cell of its own."""
    return re.sub(r"[;\t\r\n]", " ", text)


def text_cell(value: object, letters: str = r"[\w-]") -> object:
    """All but numbers and plain words is JSON, in which no text looks like a number or formula."""
    if value is None or isinstance(value, int | float):
        return value
    is_word = isinstance(value, str) and re.fullmatch(rf"[^\W\d]{letters}*", value)
    if is_word and not _NOT_READ_AS_TEXT.fullmatch(str(value)):
        return value
    return json.dumps(value).replace(";", r"\u003b")
