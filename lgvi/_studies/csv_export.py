"""Exports a sweep as CSV, with a row for each member."""

import numpy as np

from .._errors import InputError
from .._results.attitudes import AttitudeFormat, attitude_variables
from .._results.csv_export import encode_cell, format_heading, headings_of
from .._results.metadata import JSONValue
from .._results.trajectory import samples_of
from .reader import SweepReader

Row = list[JSONValue]


def member_rows(sweep: SweepReader, units: bool, form: AttitudeFormat | None = None) -> list[Row]:
    """Return a row of headings, then a row for each member with its status, inputs and outcomes.

    Given a `form`, the rows end with the final attitudes in that format.
    """
    inputs, outcomes = sweep.inputs(), sweep.outcomes()

    def heading(name: str) -> str:
        return format_heading(name, sweep.unit(name.partition("[")[0]) if units else "")

    rows: list[Row] = [["member", "status", *map(heading, [*inputs[0], *outcomes])]]
    for number, status in enumerate(sweep.texts("status")):
        texts = map(encode_cell, [status, *inputs[number].values()])
        rows.append([number, *texts, *(float(values[number]) for values in outcomes.values())])
    if form:
        for row, extra in zip(rows, _final_attitudes(sweep, form, units), strict=True):
            row += extra
    return rows


def _final_attitudes(sweep: SweepReader, form: AttitudeFormat, units: bool) -> list[Row]:
    """Return a row of headings, then the final attitudes of each member.

    They are those among the observables or, if there are none, those in q.
    """
    by_member: list[dict[str, float]] = [{} for _ in range(sweep.count)]
    for number in (i for i, record in enumerate(sweep.texts("record")) if record):
        *_, last = sweep.member(number).values()
        attitudes = attitude_variables(samples := samples_of(last), last._record.glossary)
        for variable in [v for v in attitudes if v.path[0] == "observables"] or attitudes:
            final = variable._replace(name=f"final.{variable.name}")
            values = form.columns(variable.values_in(samples)[-1:]).ravel().tolist()
            by_member[number].update(zip(headings_of(final, form, units), values, strict=True))
    headings = list(dict.fromkeys(heading for member in by_member for heading in member))
    if not headings:
        raise InputError(f"{sweep.path} holds no attitude, so leave --attitudes out.")
    return [headings, *([member.get(x, np.nan) for x in headings] for member in by_member)]
