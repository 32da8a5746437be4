"""Exports a run as CSV, in a form that spreadsheets and data frames read back unchanged."""

import csv
import json
import re
from typing import TextIO

import numpy as np

from .._errors import InputError
from .._stepping.sample import Sample
from .attitudes import AttitudeFormat, attitude_variables
from .netcdf import made_distinct
from .reader import PhaseReader, RunReader
from .variables import STATE_PARTS, Variable, variables

# Words that a spreadsheet or a data frame reads as a number, a boolean, a missing value or a date
_NOT_READ_AS_TEXT = re.compile(
    r"nan|inf|infinity|true|false|na|null|none"
    r"|(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*[ -]?\d[\d -]*",
    re.IGNORECASE,
)


class CsvTable:
    """A run as a CSV table, with a row for each time and a column for each number.

    Numbers are written at full precision. A column that a phase lacks holds NaN there.
    """

    def __init__(
        self, reader: RunReader, *, state: bool, units: bool, form: AttitudeFormat | None
    ) -> None:
        self._phases = {name: _Columns(x, state, units, form) for name, x in reader.phases.items()}
        if form and not any(columns.forms for columns in self._phases.values()):
            raise InputError(f"{reader.path} holds no attitude, so leave --attitudes out.")
        # The entries of an array stay together, even if a later phase has more of them.
        by_variable: dict[str, dict[str, None]] = {}
        for columns in self._phases.values():
            for name, headings in columns.headings.items():
                by_variable.setdefault(name, {}).update(dict.fromkeys(headings))
        self._columns = [(name, heading) for name in by_variable for heading in by_variable[name]]
        is_exact = [f"{heading} (".startswith(f"{name} (") for name, heading in self._columns]
        self.headings = made_distinct([heading for _, heading in self._columns], is_exact)
        if "" not in self._phases:
            self.headings.append("phase" if "phase" not in by_variable else "phase.name")

    def write(self, stream: TextIO) -> None:
        """Write the table. A phase's last row is left out, as the next starts at that time."""
        writer, index = csv.writer(stream), {column: i for i, column in enumerate(self._columns)}
        writer.writerow(self.headings)
        last: dict[tuple[object, ...], np.ndarray] = {}
        for i, (phase, columns) in enumerate(self._phases.items(), 1):
            indices = [index[name, x] for name in columns.headings for x in columns.headings[name]]
            label = [encode_cell(phase, r"[\w -]")] if phase else []
            for samples in columns.reader.blocks(columns.reader.count - (i < len(self._phases))):
                rows = np.full((len(samples.t), len(index)), np.nan)
                rows[:, indices] = columns.rows(samples, last)
                writer.writerows(row + label for row in rows.tolist())


class _Columns:
    """The CSV columns of one phase, or of a run without phases.

    Attributes:
        forms: The format of each attitude that is not written as a matrix, by variable name.
        headings: The headings of each variable's columns, by variable name.
    """

    def __init__(
        self, reader: PhaseReader, state: bool, units: bool, form: AttitudeFormat | None
    ) -> None:
        self.reader = reader
        self.forms = forms = dict.fromkeys(_attitude_names(reader), form) if form else {}
        candidates = variables(first := reader.samples(0, 1), reader.record.glossary)
        omitted = ["steps"] if state or not first.observables else ["steps", *STATE_PARTS]
        self._variables = [v for v in candidates if v.path[0] not in omitted]
        if not any(v.name in forms for v in self._variables):  # any attitudes are in q alone
            self._variables += [v for v in candidates if v.name in forms]
        self.headings = {v.name: headings_of(v, forms.get(v.name), units) for v in self._variables}

    def rows(self, samples: Sample, last: dict[tuple[object, ...], np.ndarray]) -> np.ndarray:
        """Return the samples as a matrix, with a column for each heading.

        `last` holds the last row of each attitude, and is updated. It keeps the signs of
        quaternions continuous from block to block.
        """
        columns = []
        for variable in self._variables:
            name, values = variable.name, variable.values_in(samples)
            if name in self.forms:
                values = self.forms[name].columns(values, last.get(key := (name, *variable.shape)))
                last[key] = values[-1]
            columns.append(values.reshape(len(samples.t), -1))
        return np.hstack(columns)


def _attitude_names(reader: PhaseReader) -> set[str]:
    """Return the names of the variables that are attitudes or poses in every row."""
    by_block = (attitude_variables(samples, reader.record.glossary) for samples in reader.blocks())
    return set.intersection(*({v.name for v in attitudes} for attitudes in by_block))


def headings_of(variable: Variable, form: AttitudeFormat | None, units: bool) -> list[str]:
    """Return the column heading of each entry of a variable, or of an attitude in this format.

    A name starts with a letter, a digit or _, so no spreadsheet takes it for a formula.
    """
    shape, components = variable.shape, [("", variable.unit)]
    if form:
        shape, components = shape[:-2], [(f".{name}", unit) for name, unit in form.components()]
        if variable.shape[-1] == 4:
            components += [(f".position[{i}]", "m") for i in range(3)]
    indices = ("".join(f"[{i}]" for i in index) for index in np.ndindex(*shape))
    names = [variable.name + index for index in indices]
    return [format_heading(name + x, unit * units) for name in names for x, unit in components]


def format_heading(name: str, unit: str) -> str:
    """Return a heading with any unit, and with spaces for the characters that may end a cell."""
    return re.sub(r"[;\t\r\n]", " ", f"{name} ({unit})" if unit else name)


def encode_cell(value: object, letters: str = r"[\w-]") -> object:
    """Encode a value for a CSV cell, so that no text is read as a number or a formula.

    Numbers and plain words stay as they are, and everything else becomes JSON. `letters` is the
    pattern of the characters that a plain word may have after its first.
    """
    if value is None or isinstance(value, int | float):
        return value
    is_word = isinstance(value, str) and re.fullmatch(rf"[^\W\d]{letters}*", value)
    if is_word and not _NOT_READ_AS_TEXT.fullmatch(str(value)):
        return value
    return json.dumps(value).replace(";", r"\u003b")
