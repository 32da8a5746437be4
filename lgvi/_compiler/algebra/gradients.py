"""The derivatives of one node in a vector of unknowns, with their pattern."""

import itertools
import math
from collections.abc import Iterable

import numpy as np

from ..arrays import ranges
from ..arrays.blocks import Blocks
from ..arrays.picking import pick
from ..arrays.views import gathered, joined, spread, summed, viewed
from ..graph import Graph
from ..limits import require_entries
from ..nodes import Node, Shape
from ..places import Numbers, View


class Columns(Numbers):
    """The unknown that each entry of a node has a derivative in, or −1 for none.

    Where an entry has several, as a sum does, they lie along `extra` leading axes. The array has
    one entry along any axis on which it does not vary.
    """

    def __init__(self, array: np.ndarray, extra: Shape) -> None:
        super().__init__(array)
        self.extra = extra

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Columns) and self.extra == other.extra and super().__eq__(other)

    __hash__ = Numbers.__hash__


Key = int | Columns  # an int is the same unknown for every entry
Gradient = dict[Key, Node]  # zeros are left out
Matrix = dict[range, Gradient]  # by its rows


def key_of(columns: np.ndarray, extra: Shape = ()) -> Key:
    for axis in range(columns.ndim):
        first = columns[(*[slice(None)] * axis, slice(1))]
        is_alike = columns.strides[axis] == 0 or (
            (first == columns[(*[slice(None)] * axis, slice(-1, None))]).all()
            and (first == columns).all()
        )
        columns = first if is_alike else columns
    require_entries(columns.size)
    return Columns(np.array(columns), extra) if extra or columns.size > 1 else int(columns.item())


def extra_of(key: Key) -> Shape:
    return () if isinstance(key, int) else key.extra


def columns_of(key: Key, shape: Shape) -> np.ndarray:
    """For each derivative of a node of this shape."""
    require_entries(math.prod(full := extra_of(key) + shape))
    return np.broadcast_to(key if isinstance(key, int) else key.array, full)


def entries_of(matrix: Matrix) -> int:
    """With those that repeat."""

    def count(rows: range, key: Key) -> int:
        share = 1.0 if isinstance(key, int) else (key.array >= 0).mean()
        return round(share * len(rows) * math.prod(extra_of(key)))

    return sum(count(r, key) for r, row in matrix.items() for key in row)


def collected(terms: Iterable[tuple[Key, Node]]) -> Gradient:
    found: Gradient = {}
    for key, d in terms:
        found[key] = found[key] + d if key in found else d
    return {key: d for key, d in found.items() if d.value != 0 and key != -1}


def rearranged(gradient: Gradient, view: View) -> Gradient:
    """That of a view of the node."""

    def term(key: Key, d: Node) -> tuple[Key, Node]:
        if isinstance(key, int):
            return key, viewed(d, view)
        full = view.under(key.extra)
        return key_of(full.of(key.array), key.extra), viewed(d, full)

    return collected(map(term, gradient, gradient.values()))


def lifted(gradient: Gradient, own: Shape, shape: Shape) -> Gradient:
    """That of the node, broadcast from its own shape to this one."""
    if own == shape or all(isinstance(key, int) for key in gradient):
        return gradient
    axes = [None] * (len(shape) - len(own)) + list(range(len(own)))
    return rearranged(gradient, View.along(shape, axes, len(own)))


def of_gather(gradient: Gradient, shape: Shape, positions: np.ndarray) -> Gradient:
    def term(key: Key, d: Node) -> tuple[Key, Node]:
        extra = extra_of(key)
        require_entries(math.prod(extra) * positions.size)
        layers = np.arange(math.prod(extra)).reshape(extra + (1,) * positions.ndim)
        places = np.where(positions < 0, -1, positions + layers * math.prod(shape))
        columns = np.where(places < 0, -1, columns_of(key, shape).ravel()[places])
        return key_of(columns, extra), gathered(d, places)

    return collected(map(term, gradient, gradient.values()))


def of_sum(gradient: Gradient, shape: Shape, axis: int) -> Gradient:
    """Derivatives in one unknown are added up. Those in several gain an extra axis."""

    def term(key: Key, d: Node) -> tuple[Key, Node]:
        extra = extra_of(key)
        full, k = extra + shape, len(extra)
        if isinstance(key, int):
            return key, summed(d, shape, axis)
        if key.array.shape[k + axis] == 1:
            return key_of(key.array.squeeze(k + axis), extra), summed(d, full, k + axis)
        order = [*range(k), k + axis, *(k + a for a in range(len(shape)) if a != axis)]
        turned = View.along([full[a] for a in order], order, len(full))
        return key_of(key.array.transpose(order), (*extra, shape[axis])), viewed(d, turned)

    return collected(map(term, gradient, gradient.values()))


def of_join(g: Graph, shape: Shape, parts: Iterable[tuple[View, Gradient]]) -> Gradient:
    """The first terms of all the parts make one term, and so on."""
    places, gradients = zip(*parts, strict=True)
    slots: dict[tuple[Shape, int], dict[int, Key]] = {}
    for i, gradient in enumerate(gradients):
        for key in gradient:
            extra = extra_of(key)
            free = next(n for n in itertools.count() if i not in slots.get((extra, n), ()))
            slots.setdefault((extra, free), {})[i] = key

    def term(extra: Shape, keys: dict[int, Key]) -> tuple[Key, Node]:
        require_entries(math.prod(extra + shape))
        columns = np.full(extra + shape, -1)
        for i, key in keys.items():
            columns[(..., *places[i].coordinates())] = columns_of(key, places[i].shape)
        slopes = [gradients[i][keys[i]] if i in keys else g.zero for i in range(len(places))]
        stacks = [place.under(extra) for place in places]
        return key_of(columns, extra), joined(extra + shape, list(zip(stacks, slopes, strict=True)))

    return collected(term(extra, keys) for (extra, _), keys in slots.items())


def every_column(size: int, rank: int) -> Key:
    return key_of(np.arange(size).reshape(size, *[1] * rank), (size,))


def dense(g: Graph, gradient: Gradient, shape: Shape, numbers: np.ndarray) -> Node:
    """With a leading axis for the unknowns, under these numbers. It leaves out those of −1.

    The last of the numbers is a −1 that stands for no unknown.
    """
    size, rank = int(numbers.max()) + 1, len(shape)
    require_entries(size * math.prod(shape))

    def rows_of(parts: dict[range, Node]) -> Node:
        places = (View.box(r, *map(range, shape)) for r in parts)
        return joined((size, *shape), list(zip(places, parts.values(), strict=True)))

    lone = {int(numbers[key]): d for key, d in gradient.items() if isinstance(key, int)}
    is_full = len(lone) >= ranges.SHORTEST
    terms = []
    if is_full:
        terms.append(rows_of({range(j, j + 1): lone.get(j, g.zero) for j in range(size)}))
    for key, d in gradient.items():
        if isinstance(key, int) and is_full:
            continue
        extra = extra_of(key)
        columns = numbers[np.reshape(key, (1,) * rank) if isinstance(key, int) else key.array]
        is_line = len(extra) == 1 and columns.size == extra[0] == len(columns)
        if is_line and (r := ranges.as_range(columns.ravel())):
            gaps = filter(None, ranges.complement(r, size))
            terms.append(rows_of({r: d} | dict.fromkeys(gaps, g.zero)))
            continue
        full, k = (*extra, size, *shape), len(extra)
        others = [a for a in range(len(full)) if a != k]
        varying = [a for a, n in zip(others, columns.shape, strict=True) if n > 1]
        own = spread(g.numbers(columns.squeeze().astype(float)), full, varying)
        hit = g.apply("eq", own, spread(g.numbers(np.arange(float(size))), full, [k]))
        term = g.select(hit, spread(d, full, others), g.zero)
        for axis in range(k):
            term = summed(term, full[axis:], 0)
        terms.append(term)
    return g.total(terms)


def applied(g: Graph, gradient: Gradient, shape: Shape, vector: Blocks) -> Node:
    """The derivative along the vector."""
    result = g.zero
    for key, d in gradient.items():
        full = extra_of(key) + shape
        if isinstance(key, int):
            term = d * vector.entry(key)
        else:
            varying = [a for a, n in enumerate(key.array.shape) if n > 1]
            term = d * spread(pick(vector, key.array.squeeze()), full, varying)
        for axis in range(len(full) - len(shape)):
            term = summed(term, full[axis:], 0)
        result += term
    return result
