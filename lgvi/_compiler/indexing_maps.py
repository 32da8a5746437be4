"""Affine index maps, which say where the entries of one array lie in another."""

import hashlib
import math
from collections.abc import Hashable, Sequence
from operator import add, mul
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import as_strided

Index = tuple[int, ...]
Shape = tuple[int, ...]


class View(NamedTuple):
    """An affine index map: entry i of an array is entry origin + Σ iₖ·stepsₖ of its base."""

    shape: Shape
    origin: Index
    steps: tuple[Index, ...] = ()

    @classmethod
    def from_axes(cls, shape: Sequence[int], axes: Sequence[int | None], rank: int) -> "View":
        """Return the view whose axes run along these axes of the base, or broadcast where None."""
        steps = tuple(tuple(int(axis == k) for k in range(rank)) for axis in axes)
        return cls(tuple(shape), (0,) * rank, steps)

    @classmethod
    def identity(cls, shape: Sequence[int]) -> "View":
        return cls.from_axes(shape, range(len(shape)), len(shape))

    @classmethod
    def slice(cls, *ranges: range) -> "View":
        """Return the view of a slice of the base. A range of length one gives no axis."""
        varying = [(a, r) for a, r in enumerate(ranges) if len(r) > 1]
        steps = tuple(tuple(r.step * (a == k) for k in range(len(ranges))) for a, r in varying)
        return cls(tuple(len(r) for _, r in varying), tuple(r[0] for r in ranges), steps)

    @classmethod
    def fit(cls, coordinates: Sequence[np.ndarray]) -> "View | None":
        """Return the view that selects these coordinates, or None if they are not affine."""
        shape, points = coordinates[0].shape, np.stack(coordinates, axis=-1)
        origin = points[(0,) * len(shape)]
        units = np.eye(len(shape), dtype=int) * (np.array(shape) > 1)
        steps = tuple(tuple((points[tuple(unit)] - origin).tolist()) for unit in units)
        view = cls(shape, tuple(origin.tolist()), steps)
        return view if all(map(np.array_equal, view.coordinates(), coordinates)) else None

    def coordinates(self) -> list[np.ndarray]:
        """Return the coordinates in the base of every entry, as one array for each axis."""
        grid = list(zip(np.indices(self.shape, sparse=True), self.steps, strict=True))
        return [
            np.broadcast_to(sum((i * step[k] for i, step in grid if step[k]), first), self.shape)
            for k, first in enumerate(self.origin)
        ]

    def compose(self, inner: "View") -> "View":
        """Return `inner`, which is a view of this view, as a view of the base."""

        def linear_part(index: Index) -> Index:
            return tuple(dot(index, [s[k] for s in self.steps]) for k in range(len(self.origin)))

        origin = tuple(map(add, self.origin, linear_part(inner.origin)))
        return View(inner.shape, origin, tuple(map(linear_part, inner.steps)))

    def for_rank(self, rank: int) -> "View":
        """Adapt the view to a base with only its last `rank` axes, and drop leading broadcasts."""
        first = len(self.origin) - rank
        steps = [step[first:] for step in self.steps]
        while steps and not any(steps[0]):
            del steps[0]
        return View(self.shape[len(self.shape) - len(steps) :], self.origin[first:], tuple(steps))

    def batch(self, leading: Shape) -> "View":
        """Return the same view of each base in a stack with these leading axes."""
        stack, before, after = View.identity(leading), (0,) * len(leading), (0,) * len(self.origin)
        steps = *(step + after for step in stack.steps), *(before + step for step in self.steps)
        return View(leading + self.shape, before + self.origin, steps)

    def relative_to(self, part: "View") -> "View | None":
        """Return this as a view of `part`, or None unless it provably lies inside that part."""
        if self == part:
            return View.identity(part.shape)
        if len(self.origin) != 1 or len(part.shape) != 1:
            return None
        (stride,), gap = part.steps[0], self.origin[0] - part.origin[0]
        if gap % stride or any(step % stride for (step,) in self.steps):
            return None
        first, steps = gap // stride, [step // stride for (step,) in self.steps]
        extents = [(n - 1) * step for n, step in zip(self.shape, steps, strict=True)]
        low, high = (first + sum(end(reach, 0) for reach in extents) for end in (min, max))
        is_inside = low >= 0 and high < part.shape[0]
        return View(self.shape, (first,), tuple((step,) for step in steps)) if is_inside else None

    def apply(self, base: np.ndarray) -> np.ndarray:
        """Return the view of a NumPy array, in which axes of length one are broadcast."""
        varies = [n > 1 for n in base.shape]
        strides = list(map(mul, base.strides, varies))
        start = base[tuple(slice(i, None) for i in map(mul, self.origin, varies))]
        return as_strided(start, self.shape, [dot(s, strides) for s in self.steps], writeable=False)


def dot(a: Sequence[int], b: Sequence[int]) -> int:
    return sum(map(mul, a, b))


def row_major_strides(shape: Sequence[int]) -> Index:
    return tuple(math.prod(shape[a + 1 :]) for a in range(len(shape)))


def common_prefix_length(a: Sequence[object], b: Sequence[object]) -> int:
    mismatches = (i for i, (x, y) in enumerate(zip(a, b, strict=False)) if x != y)
    return next(mismatches, min(len(a), len(b)))


class ArrayKey:
    """A NumPy array that is hashed and compared by its contents, together with a tag."""

    def __init__(self, array: np.ndarray, tag: Hashable = None) -> None:
        self.array = array
        self._key = array.dtype, array.shape, hashlib.sha256(array.tobytes()).digest(), tag
        self._hash = hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, ArrayKey) and self._key == other._key

    def __hash__(self) -> int:
        return self._hash
