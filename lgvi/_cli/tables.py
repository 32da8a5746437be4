"""Formats text in aligned columns."""

from collections.abc import Sequence
from itertools import zip_longest


def format_table(rows: Sequence[Sequence[str]], indent: int = 0) -> str:
    """Return the rows as left-aligned columns. A row's last cell does not widen its column."""
    columns = zip_longest(*(row[:-1] for row in rows), fillvalue="")
    widths = [max(map(len, column)) for column in columns]
    lines = ("  ".join([*map(str.ljust, row[:-1], widths), row[-1]]) for row in rows)
    return "\n".join((" " * indent + line).rstrip() for line in lines)
