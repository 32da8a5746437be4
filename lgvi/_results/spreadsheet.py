"""A result as CSV."""

import csv
import re
from collections.abc import Iterable
from typing import Any, TextIO

import numpy as np

from .record import Sample
from .variables import Variable, variables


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
    # Where ; or a tab divides cells, what follows one would start a cell of its own.
    return [re.sub(r"[;\t\r\n]", " ", variable.name + index + unit) for index in indices]
