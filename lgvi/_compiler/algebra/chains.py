"""Finds the chains in a matrix: unknowns in a row of like links, each coupled to its neighbours."""

from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from ..arrays import ranges
from .gradients import Gradient, Matrix

_LARGEST_LINK = 18  # unknowns; the code for one grows as their cube
_MOST_OUTSIDE = 32  # unknowns outside the chains that one term may reach

Members = list[range]  # of one length. Link k has the kth unknown of each.


def chains_in(matrix: Matrix, size: int) -> Iterator[Members]:
    """Only the unknowns that have a row count. The chains are not coupled to each other."""
    survey = _Survey(matrix, size)
    left = dict.fromkeys(range(len(survey.pieces)))
    while left:
        offsets = survey.offsets_from(next(iter(left)))
        left = {p: None for p in left if p not in offsets}
        if survey.irregular.isdisjoint(offsets) and (members := survey.members(offsets)):
            yield members


class _Survey:
    """How the long pieces of rows are coupled."""

    def __init__(self, matrix: Matrix, size: int) -> None:
        self.pieces = [r for r in matrix if len(r) > 1]
        self.irregular: set[int] = set()
        self._regular = [range(len(r)) for r in self.pieces]  # the rows that follow the pattern
        self._shifts: dict[int, dict[int, set[int]]] = defaultdict(lambda: defaultdict(set))
        self._owner, self._place = np.full(size + 1, -1), np.zeros(size + 1, int)
        for p, r in enumerate(self.pieces):
            self._owner[ranges.as_slice(r)], self._place[ranges.as_slice(r)] = p, np.arange(len(r))
        for p, r in enumerate(self.pieces):
            self._read(p, matrix[r])

    def _read(self, p: int, gradient: Gradient) -> None:
        for key in gradient:
            columns = np.array([key]) if isinstance(key, int) else key.array
            owners, rows = self._owner[columns], np.arange(len(self.pieces[p]))
            outside = len(np.unique(columns[owners < 0]))
            if isinstance(key, int) or key.extra or outside > _MOST_OUTSIDE:
                if (owners >= 0).any() or not isinstance(key, int):
                    self._give_up(p, owners)
                continue
            shifts, middle = self._place[columns] - rows, len(rows) // 2
            q, shift = int(owners[middle]), int(shifts[middle])
            odd = rows[(owners >= 0) & ((owners != q) | (shifts != shift))]
            first = odd[odd < middle].max(initial=-1) + 1
            stop = odd[odd > middle].min(initial=len(rows))
            if stop - first < len(rows) / 2:
                self._give_up(p, owners)
                continue
            self._regular[p] = ranges.overlap(self._regular[p], range(first, stop))
            if q >= 0:
                self._shifts[p][q].add(shift)
                self._shifts[q][p].add(-shift)

    def _give_up(self, p: int, owners: np.ndarray) -> None:
        self.irregular.add(p)
        for q in np.flatnonzero(np.bincount(owners[owners >= 0])).tolist():
            self._shifts[p][q].add(0)
            self._shifts[q][p].add(0)

    def offsets_from(self, first: int) -> dict[int, int]:
        """The pieces coupled to this one, each with the link at which it starts."""
        offsets, pending = {first: 0}, [first]
        for p in pending:
            for q, shifts in self._shifts[p].items():
                if q not in offsets:
                    offsets[q] = offsets[p] - (min(shifts) + max(shifts)) // 2
                    pending.append(q)
        return dict(sorted(offsets.items()))

    def members(self, offsets: dict[int, int]) -> Members:
        """Where links reach further than the next, several are taken as one."""
        if not all(self._regular[p] for p in offsets):
            return []
        distances = (
            abs(s + offsets[q] - offsets[p])
            for p in offsets
            for q, shifts in self._shifts[p].items()
            for s in shifts
        )
        reach = max(distances, default=0)
        first = max(offsets[p] + self._regular[p][0] for p in offsets)
        stop = min(offsets[p] + self._regular[p][-1] + 1 for p in offsets)
        width = max(reach, 1)
        length = (stop - first) // width
        if length < ranges.SHORTEST or reach * len(offsets) > _LARGEST_LINK:
            return []
        starts = [(p, first - offsets[p] + i) for i in range(width) for p in offsets]
        return [self.pieces[p][start::width][:length] for p, start in starts]
