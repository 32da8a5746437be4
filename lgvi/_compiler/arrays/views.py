"""The operations that rearrange or sum the entries of array nodes."""

from collections.abc import Sequence

import numpy as np

from ..graph import Graph
from ..limits import require_entries
from ..nodes import Node, Shape
from ..operations import of_one_kind
from ..places import Numbers, View

Parts = Sequence[tuple[View, Node]]
_CHEAP = ("mul", "fabs")
_NOT_ENTRYWISE = ("take", "look_up", "result", "inverse", "loop", "table", "print", "exchange")


def viewed(node: Node, view: View) -> Node:
    """It takes no code and no memory."""
    if not node.shape:
        return node
    view, g = view.of_last(len(node.shape)), node.graph
    if node.op == "view":
        return viewed(node.args[0], node.detail.then(view))
    if view.shape == node.shape and view == View.whole(node.shape):
        return node
    if node.op == "neg":
        return -viewed(node.args[0], view)
    if node.op == "join":
        for place, part in zip(node.detail, node.args, strict=True):
            if inner := view.within(place):
                return viewed(part, inner)
    if not view.shape and node.op in _CHEAP and sum(bool(arg.shape) for arg in node.args) == 1:
        return g.apply(node.op, *(viewed(arg, view) for arg in node.args))  # it may be all we need
    numbers = None if node.numbers is None else view.of(node.numbers)
    if numbers is not None and (constant := g.uniform(numbers)):
        return constant
    result = g.shaped("view", [node], view.shape, view)
    result.numbers = numbers
    return result


def spread(node: Node, shape: Shape, axes: Sequence[int]) -> Node:
    """The node, along these axes of an array of this shape."""
    sources = [axes.index(a) if a in axes else None for a in range(len(shape))]
    return viewed(node, View.along(shape, sources, len(axes)))


def assembled(g: Graph, shape: Shape, parts: Parts) -> Node:
    """An array with memory of its own, which the parts fill between them."""
    places, nodes = tuple(place for place, _ in parts), [node for _, node in parts]
    return g.shaped("join", nodes, shape, places)


def joined(shape: Shape, parts: Parts) -> Node:
    """The same values, in whatever form is cheapest."""
    place, first = parts[0]
    if place == View.whole(shape) or all(x is first and not x.shape for _, x in parts):
        return first
    if len(known := [x for _, node in parts if (x := node.known) is not None]) == len(parts):
        known = list(of_one_kind(known))
        numbers = np.empty(shape, known[0].dtype)
        for (place, _), values in zip(parts, known, strict=True):
            numbers[tuple(place.coordinates())] = values
        return first.graph.numbers(numbers)
    return assembled(first.graph, shape, parts)


def gathered(node: Node, positions: np.ndarray) -> Node:
    """The entries at these flat positions, and zero for a position of −1."""
    g, holes = node.graph, positions < 0
    require_entries(positions.size)
    if not node.shape or holes.all():
        zero = g.word(0) if isinstance(node.value, int) else g.zero
        return g.select(g.numbers(holes), zero, node)
    coordinates = np.unravel_index(positions % node.size, node.shape)
    if not holes.any() and (view := View.fitted(coordinates)):
        return viewed(node, view)
    if node.numbers is not None:
        return g.numbers(np.where(holes, 0, node.numbers[coordinates]))
    if node.op == "view":
        coordinates = tuple(x[coordinates] for x in node.detail.coordinates())
        (node,) = node.args
    positions = np.where(holes, -1, np.ravel_multi_index(coordinates, node.shape))
    return g.shaped("gather", [node], positions.shape, Numbers(positions))


def looked_up(position: Node, vector: Node) -> Node:
    """`vector[position]`, with the position clamped to the vector."""
    if not vector.shape:
        return vector
    if position.known is not None:
        return gathered(vector, np.nan_to_num(position.known).clip(0, vector.size - 1).astype(int))
    return vector.graph.shaped("look_up", [position, vector], position.shape)


def summed(node: Node, shape: Shape, axis: int) -> Node:
    """Over one axis of the array of this shape that the node stands for."""
    g, own = node.graph, axis - (len(shape) - len(node.shape))
    if own < 0:
        return g.constant(float(shape[axis])) * node
    if node.op == "neg":
        return -summed(node.args[0], shape, axis)
    return g.shaped("sum", [node], node.shape[:own] + node.shape[own + 1 :], own)


def is_entrywise(node: Node) -> bool:
    return bool(node.args) and node.detail is None and node.op not in _NOT_ENTRYWISE
