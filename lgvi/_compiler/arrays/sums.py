"""Reductions of arrays. A sum over a matrix that is mostly zeros reads only the rest."""

import functools
import itertools
from collections import defaultdict
from collections.abc import Callable, Sequence

import numpy as np

from ..graph import Graph, reduce_pairwise
from ..nodes import Node, Shape
from ..places import View
from .blocks import Blocks
from .views import gathered, is_entrywise, summed, viewed

Combine = Callable[[Node, Node], Node]
_SPARSE = 1 / 4  # of the entries of the fullest line
_DEEPEST = 12  # operations to look back through for zeros


def _reduced(
    x: Blocks,
    axes: Sequence[int],
    among: Callable[[list[Node]], Node],
    along: Callable[[Node, Shape, int], Node],
) -> Blocks:
    """Like cells are combined `among` themselves first, and then `along` their axes."""
    kept = [a for a in range(x.ndim) if a not in axes]
    cells = x.cells.transpose([*kept, *axes])
    result = np.empty(cells.shape[: len(kept)], object)
    for at in np.ndindex(result.shape):
        nodes = list(cells[(*at, ...)].flat)
        if not x.is_unrolled:
            alike = defaultdict(list)
            box = {a: x.axes[a][i] for a, i in zip(kept, at, strict=True)}
            boxes = itertools.product(*(x.axes[a] for a in axes))
            for cuts, node in zip(boxes, nodes, strict=True):
                box.update(zip(axes, cuts, strict=True))
                alike[tuple((a, len(box[a])) for a in sorted(box) if len(box[a]) > 1)].append(node)
            nodes = []
            for long, members in alike.items():
                node, shape = among(members), tuple(n for _, n in long)
                for k in reversed([k for k, (a, _) in enumerate(long) if a in axes]):
                    node, shape = along(node, shape, k), shape[:k] + shape[k + 1 :]
                nodes.append(node)
        result[at] = among(nodes)
    return Blocks([x.axes[a] for a in kept], result)


def total(g: Graph, x: Blocks, axes: Sequence[int]) -> Blocks:
    """Of doubles."""
    return _reduced(x, axes, g.total, _sum_of_what_is_there)


def reduced(x: Blocks, axes: Sequence[int], combine: Combine, empty: Node) -> Blocks:
    """By any operation whose order is free. A long axis is folded in half, over and over."""

    def along(node: Node, shape: Shape, axis: int) -> Node:
        def window(node: Node, r: range) -> Node:
            box = (r if a == axis else range(n) for a, n in enumerate(shape))
            return viewed(node, View.box(*box))

        odd, size = [], shape[axis]
        while size >= 16:
            half = size // 2
            odd += [window(node, range(size - 1, size))] * (size % 2)
            node = combine(window(node, range(half)), window(node, range(half, 2 * half)))
            size = half
        return among([*(window(node, range(i, i + 1)) for i in range(size)), *odd])

    def among(nodes: list[Node]) -> Node:
        return reduce_pairwise(combine, nodes, empty)

    return _reduced(x, axes, among, along)


def _sum_of_what_is_there(node: Node, shape: Shape, axis: int) -> Node:
    g = node.graph
    support = _support(node, _DEEPEST) if len(node.shape) == len(shape) > 1 else None
    if support is None or not g.absorbs_zeros:
        return summed(node, shape, axis)
    support = np.moveaxis(np.broadcast_to(support, shape), axis, -1)
    if support.sum(-1).max() > _SPARSE * shape[axis]:
        return summed(node, shape, axis)

    *lines, places = np.nonzero(support)
    flat = np.ravel_multi_index([*lines[:axis], places, *lines[axis:]], shape)
    line = np.ravel_multi_index(lines, support.shape[:-1])
    slots = np.arange(len(line)) - np.searchsorted(line, line)
    diagonals, on_diagonal = np.unique(places - lines[-1], return_inverse=True)
    if len(diagonals) <= 2 * (slots.max(initial=0) + 1):  # a band, whose pattern should show
        slots = on_diagonal
    terms = []
    for slot in range(slots.max(initial=-1) + 1):
        positions = np.full(support.shape[:-1], -1)
        positions.flat[line[slots == slot]] = flat[slots == slot]
        terms.append(g.select(g.numbers(positions >= 0), _only_at(node, positions), g.zero))
    return g.total(terms)


def _support(node: Node, depth: int) -> np.ndarray | None:
    """Where it may be other than zero, unless that is everywhere."""
    if node.known is not None:
        return node.known != 0 if node.shape or node.value == 0 else None
    if not depth or len(node.shape) < 2:
        return None
    deeper = functools.partial(_support, depth=depth - 1)
    match node.op, node.args:
        case "view", (base,):
            support = deeper(base)
            return None if support is None else node.detail.of(np.broadcast_to(support, base.shape))
        case "neg" | "div" | "fabs", (x, *_):
            return deeper(x)
        case "mul", (x, y):
            a, b = deeper(x), deeper(y) if y is not x else None
            return b if a is None else a if b is None else a & b
        case "add" | "sub", (x, y):
            return None if (a := deeper(x)) is None or (b := deeper(y)) is None else a | b
        case "select", (condition, x, y) if condition.numbers is not None:
            sides = [np.array(True) if side is None else side for side in map(deeper, (x, y))]
            return np.where(condition.numbers, sides[0], sides[1])
    return None


def _only_at(node: Node, positions: np.ndarray, depth: int = _DEEPEST) -> Node:
    """These entries of a matrix, with no others computed."""
    if not depth or len(node.shape) < 2 or node.numbers is not None:
        return gathered(node, positions)
    if node.op == "view":
        (base,), at = node.args, np.unravel_index(positions % node.size, node.shape)
        moved = np.ravel_multi_index([x[at] for x in node.detail.coordinates()], base.shape)
        return _only_at(base, np.where(positions < 0, -1, moved), depth - 1)
    if not is_entrywise(node):
        return gathered(node, positions)
    args = [_only_at(arg, positions, depth - 1) if arg.shape else arg for arg in node.args]
    return node.graph.rebuilt(node, args)
