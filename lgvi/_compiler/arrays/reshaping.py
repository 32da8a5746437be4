"""Broadcasts, reshapes, concatenates and pads block arrays."""

import itertools
from collections.abc import Sequence
from functools import reduce

import numpy as np

from ..graph import Node, Shape, array
from ..indexing_maps import View, common_prefix_length
from ..limits import check_nodes
from . import ranges
from .array_ops import apply_view
from .blocks import Arrays, Blocks, block_shape
from .ranges import Axes, common_refinement, singletons

_MAX_UNROLLED = 32  # to keep the partition of one axis, a reshape unrolls another up to this length


def broadcast(x: Blocks, shape: Shape, axes: Sequence[int]) -> Blocks:
    """Broadcast x to this shape, so that its axes become these axes of the result."""
    along = {a: own for own, a in enumerate(axes) if x.shape[own] == shape[a]}
    new = [x.axes[along[a]] if a in along else p for a, p in enumerate(ranges.default_axes(shape))]
    return Blocks(new, x.select_blocks([(along.get(a), p) for a, p in enumerate(new)]))


def full(node: Node, shape: Shape) -> Blocks:
    return Blocks.tabulate(ranges.default_axes(shape), lambda *_: node)


def interleave(axis: int, pieces: Sequence[tuple[range, Blocks]]) -> Blocks:
    """Put each array at its range of this axis. The ranges must cover the axis."""
    pieces = [(r, x) for r, x in pieces if r] or pieces[:1]
    others = zip(*(x.axes for _, x in pieces), strict=True)
    shared = [() if a == axis else reduce(common_refinement, own) for a, own in enumerate(others)]
    partition: list[range] = []
    layers = []
    for target, x in pieces:
        layers.append(x.refine([*shared[:axis], x.axes[axis], *shared[axis + 1 :]]).blocks)
        partition += [ranges.subrange(target, r) for r in x.axes[axis]]
    check_nodes(sum(layer.size for layer in layers))
    shared[axis] = ranges.normalize(partition)
    order = np.argsort([r[0] for r in partition]).astype(int)
    return Blocks(shared, np.concatenate(layers, axis).take(order, axis))


def concatenate(arrays: Arrays, axis: int) -> Blocks:
    if all(x.is_unrolled for x in arrays):
        return Blocks.from_nodes(np.concatenate([x.blocks for x in arrays], axis))
    targets = ranges.consecutive(x.shape[axis] for x in arrays)
    return interleave(axis, list(zip(targets, arrays, strict=True)))


def stack(arrays: Arrays, axis: int) -> Blocks:
    shape = (*arrays[0].shape[:axis], 1, *arrays[0].shape[axis:])
    return concatenate([reshape(x, shape) for x in arrays], axis)


def index_axis(x: Blocks, axis: int, i: int) -> Blocks:
    """Return slice i along an axis, without that axis."""
    return reshape(x.slice_axis(axis, range(i, i + 1)), x.shape[:axis] + x.shape[axis + 1 :])


def pad(x: Blocks, axis: int, target: range, size: int, filler: Node) -> Blocks:
    """Put x at the range `target` of an axis of this size, and `filler` elsewhere."""

    def filling(r: range) -> Blocks:
        partition = [*x.axes[:axis], ranges.coarsest(len(r)), *x.axes[axis + 1 :]]
        return Blocks.tabulate(partition, lambda *_: filler)

    gaps = [(r, filling(r)) for r in ranges.complement(target, size)]
    return interleave(axis, [(target, x), *gaps])


def reshape(x: Blocks, shape: Shape) -> Blocks:
    """Reshape x by merging and splitting axes, keeping as much of its partition as possible."""
    if x.is_unrolled:
        return Blocks.from_nodes(x.blocks.reshape(shape))
    if not x.size:
        return Blocks.from_flat(ranges.default_axes(shape), [])
    x, wanted = _reshape_unit_axes(x, [n for n in x.shape if n != 1]), [n for n in shape if n != 1]
    first = common_prefix_length(x.shape, wanted)
    tail = common_prefix_length(x.shape[first:][::-1], wanted[first:][::-1])
    long = [a for a in range(first, x.ndim - tail) if len(x.axes[a]) < x.shape[a]]
    *others, _ = sorted(long, key=x.shape.__getitem__) or [0]
    if any(x.shape[a] > _MAX_UNROLLED for a in others):
        x, first, tail = Blocks.vector({range(x.size): x.flatten()}), 0, 0
    else:
        x = x.unroll(*others)
    while x.ndim - tail > first + 1:
        x = _merge_axes(x, first)
    for inner in wanted[first + 1 : len(wanted) - tail][::-1]:
        x = _split_axis(x, first, inner)
    return _reshape_unit_axes(x, shape)


def _reshape_unit_axes(x: Blocks, shape: Sequence[int]) -> Blocks:
    """Reshape x to a shape that differs only by axes of length one."""
    partition = (axis for axis, n in zip(x.axes, x.shape, strict=True) if n != 1)
    axes = [singletons(1) if n == 1 else next(partition) for n in shape]
    return Blocks(axes, x.blocks.reshape(tuple(map(len, axes))))


def _replace_axes(x: Blocks, first: int, count: int, axes: Axes, blocks: np.ndarray) -> Blocks:
    axes = [*x.axes[:first], *axes, *x.axes[first + count :]]
    return Blocks(axes, blocks.reshape(tuple(map(len, axes))))


def _merge_axes(x: Blocks, axis: int) -> Blocks:
    """Merge an axis with the next. One of the two must be unrolled."""
    inner = x.shape[axis + 1]
    partition = []
    for r, s in itertools.product(x.axes[axis], x.axes[axis + 1]):
        step = r.step * inner if len(r) > 1 else s.step
        partition.append(range(r[0] * inner + s[0], r[-1] * inner + s[-1] + 1, step))
    before, after = x.blocks.shape[:axis], x.blocks.shape[axis + 2 :]
    order = np.argsort([r[0] for r in partition])
    blocks = x.blocks.reshape(*before, len(partition), *after).take(order, axis)
    return _replace_axes(x, axis, 2, [ranges.normalize(partition)], blocks)


def _split_axis(x: Blocks, axis: int, inner: int) -> Blocks:
    """Split an axis into two, of which the second has the length `inner`."""
    size = x.shape[axis]
    outer = size // inner
    if min(outer, inner) > _MAX_UNROLLED and len(x.axes[axis]) == 1:
        return _split_long_axis(x, axis, outer, inner)
    if outer >= inner:
        lines = [range(j, size, inner) for j in range(inner)]
    else:
        lines = [range(i, i + inner) for i in range(0, size, inner)]
    along = reduce(common_refinement, (ranges.restrict(x.axes[axis], line) for line in lines))
    if outer >= inner:
        axes = [along, singletons(inner)]
        partition = [ranges.subrange(y, r) for r in along for y in lines]
    else:
        axes = [singletons(outer), along]
        partition = [ranges.subrange(y, r) for y in lines for r in along]
    blocks = x.select_blocks([(a, partition if a == axis else old) for a, old in enumerate(x.axes)])
    return _replace_axes(x, axis, 1, axes, blocks)


def _split_long_axis(x: Blocks, axis: int, outer: int, inner: int) -> Blocks:
    """Split an axis of one range into two long axes."""

    def split(box: Sequence[range], node: Node) -> Node:
        k, (shape, origin, steps) = len(block_shape(box[:axis])), View.identity(block_shape(box))
        rows = tuple(inner * i for i in steps[k])
        shape = (*shape[:k], outer, inner, *shape[k + 1 :])
        return apply_view(node, View(shape, origin, (*steps[:k], rows, *steps[k:])))

    blocks = array([split(*item) for item in x.items()])
    return _replace_axes(x, axis, 1, [(range(outer),), (range(inner),)], blocks)
