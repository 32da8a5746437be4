"""Sparse LU factorisation, unrolled into the graph with a pivot order fixed in advance."""

import heapq
import math
from collections.abc import Sequence
from typing import NamedTuple

from .derivatives import Gradient
from .graph import Graph, Node


class _Pivot(NamedTuple):
    row: int
    column: int
    reciprocal: Node
    multipliers: dict[int, Node]  # by the row that they eliminate from
    rest: Gradient  # the other entries of the pivot's row


class SparseLU:
    """Pivots on the diagonal, least fill first (Markowitz's rule).

    A pivot that has cancelled to less than `tolerance` of its entry becomes NaN, and so does the
    solution. That tells the caller to try a solver that pivots on values.
    """

    def __init__(self, g: Graph, matrix: list[Gradient], tolerance: float) -> None:
        self._g, self._matrix, self._tolerance = g, matrix, g.constant(tolerance)
        self._rows = {i: dict(row) for i, row in enumerate(matrix)}
        self._columns: list[set[int]] = [set() for _ in matrix]
        for i, row in enumerate(matrix):
            for j in row:
                self._columns[j].add(i)
        self._pivots: list[_Pivot] = []
        queue = sorted((self._fill(i), i) for i in self._rows)
        while queue:
            fill, i = heapq.heappop(queue)
            if self._rows.get(i) and fill == self._fill(i):
                pivot = self._eliminate(i)
                self._pivots.append(pivot)
                for k in {*pivot.multipliers, *pivot.rest} & self._rows.keys():
                    heapq.heappush(queue, (self._fill(k), k))
            elif self._rows.get(i):
                heapq.heappush(queue, (self._fill(i), i))

    def _fill(self, i: int) -> int:
        return len(self._rows[i]) * len(self._columns[i])

    def _eliminate(self, i: int) -> _Pivot:
        g, row = self._g, self._rows.pop(i)
        for column in row:
            self._columns[column].remove(i)
        j = i if i in row else min(row)
        pivot = row.pop(j)
        original = self._matrix[i].get(j, pivot)
        if original is not pivot:
            sound = g.apply("lt", self._tolerance * abs(original), abs(pivot))
            pivot = g.select(sound, pivot, g.constant(math.nan))
        reciprocal = g.one / pivot
        multipliers = {k: self._rows[k].pop(j) * reciprocal for k in sorted(self._columns[j])}
        for k, multiplier in multipliers.items():
            other = self._rows[k]
            for column, entry in row.items():
                other[column] = other.get(column, g.zero) - multiplier * entry
                self._columns[column].add(k)
        self._columns[j] = set()
        return _Pivot(i, j, reciprocal, multipliers, row)

    def solve(self, right_side: Sequence[Node]) -> list[Node]:
        g, b = self._g, list(right_side)
        x = [g.constant(math.nan)] * len(b)
        if len(self._pivots) < len(b):  # singular whatever the values
            return x
        for pivot in self._pivots:
            for k, multiplier in pivot.multipliers.items():
                b[k] -= multiplier * b[pivot.row]
        for pivot in reversed(self._pivots):
            known = g.total(entry * x[j] for j, entry in pivot.rest.items())
            x[pivot.column] = (b[pivot.row] - known) * pivot.reciprocal
        return x

    def bound(self, x: Sequence[Node]) -> list[Node]:
        """|A|·x, with the absolute value taken entry by entry."""
        return [self._g.total(abs(a) * x[j] for j, a in row.items()) for row in self._matrix]
