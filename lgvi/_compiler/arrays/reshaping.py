"""Arrays in other shapes, and arrays put together."""

from collections.abc import Sequence
from functools import reduce

import numpy as np

from ..graph import array
from ..limits import require_room
from ..nodes import Node, Shape
from ..places import View, common_prefix_length
from . import ranges
from .blocks import Blocks, extent
from .ranges import Axis, common, singles
from .views import viewed

_WIDE = (
    32  # two axes longer than this are not worth unrolling one of, to keep the cuts of the other
)


def broadcast(x: Blocks, shape: Shape, axes: Sequence[int]) -> Blocks:
    """The axes of x become these of the result."""
    along = {a: own for own, a in enumerate(axes) if x.shape[own] == shape[a]}
    cuts = [x.axes[along[a]] if a in along else cut for a, cut in enumerate(ranges.natural(shape))]
    return Blocks(cuts, x.cells_over([(along.get(a), cut) for a, cut in enumerate(cuts)]))


def uniform(node: Node, shape: Shape) -> Blocks:
    return Blocks.filled(ranges.natural(shape), lambda *_: node)


def interleaved(axis: int, pieces: Sequence[tuple[range, Blocks]]) -> Blocks:
    """Each array goes to its range of this axis, which they fill between them."""
    pieces = [(r, x) for r, x in pieces if r] or pieces[:1]
    others = zip(*(x.axes for _, x in pieces), strict=True)
    shared = [() if a == axis else reduce(common, cuts) for a, cuts in enumerate(others)]
    cuts: list[range] = []
    layers = []
    for target, x in pieces:
        layers.append(x.refined([*shared[:axis], x.axes[axis], *shared[axis + 1 :]]).cells)
        cuts += [ranges.part(target, r) for r in x.axes[axis]]
    require_room(sum(layer.size for layer in layers))
    shared[axis] = ranges.tidy(cuts)
    order = np.argsort([r[0] for r in cuts]).astype(int)
    return Blocks(shared, np.concatenate(layers, axis).take(order, axis))


def concatenated(arrays: Sequence[Blocks], axis: int) -> Blocks:
    if all(x.is_unrolled for x in arrays):
        return Blocks.of(np.concatenate([x.cells for x in arrays], axis))
    targets = ranges.consecutive(x.shape[axis] for x in arrays)
    return interleaved(axis, list(zip(targets, arrays, strict=True)))


def stacked(arrays: Sequence[Blocks], axis: int) -> Blocks:
    shape = (*arrays[0].shape[:axis], 1, *arrays[0].shape[axis:])
    return concatenated([reshaped(x, shape) for x in arrays], axis)


def layer(x: Blocks, axis: int, i: int) -> Blocks:
    return reshaped(x.sliced_along(axis, range(i, i + 1)), x.shape[:axis] + x.shape[axis + 1 :])


def padded(x: Blocks, axis: int, target: range, size: int, filler: Node) -> Blocks:
    """With x at the target, on an axis of this size."""

    def filling(r: range) -> Blocks:
        cuts = [*x.axes[:axis], ranges.whole(len(r)), *x.axes[axis + 1 :]]
        return Blocks.filled(cuts, lambda *_: filler)

    gaps = [(r, filling(r)) for r in ranges.complement(target, size)]
    return interleaved(axis, [(target, x), *gaps])


def reshaped(x: Blocks, shape: Shape) -> Blocks:
    if x.is_unrolled:
        return Blocks.of(x.cells.reshape(shape))
    if not x.size:
        axes = ranges.natural(shape)
        return Blocks(axes, array([], tuple(map(len, axes))))
    x, wanted = _with_axes(x, [n for n in x.shape if n != 1]), [n for n in shape if n != 1]
    first = common_prefix_length(x.shape, wanted)
    tail = common_prefix_length(x.shape[first:][::-1], wanted[first:][::-1])
    long = [a for a in range(first, x.ndim - tail) if len(x.axes[a]) < x.shape[a]]
    *others, _ = sorted(long, key=x.shape.__getitem__) or [0]
    if any(x.shape[a] > _WIDE for a in others):
        x, first, tail = Blocks.vector({range(x.size): x.flat()}), 0, 0
    else:
        x = x.unrolled_along(*others)
    while x.ndim - tail > first + 1:
        x = _merged(x, first)
    for inner in wanted[first + 1 : len(wanted) - tail][::-1]:
        x = _split(x, first, inner)
    return _with_axes(x, shape)


def _with_axes(x: Blocks, shape: Sequence[int]) -> Blocks:
    """A shape that differs only by axes of one entry."""
    cuts = (axis for axis, n in zip(x.axes, x.shape, strict=True) if n != 1)
    axes = [singles(1) if n == 1 else next(cuts) for n in shape]
    return Blocks(axes, x.cells.reshape(tuple(map(len, axes))))


def _instead(x: Blocks, first: int, count: int, axes: Sequence[Axis], cells: np.ndarray) -> Blocks:
    axes = [*x.axes[:first], *axes, *x.axes[first + count :]]
    return Blocks(axes, cells.reshape(tuple(map(len, axes))))


def _merged(x: Blocks, axis: int) -> Blocks:
    """This axis with the next. One of the two is unrolled."""
    inner = x.shape[axis + 1]
    cuts = [
        range(
            r[0] * inner + s[0], r[-1] * inner + s[-1] + 1, r.step * inner if len(r) > 1 else s.step
        )
        for r in x.axes[axis]
        for s in x.axes[axis + 1]
    ]
    before, after = x.cells.shape[:axis], x.cells.shape[axis + 2 :]
    cells = x.cells.reshape(*before, len(cuts), *after).take(np.argsort([r[0] for r in cuts]), axis)
    return _instead(x, axis, 2, [ranges.tidy(cuts)], cells)


def _split(x: Blocks, axis: int, inner: int) -> Blocks:
    size = x.shape[axis]
    outer = size // inner
    if min(outer, inner) > _WIDE and len(x.axes[axis]) == 1:
        return _folded(x, axis, outer, inner)
    if outer >= inner:
        lines = [range(j, size, inner) for j in range(inner)]
    else:
        lines = [range(i, i + inner) for i in range(0, size, inner)]
    along = reduce(common, (ranges.restricted(x.axes[axis], line) for line in lines))
    if outer >= inner:
        axes, cuts = [along, singles(inner)], [ranges.part(y, r) for r in along for y in lines]
    else:
        axes, cuts = [singles(outer), along], [ranges.part(y, r) for y in lines for r in along]
    cells = x.cells_over([(a, cuts if a == axis else old) for a, old in enumerate(x.axes)])
    return _instead(x, axis, 1, axes, cells)


def _folded(x: Blocks, axis: int, outer: int, inner: int) -> Blocks:
    """An uncut axis, as two long ones."""

    def fold(box: Sequence[range], node: Node) -> Node:
        k, (shape, corner, steps) = len(extent(box[:axis])), View.whole(extent(box))
        rows = tuple(inner * i for i in steps[k])
        shape = (*shape[:k], outer, inner, *shape[k + 1 :])
        return viewed(node, View(shape, corner, (*steps[:k], rows, *steps[k:])))

    cells = array([fold(*item) for item in x.items()])
    return _instead(x, axis, 1, [(range(outer),), (range(inner),)], cells)
