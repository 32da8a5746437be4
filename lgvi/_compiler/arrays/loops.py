"""While loops that carry arrays.

Each block of an array is one loop variable. If the body treats the parts of a block differently,
the variable is split, so that a part which is dead or invariant costs nothing.
"""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from ..graph import Graph, Node
from ..indexing_maps import View
from . import ranges
from .blocks import Arrays, Blocks, block_shape, common_axes


class ArrayLoop:
    """A loop under construction. Its body is built from `variables`, and then it is closed."""

    def __init__(self, g: Graph, condition: Node, starts: Arrays) -> None:
        self._g, self._starts = g, starts
        blocks = [item for x in starts for item in x.items()]
        self.loop = g.open_loop([condition], [(), *(block_shape(box) for box, _ in blocks)])
        condition, *variables = self.loop.variables
        self.variables = _unflatten([x.axes for x in starts], variables)

    def close(self, condition: Node, updates: Arrays, entered: Node | None = None) -> list[Blocks]:
        """Finish the loop, and return the arrays after it."""
        loop = self.loop
        axes = [common_axes(pair) for pair in zip(self.variables, updates, strict=True)]
        after, before = _flatten(updates, axes), _flatten(self._starts, axes)
        for start in before:
            _order_before(start, loop.variables[0].index)
        pairs = zip(self.variables, axes, strict=True)
        parts = [node for x, partition in pairs for node in self._split(x, partition)]
        loop.starts, loop.variables = [loop.starts[0], *before], [loop.variables[0], *parts]
        return _unflatten(axes, self._g.close_loop(loop, [condition, *after], entered)[1:])

    def _split(self, x: Blocks, axes: ranges.Axes) -> list[Node]:
        """Split the variables of x to match a finer partition, and return one for each block."""
        if tuple(axes) == x.axes:
            return list(x.blocks.flat)
        found, parts = list(map(ranges.locate, x.axes, axes)), []
        places: dict[Node, dict[View, Node]] = defaultdict(dict)
        for at in np.ndindex(*map(len, axes)):
            parent, box = x.blocks[tuple(found[a][i][0] for a, i in enumerate(at))], []
            for a, i in enumerate(at):
                k, first, step = found[a][i]
                if len(x.axes[a][k]) > 1:
                    count = len(axes[a][i])
                    box.append(range(first, first + count * max(step, 1), max(step, 1)))
            place = View.slice(*box)
            if place.shape != parent.shape:
                places[parent][place] = self._g.fresh("variable", shape=place.shape)
                places[parent][place].index = parent.index - 0.5
            parts.append(places[parent][place] if place.shape != parent.shape else parent)
        for parent, own in places.items():
            parent.op, parent.args, parent.params = "split", tuple(own.values()), tuple(own)
            for view in self._g.views.pop(parent, ()):
                _redirect_view(view, own)
        return parts


def _flatten(arrays: Arrays, axes: Sequence[ranges.Axes]) -> list[Node]:
    """List the blocks of all the arrays, refined to these partitions."""
    return [node for x in map(Blocks.refine, arrays, axes) for node in x.blocks.flat]


def _unflatten(axes: Sequence[ranges.Axes], nodes: Sequence[Node]) -> list[Blocks]:
    """Group a flat list of nodes into arrays with these partitions."""
    rest = iter(nodes)
    return [Blocks.from_flat(own, rest) for own in axes]


def _order_before(node: Node, index: float) -> None:
    """Move a node before `index` in the topological order.

    The parts of an initial value are made when the loop closes, but must precede its body.
    """
    if node.index >= index:
        node.index = index - 2**-8
        for arg in node.args:
            _order_before(arg, node.index)


def _redirect_view(view: Node, parts: dict[View, Node]) -> None:
    """Point a view of a split variable at the part that holds all of it, if one does."""
    if view.params in parts:
        view.op, view.args, view.params = "alias", (parts[view.params],), None
        return
    for place, part in parts.items():
        if inner := view.params.relative_to(place):
            view.args, view.params = (part,), inner
            return
