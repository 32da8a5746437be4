"""Where the entries of one array lie in another."""

import hashlib
import math
from collections.abc import Sequence
from operator import add, mul
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import as_strided

Index = tuple[int, ...]


class View(NamedTuple):
    """Entry i of an array of this shape is entry corner + Σ iₖ·stepsₖ of another, its base."""

    shape: Index
    corner: Index
    steps: tuple[Index, ...] = ()

    @classmethod
    def along(cls, shape: Sequence[int], axes: Sequence[int | None], rank: int) -> "View":
        """Each axis runs along that axis of a base of this rank, or repeats it where None."""
        steps = tuple(tuple(int(axis == k) for k in range(rank)) for axis in axes)
        return cls(tuple(shape), (0,) * rank, steps)

    @classmethod
    def whole(cls, shape: Sequence[int]) -> "View":
        return cls.along(shape, range(len(shape)), len(shape))

    @classmethod
    def box(cls, *ranges: range) -> "View":
        """It has no axis for a range of one."""
        long = [(a, r) for a, r in enumerate(ranges) if len(r) > 1]
        steps = tuple(tuple(r.step * (a == k) for k in range(len(ranges))) for a, r in long)
        return cls(tuple(len(r) for _, r in long), tuple(r[0] for r in ranges), steps)

    @classmethod
    def fitted(cls, coordinates: Sequence[np.ndarray]) -> "View | None":
        """The view that takes these entries, if there is one."""
        shape, points = coordinates[0].shape, np.stack(coordinates, axis=-1)
        corner = points[(0,) * len(shape)]
        units = np.eye(len(shape), dtype=int) * (np.array(shape) > 1)
        steps = tuple(tuple((points[tuple(unit)] - corner).tolist()) for unit in units)
        view = cls(shape, tuple(corner.tolist()), steps)
        return view if all(map(np.array_equal, view.coordinates(), coordinates)) else None

    def coordinates(self) -> list[np.ndarray]:
        """In the base, of each entry."""
        grid = list(zip(np.indices(self.shape, sparse=True), self.steps, strict=True))
        return [
            np.broadcast_to(sum((i * step[k] for i, step in grid if step[k]), first), self.shape)
            for k, first in enumerate(self.corner)
        ]

    def then(self, inner: "View") -> "View":
        """A view of this view, as one of the base."""

        def moved(index: Index) -> Index:
            return tuple(dot(index, [s[k] for s in self.steps]) for k in range(len(self.corner)))

        corner = tuple(map(add, self.corner, moved(inner.corner)))
        return View(inner.shape, corner, tuple(map(moved, inner.steps)))

    def of_last(self, rank: int) -> "View":
        """For a base that lacks leading axes. It leaves out those of its own that only repeat."""
        first = len(self.corner) - rank
        steps = [step[first:] for step in self.steps]
        while steps and not any(steps[0]):
            del steps[0]
        return View(self.shape[len(self.shape) - len(steps) :], self.corner[first:], tuple(steps))

    def under(self, leading: Index) -> "View":
        """The same view of each of a stack of bases."""
        stack, before, after = View.whole(leading), (0,) * len(leading), (0,) * len(self.corner)
        steps = *(step + after for step in stack.steps), *(before + step for step in self.steps)
        return View(leading + self.shape, before + self.corner, steps)

    def within(self, part: "View") -> "View | None":
        """As a view of that part of the base. None if it reaches outside, or may do."""
        if self == part:
            return View.whole(part.shape)
        if len(self.corner) != 1 or len(part.shape) != 1:
            return None
        (pace,), gap = part.steps[0], self.corner[0] - part.corner[0]
        if gap % pace or any(step % pace for (step,) in self.steps):
            return None
        first, steps = gap // pace, [step // pace for (step,) in self.steps]
        reaches = [(n - 1) * step for n, step in zip(self.shape, steps, strict=True)]
        low, high = (first + sum(end(reach, 0) for reach in reaches) for end in (min, max))
        is_inside = low >= 0 and high < part.shape[0]
        return View(self.shape, (first,), tuple((step,) for step in steps)) if is_inside else None

    def of(self, base: np.ndarray) -> np.ndarray:
        """An axis of the base that has one entry stands for any number of them."""
        varies = [n > 1 for n in base.shape]
        strides = list(map(mul, base.strides, varies))
        start = base[tuple(slice(i, None) for i in map(mul, self.corner, varies))]
        return as_strided(start, self.shape, [dot(s, strides) for s in self.steps], writeable=False)


def dot(a: Sequence[int], b: Sequence[int]) -> int:
    return sum(map(mul, a, b))


def row_major_strides(shape: Sequence[int]) -> Index:
    return tuple(math.prod(shape[a + 1 :]) for a in range(len(shape)))


def common_prefix_length(a: Sequence[object], b: Sequence[object]) -> int:
    mismatches = (i for i, (x, y) in enumerate(zip(a, b, strict=False)) if x != y)
    return next(mismatches, min(len(a), len(b)))


class Numbers:
    """An array as a key."""

    def __init__(self, array: np.ndarray) -> None:
        self.array = array
        self._key = array.dtype, array.shape, hashlib.sha256(array.tobytes()).digest()
        self._hash = hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Numbers) and self._key == other._key

    def __hash__(self) -> int:
        return self._hash
