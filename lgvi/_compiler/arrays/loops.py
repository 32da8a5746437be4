"""A loop whose variables are arrays.

A cell of an array is one variable. If the body treats its parts differently, it becomes a "whole"
of several, so that a part which is never read, or never changes, costs nothing.
"""

import math
from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from ..graph import Graph, array
from ..nodes import Node
from ..places import View
from . import ranges
from .blocks import Blocks, extent, shared_axes


class ArrayLoop:
    def __init__(self, g: Graph, flag: Node, starts: Sequence[Blocks]) -> None:
        self._g, self._starts = g, starts
        cells = [item for x in starts for item in x.items()]
        self.loop = g.open_loop([flag], [(), *(extent(box) for box, _ in cells)])
        flag, *variables = self.loop.variables
        self.variables = _on_axes([x.axes for x in starts], variables)

    def close(
        self, flag: Node, updates: Sequence[Blocks], turns: Node | None = None
    ) -> list[Blocks]:
        """Give the arrays after the loop."""
        loop = self.loop
        axes = [shared_axes(pair) for pair in zip(self.variables, updates, strict=True)]
        after, before = _flatten(updates, axes), _flatten(self._starts, axes)
        for start in before:
            _make_older(start, loop.variables[0].index)
        pairs = zip(self.variables, axes, strict=True)
        parts = [node for x, cuts in pairs for node in self._split(x, cuts)]
        loop.starts, loop.variables = [loop.starts[0], *before], [loop.variables[0], *parts]
        return _on_axes(axes, self._g.close_loop(loop, [flag, *after], turns)[1:])

    def _split(self, x: Blocks, axes: Sequence[ranges.Axis]) -> list[Node]:
        """The variable for each cell of the finer cuts."""
        if tuple(axes) == x.axes:
            return list(x.cells.flat)
        found, parts = list(map(ranges.sources, x.axes, axes)), []
        places: dict[Node, dict[View, Node]] = defaultdict(dict)
        for at in np.ndindex(*map(len, axes)):
            whole, box = x.cells[tuple(found[a][i][0] for a, i in enumerate(at))], []
            for a, i in enumerate(at):
                k, first, step = found[a][i]
                if len(x.axes[a][k]) > 1:
                    count = len(axes[a][i])
                    box.append(range(first, first + count * max(step, 1), max(step, 1)))
            place = View.box(*box)
            if place.shape != whole.shape:
                places[whole][place] = self._g.fresh("variable", shape=place.shape)
                places[whole][place].index = whole.index - 0.5
            parts.append(places[whole][place] if place.shape != whole.shape else whole)
        for whole, own in places.items():
            whole.op, whole.args, whole.detail = "whole", tuple(own.values()), tuple(own)
            for view in self._g.views.pop(whole, ()):
                _redirect(view, own)
        return parts


def _flatten(arrays: Sequence[Blocks], axes: Sequence[Sequence[ranges.Axis]]) -> list[Node]:
    """List the blocks of all the arrays, refined to these partitions."""
    return [node for x in map(Blocks.refined, arrays, axes) for node in x.cells.flat]


def _on_axes(axes: Sequence[Sequence[ranges.Axis]], nodes: Sequence[Node]) -> list[Blocks]:
    arrays, rest = [], iter(nodes)
    for cuts in axes:
        counts = tuple(map(len, cuts))
        arrays.append(Blocks(cuts, array([next(rest) for _ in range(math.prod(counts))], counts)))
    return arrays


def _make_older(node: Node, index: float) -> None:
    """A part of a start is made when the loop closes, but must seem older than the body."""
    if node.index >= index:
        node.index = index - 2**-8
        for arg in node.args:
            _make_older(arg, node.index)


def _redirect(view: Node, parts: dict[View, Node]) -> None:
    """Read the part that holds all of the view, if one does."""
    if view.detail in parts:
        view.op, view.args, view.detail = "alias", (parts[view.detail],), None
        return
    for place, part in parts.items():
        if inner := view.detail.within(place):
            view.args, view.detail = (part,), inner
            return
