"""A JAX array as a grid of nodes.

Each axis is cut into ranges, and each cell of the grid is one node, which has an axis for each of
its long ranges. So the n × 3 nodes of a string are three cells, or nine if its ends are special.
"""

import itertools
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import reduce

import jax
import numpy as np

from ...typing import Given
from ..graph import Graph, array
from ..limits import require_room
from ..nodes import Node, Shape
from ..places import Index, View, dot, row_major_strides
from . import ranges
from .ranges import Axis, common, singles
from .views import Parts, joined, viewed

Wanted = Sequence[tuple[int | None, Sequence[range]]]
_MOST_CUTS = 12  # where the zeros of a constant begin or end


class Blocks:
    def __init__(self, axes: Sequence[Axis], cells: np.ndarray) -> None:
        self.axes, self.cells = tuple(axes), cells
        self.shape = tuple([sum(map(len, axis)) for axis in self.axes])
        self.size, self.ndim = math.prod(self.shape), len(self.shape)
        self.is_unrolled = cells.shape == self.shape

    @classmethod
    def of(cls, scalars: Given) -> "Blocks":
        scalars = np.asarray(scalars, dtype=object)
        return cls([singles(n) for n in scalars.shape], scalars)

    @classmethod
    def filled(cls, axes: Sequence[Axis], cell: Callable[..., Node]) -> "Blocks":
        """From a function of each cell's ranges."""
        counts = tuple(map(len, axes))
        require_room(math.prod(counts))
        return cls(axes, array([cell(*box) for box in itertools.product(*axes)], counts))

    @classmethod
    def fresh(cls, g: Graph, op: str, axes: Sequence[Axis]) -> "Blocks":
        return cls.filled(axes, lambda *box: g.fresh(op, shape=extent(box)))

    @classmethod
    def vector(cls, pieces: Mapping[range, Node]) -> "Blocks":
        """From ranges that fill it between them. A short one is unrolled."""
        cells = {r: node for r, node in pieces.items() if len(r) >= ranges.SHORTEST}
        for r in (r for r in pieces if len(r) < ranges.SHORTEST):
            cells |= {range(i, i + 1): viewed(pieces[r], View((), (k,))) for k, i in enumerate(r)}
        axis = ranges.tidy(cells)
        return cls([axis], array([cells[r] for r in axis]))

    @classmethod
    def constant(cls, g: Graph, values: Given) -> "Blocks":
        """Values of a type that the graph cannot hold are refused only where they are used."""
        if jax.dtypes.issubdtype(getattr(values, "dtype", float), jax.dtypes.prng_key):
            with jax.core.eval_context():
                halves = np.asarray(jax.random.key_data(values)).astype(np.uint64)
            values = halves[..., 0] << np.uint64(32) | halves[..., 1]
        values = np.asarray(values)
        if values.dtype == jax.dtypes.float0:  # the derivative of an integer or a boolean
            values = np.zeros(values.shape)
        axes, kind = ranges.natural(values.shape), values.dtype.kind
        if kind not in "biuf":
            foreign = g.fresh("foreign")
            return cls.filled(axes, lambda *_: foreign)
        if max(values.shape, default=0) < ranges.SHORTEST:
            make: Callable[..., Node] = g.word if kind in "iu" else lambda x: g.constant(float(x))
            return cls(axes, array(list(map(make, values.ravel().tolist())), values.shape))
        if kind in "bf" and values.size:
            axes = [common(axis, _between_zeros(values, a)) for a, axis in enumerate(axes)]
        return cls.table(g, values, axes)

    @classmethod
    def table(cls, g: Graph, values: np.ndarray, axes: Sequence[Axis] = ()) -> "Blocks":
        """A constant on these cuts, or on none for its zeros."""
        axes = axes or ranges.natural(values.shape)
        return cls.filled(axes, lambda *box: g.numbers(View.box(*box).of(values)))

    def items(self) -> Iterator[tuple[tuple[range, ...], Node]]:
        return zip(itertools.product(*self.axes), self.cells.flat, strict=True)

    def numbers(self) -> np.ndarray | None:
        """Its doubles or words, if they are known."""
        if any(node.known is None for node in self.cells.flat):
            return None
        if self.is_unrolled:
            return np.reshape([node.value for node in self.cells.flat], self.shape)
        numbers = np.empty(self.shape, np.result_type(*{x.known.dtype for x in self.cells.flat}))
        for box, node in self.items():
            numbers[tuple(ranges.as_slice(r) if len(r) > 1 else r[0] for r in box)] = node.known
        return numbers

    def cells_over(self, wanted: Wanted) -> np.ndarray:
        """For each new axis: the old one that it runs along, or None to repeat; and its ranges.

        Each range lies within an old one. An old axis that is left out has a single entry.
        """
        counts = tuple(len(cuts) for _, cuts in wanted)
        require_room(math.prod(counts))
        found = {a: ranges.sources(self.axes[a], cuts) for a, cuts in wanted if a is not None}
        grid = dict(zip([a for a, _ in wanted], np.indices(counts, sparse=True), strict=True))
        chosen = [
            np.array([k for k, _, _ in found[a]], int)[grid[a]] if a in found else 0
            for a in range(self.ndim)
        ]
        cells = np.array(np.broadcast_to(self.cells[(*chosen, ...)], counts))
        for at in () if self.is_unrolled else np.ndindex(counts):
            if (node := cells.item(at)).shape:
                places = {
                    a: found[a][i] for (a, _), i in zip(wanted, at, strict=True) if a in found
                }
                long = [a for a in sorted(places) if len(self.axes[a][places[a][0]]) > 1]
                new = [(a, cuts[i]) for (a, cuts), i in zip(wanted, at, strict=True)]
                steps = [tuple(places[b][2] * (a == b) for b in long) for a, r in new if len(r) > 1]
                corner = tuple(places[a][1] for a in long)
                view = View(extent([r for _, r in new]), corner, tuple(steps))
                cells[at] = viewed(node, view)
        return cells

    def refined(self, axes: Sequence[Axis]) -> "Blocks":
        """On finer cuts. Missing leading axes, and those of one entry, are broadcast."""
        if tuple(axes) == self.axes:
            return self
        sizes = [sum(map(len, axis)) for axis in axes]
        own = range(self.ndim - len(axes), self.ndim)
        along = [
            a if a >= 0 and self.shape[a] == n else None for a, n in zip(own, sizes, strict=True)
        ]
        return Blocks(axes, self.cells_over(list(zip(along, axes, strict=True))))

    def unrolled_along(self, *axes: int) -> "Blocks":
        chosen = {a % self.ndim for a in axes}
        return self.refined(
            [singles(n) if a in chosen else self.axes[a] for a, n in enumerate(self.shape)]
        )

    def scalars(self) -> np.ndarray:
        require_room(self.size)
        return self.cells if self.is_unrolled else self.unrolled_along(*range(self.ndim)).cells

    def item(self) -> Node:
        return self.cells.item()

    def entry(self, i: int) -> Node:
        """Of a vector."""
        if self.is_unrolled:
            return self.cells[i]
        ((k, place, _),) = ranges.sources(self.axes[0], [range(i, i + 1)])
        return viewed(self.cells[k], View((), (place,)))

    def over(self, r: range) -> Node:
        """A range of a vector, as one node."""
        return self.entry(r[0]) if len(r) == 1 else self.sliced(r).node()

    def sliced(self, *windows: range) -> "Blocks":
        if self.is_unrolled:
            return Blocks.of(self.cells[tuple(ranges.as_slice(w or range(0)) for w in windows)])
        axes = list(map(ranges.restricted, self.axes, windows))
        wanted = [[ranges.part(w, r) for r in axis] for w, axis in zip(windows, axes, strict=True)]
        return Blocks(axes, self.cells_over(list(enumerate(wanted))))

    def sliced_along(self, axis: int, window: range) -> "Blocks":
        return self.sliced(*(window if a == axis else range(n) for a, n in enumerate(self.shape)))

    def transposed(self, order: Sequence[int]) -> "Blocks":
        """It leaves out the axes, of one entry, that are not in the order."""
        axes = [self.axes[a] for a in order]
        if self.is_unrolled and len(order) == self.ndim:
            return Blocks(axes, self.cells.transpose(order))
        return Blocks(axes, self.cells_over(list(zip(order, axes, strict=True))))

    def parts(self) -> Parts:
        """Where each cell lies in the flattened array."""
        strides = row_major_strides(self.shape)

        def flat(index: Index) -> Index:
            return (dot(index, strides),)

        boxes = ((View.box(*box), node) for box, node in self.items())
        return [(View(v.shape, flat(v.corner), tuple(map(flat, v.steps))), x) for v, x in boxes]

    def node(self) -> Node:
        """As one node, which has no axis for those of one entry."""
        long = [a for a, n in enumerate(self.shape) if n > 1]
        parts = [(View.box(*(box[a] for a in long)), node) for box, node in self.items()]
        return joined(tuple(self.shape[a] for a in long), parts)

    def flat(self) -> Node:
        """As one node, with one axis unless it is uniform."""
        return joined((self.size,), self.parts())


def extent(box: Sequence[range]) -> Shape:
    """The shape of a cell."""
    return tuple(len(r) for r in box if len(r) > 1)


def _between_zeros(values: np.ndarray, axis: int) -> Axis:
    size = values.shape[axis]
    pattern = np.moveaxis(values != 0, axis, 0).reshape(size, -1)
    cuts = (1 + np.flatnonzero((pattern[1:] != pattern[:-1]).any(axis=1))).tolist()
    if len(cuts) > _MOST_CUTS:
        return ranges.whole(size)
    return ranges.tidy(map(range, [0, *cuts], [*cuts, size]))


def shared_axes(arrays: Sequence[Blocks]) -> list[Axis]:
    """The cuts of them all, as they broadcast."""
    axes = []
    for a in range(-max(x.ndim for x in arrays), 0):
        cuts = [x.axes[a] for x in arrays if x.ndim >= -a and x.shape[a] != 1]
        axes.append(reduce(common, cuts) if cuts else singles(1))
    return axes


def cellwise(function: Callable[..., Given], *arrays: Blocks) -> Blocks:
    """Apply a function of arrays of nodes that goes entry by entry."""
    if all(x.is_unrolled for x in arrays):
        return Blocks.of(function(*(x.cells for x in arrays)))
    axes = shared_axes(arrays)
    return Blocks(axes, np.asarray(function(*(x.refined(axes).cells for x in arrays)), object))


def mapped(function: Callable[..., Node], *arrays: Blocks) -> Blocks:
    """Apply a function of nodes that goes entry by entry."""
    return cellwise(np.frompyfunc(function, len(arrays), 1), *arrays)
