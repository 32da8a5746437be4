"""Sparse LU factorisation, unrolled into the graph with a pivot order fixed in advance."""

import heapq
import math
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

from ..graph import Graph
from ..limits import require_room
from ..nodes import Node

Vector = dict[int, Node]  # zeros may be left out
Rows = dict[int, Vector]
_MOST_GROWTH = 1e3
_FILL_OF_A_LINK = 9  # counting the ends of a chain as no better keeps it from being eaten from them


class Pivot(NamedTuple):
    row: int
    column: int
    reciprocal: Node
    multipliers: Vector  # by the row that they eliminate from
    rest: Vector  # the other entries of the pivot's row


class Factors(NamedTuple):
    pivots: list[Pivot]
    late: Mapping[int, int]

    def solve(self, g: Graph, right_side: Vector) -> Vector:
        if len(self.pivots) < len(right_side):  # singular whatever the values
            return dict.fromkeys(right_side, g.constant(math.nan))
        # A late row takes its own term last, so all before that can leave a loop that changes it.
        b = {i: g.zero if i in self.late else term for i, term in right_side.items()}
        for pivot in self.pivots:
            if pivot.row in self.late:
                b[pivot.row] += right_side[pivot.row]
            for k, multiplier in pivot.multipliers.items():
                b[k] -= multiplier * b[pivot.row]
        x: Vector = {}
        for pivot in reversed(self.pivots):
            value = b[pivot.row] * pivot.reciprocal
            for j in sorted(pivot.rest):
                value -= pivot.rest[j] * x[j]
            x[pivot.column] = value
        return x

    def inverted(self, g: Graph, rows: Sequence[int]) -> "Inverse":
        units = {j: {i: g.one if i == j else g.zero for i in rows} for j in rows}
        columns = {j: self.solve(g, unit) for j, unit in units.items()}
        return Inverse({i: {j: columns[j][i] for j in rows} for i in rows})


class Inverse(NamedTuple):
    """A product with it is no more work than substitution, and no part of it waits for another."""

    rows: Rows

    def solve(self, g: Graph, right_side: Vector) -> Vector:
        return {
            i: g.total(x * right_side[j] for j, x in row.items()) for i, row in self.rows.items()
        }


class Care(NamedTuple):
    """A pivot that has cancelled to less than `tolerance` of its entry becomes NaN.

    So does the solution, which tells the caller to try a solver that pivots on values. So does a
    pivot that has grown far past its entry, unless the solution will be `refined`.

    Multipliers have next to nothing on the diagonal until the other unknowns are eliminated.
    """

    tolerance: float
    refined: bool
    first_multiplier: float = math.inf


def factorise(
    g: Graph, matrix: Rows, care: Care, late: Mapping[int, int], original: Rows | None = None
) -> Factors:
    """Pivot on the diagonal, least fill first (Markowitz's rule), and `late` rows by rank after.

    If the matrix is a Schur complement, its pivots are held against the `original` entries.
    """
    return Factors(list(_Elimination(g, matrix, original or matrix, care).pivots(late)), late)


class _Elimination:
    def __init__(self, g: Graph, matrix: Rows, original: Rows, care: Care) -> None:
        self._g, self._matrix, self._refined = g, original, care.refined
        self._tolerance, self._first_multiplier = g.constant(care.tolerance), care.first_multiplier
        self._rows = {i: dict(row) for i, row in matrix.items()}
        self._columns: dict[int, set[int]] = defaultdict(set)
        for i, row in matrix.items():
            for j in row:
                self._columns[j].add(i)

    def pivots(self, late: Mapping[int, int]) -> Iterator[Pivot]:
        # Among equals, untouched rows go first. On a chain that is cyclic reduction: its steps do
        # not wait for each other, and on a uniform mesh they share their factors.
        generation = dict.fromkeys(self._rows, 0)

        def rank(i: int) -> tuple[int, ...]:
            fill = max(len(self._rows[i]) * len(self._columns[i]), _FILL_OF_A_LINK)
            return i >= self._first_multiplier, late.get(i, 0), fill, generation[i], i

        queue = sorted(map(rank, self._rows))
        while queue:
            queued = heapq.heappop(queue)
            i = queued[-1]
            if self._rows.get(i) and queued == rank(i):
                yield (pivot := self._eliminate(i))
                # Its neighbours are now a full block, and each will be eliminated in turn.
                require_room(2 / 3 * min(len(pivot.rest), len(pivot.multipliers)) ** 3)
                for k in {*pivot.multipliers, *pivot.rest}:
                    if k in self._rows:
                        generation[k] = max(generation[k], generation[i] + 1)
                        heapq.heappush(queue, rank(k))
            elif self._rows.get(i):
                heapq.heappush(queue, rank(i))

    def _eliminate(self, i: int) -> Pivot:
        g, row = self._g, self._rows.pop(i)
        for column in row:
            self._columns[column].remove(i)
        j = i if i in row else min(row)
        reciprocal = g.one / self._guarded(row.pop(j), self._matrix[i].get(j))
        multipliers = {k: self._rows[k].pop(j) * reciprocal for k in sorted(self._columns.pop(j))}
        for k, multiplier in multipliers.items():
            other = self._rows[k]
            for column, entry in row.items():
                other[column] = other.get(column, g.zero) - multiplier * entry
                self._columns[column].add(k)
        return Pivot(i, j, reciprocal, multipliers, {k: x * reciprocal for k, x in row.items()})

    def _guarded(self, pivot: Node, original: Node | None) -> Node:
        if original is None or original is pivot:
            return pivot
        g = self._g
        sound = g.apply("lt", self._tolerance * abs(original), abs(pivot))
        if not self._refined:
            modest = g.apply("lt", abs(pivot), g.constant(_MOST_GROWTH) * abs(original))
            sound = g.apply("and", sound, modest)
        return g.select(sound, pivot, g.constant(math.nan))
