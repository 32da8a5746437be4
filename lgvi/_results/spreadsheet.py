"""A result as CSV."""

import csv
import re
from collections.abc import Iterable
from typing import TextIO

import numpy as np

from .._engines.sample import Sample
from .._errors import InputError
from .._results.record import Glossary
from .attitudes import HOLDERS, Form, is_attitude
from .reader import Reader
from .variables import Variable, variables


def write_csv(
    stream: TextIO,
    blocks: Iterable[Sample],
    glossary: Glossary,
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
        return form_headings(variable, forms[variable.name], units)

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
