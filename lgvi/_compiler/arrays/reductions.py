"""Reductions of block arrays. A sum over a mostly zero matrix reads only its nonzeros."""

import functools
import itertools
from collections import defaultdict
from collections.abc import Callable, Sequence

import numpy as np

from ..graph import Graph, Node, Shape, reduce_pairwise
from ..indexing_maps import View
from .array_ops import apply_view, gather, is_elementwise, sum_axis
from .blocks import Blocks

Combine = Callable[[Node, Node], Node]
ReduceList = Callable[[list[Node]], Node]
ReduceAxis = Callable[[Node, Shape, int], Node]  # takes an array, its full shape and the axis
_SPARSE_FRACTION = 1 / 4  # the most nonzeros in any line of a sparse matrix, over its length
_MAX_DEPTH = 12  # operations to look back through for zeros


def _reduce_blocks(x: Blocks, axes: Sequence[int], among: ReduceList, along: ReduceAxis) -> Blocks:
    """Combine blocks of the same shape `among` themselves first, and then `along` their axes."""
    kept = [a for a in range(x.ndim) if a not in axes]
    blocks = x.blocks.transpose([*kept, *axes])
    result = np.empty(blocks.shape[: len(kept)], object)
    for at in np.ndindex(result.shape):
        nodes = list(blocks[(*at, ...)].flat)
        if not x.is_unrolled:
            by_shape = defaultdict(list)
            box = {a: x.axes[a][i] for a, i in zip(kept, at, strict=True)}
            boxes = itertools.product(*(x.axes[a] for a in axes))
            for partition, node in zip(boxes, nodes, strict=True):
                box.update(zip(axes, partition, strict=True))
                extents = tuple((a, len(box[a])) for a in sorted(box) if len(box[a]) > 1)
                by_shape[extents].append(node)
            nodes = []
            for long, members in by_shape.items():
                node, shape = among(members), tuple(n for _, n in long)
                for k in reversed([k for k, (a, _) in enumerate(long) if a in axes]):
                    node, shape = along(node, shape, k), shape[:k] + shape[k + 1 :]
                nodes.append(node)
        result[at] = among(nodes)
    return Blocks([x.axes[a] for a in kept], result)


def sum_axes(g: Graph, x: Blocks, axes: Sequence[int]) -> Blocks:
    """Sum an array of doubles over these axes."""
    return _reduce_blocks(x, axes, g.sum, _sparse_sum)


def reduce_axes(x: Blocks, axes: Sequence[int], combine: Combine, empty: Node) -> Blocks:
    """Reduce by an associative and commutative operation. A long axis is halved repeatedly."""

    def along(node: Node, shape: Shape, axis: int) -> Node:
        def window(node: Node, r: range) -> Node:
            box = (r if a == axis else range(n) for a, n in enumerate(shape))
            return apply_view(node, View.slice(*box))

        leftover, size = [], shape[axis]
        while size >= 16:
            half = size // 2
            leftover += [window(node, range(size - 1, size))] * (size % 2)
            node = combine(window(node, range(half)), window(node, range(half, 2 * half)))
            size = half
        return among([*(window(node, range(i, i + 1)) for i in range(size)), *leftover])

    def among(nodes: list[Node]) -> Node:
        return reduce_pairwise(combine, nodes, empty)

    return _reduce_blocks(x, axes, among, along)


def _sparse_sum(node: Node, shape: Shape, axis: int) -> Node:
    """Sum over an axis, in ELLPACK or diagonal format if the node is a sparse matrix."""
    g = node.graph
    support = _support(node, _MAX_DEPTH) if len(node.shape) == len(shape) > 1 else None
    if support is None or not g.absorbs_zeros:
        return sum_axis(node, shape, axis)
    support = np.moveaxis(np.broadcast_to(support, shape), axis, -1)
    if support.sum(-1).max() > _SPARSE_FRACTION * shape[axis]:
        return sum_axis(node, shape, axis)

    *lines, places = np.nonzero(support)
    flat = np.ravel_multi_index([*lines[:axis], places, *lines[axis:]], shape)
    line = np.ravel_multi_index(lines, support.shape[:-1])
    slots = np.arange(len(line)) - np.searchsorted(line, line)
    diagonals, on_diagonal = np.unique(places - lines[-1], return_inverse=True)
    # Banded: one term for each diagonal keeps the pattern visible.
    if len(diagonals) <= 2 * (slots.max(initial=0) + 1):
        slots = on_diagonal
    terms = []
    for slot in range(slots.max(initial=-1) + 1):
        positions = np.full(support.shape[:-1], -1)
        positions.flat[line[slots == slot]] = flat[slots == slot]
        is_present = g.constant_array(positions >= 0)
        terms.append(g.select(is_present, _push_gather(node, positions), g.zero))
    return g.sum(terms)


def _support(node: Node, depth: int) -> np.ndarray | None:
    """Return a mask of the entries that may be nonzero, or None if any may be."""
    if node.known_value is not None:
        return node.known_value != 0 if node.shape or node.value == 0 else None
    if not depth or len(node.shape) < 2:
        return None
    deeper = functools.partial(_support, depth=depth - 1)
    match node.op, node.args:
        case "view", (base,):
            support = deeper(base)
            view = node.params
            return None if support is None else view.apply(np.broadcast_to(support, base.shape))
        case "neg" | "div" | "fabs", (x, *_):
            return deeper(x)
        case "mul", (x, y):
            a, b = deeper(x), deeper(y) if y is not x else None
            return b if a is None else a if b is None else a & b
        case "add" | "sub", (x, y):
            return None if (a := deeper(x)) is None or (b := deeper(y)) is None else a | b
        case "select", (condition, x, y) if condition.data is not None:
            sides = [np.array(True) if side is None else side for side in map(deeper, (x, y))]
            return np.where(condition.data, sides[0], sides[1])
    return None


def _push_gather(node: Node, positions: np.ndarray, depth: int = _MAX_DEPTH) -> Node:
    """Gather entries of a matrix, moving the gather to its operands so no others are computed."""
    is_transparent = node.op == "view" or is_elementwise(node)
    if not depth or not is_transparent or len(node.shape) < 2 or node.data is not None:
        return gather(node, positions)
    if node.op == "view":
        (base,), at = node.args, np.unravel_index(positions % node.size, node.shape)
        moved = np.ravel_multi_index([x[at] for x in node.params.coordinates()], base.shape)
        return _push_gather(base, np.where(positions < 0, -1, moved), depth - 1)
    args = [_push_gather(arg, positions, depth - 1) if arg.shape else arg for arg in node.args]
    return node.graph.rebuild(node, args)
