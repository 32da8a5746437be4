"""Where each value lies: in the slots of the array `work`, or in a table beside the code."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from .. import eigen
from ..graph import Graph, Loop
from ..nodes import Node
from ..places import Index, View, dot, row_major_strides
from .passes import Piece, Step, is_in_step
from .schedule import Home, Schedule

WORK = "%work"
_LINE, _PAGE = 8, 512  # in doubles


class Place(NamedTuple):
    memory: str
    offset: int
    strides: Index = ()

    def seen_through(self, view: View) -> "Place":
        strides = tuple(dot(step, self.strides) for step in view.steps)
        return Place(self.memory, self.offset + dot(view.corner, self.strides), strides)


class Memory:
    """A node gets its place when that is first asked for."""

    def __init__(self, graph: Graph, plan: Schedule) -> None:
        self._graph, self._inside = graph, plan.inside
        self._places: dict[Node, Place] = {}
        self.overwrites: dict[Node, Node] = {}  # the variable that a node is computed into
        self.tables: dict[str, np.ndarray] = {}
        self.size = self.zero = 0  # the second is a slot that holds 0

    def reserve(self, count: int) -> int:
        """An array starts on a cache line, and not a whole number of pages after the last."""
        first = self.size if count < _LINE else -(-self.size // _LINE) * _LINE
        self.size = first + count + _LINE * (-count % _PAGE < _LINE and count > 0)
        return first

    def pin(self, nodes: Iterable[Node]) -> None:
        """Lay these out first, with no gaps."""
        for node in nodes:
            self._places[node] = Place(WORK, self.size, row_major_strides(node.shape))
            self.size += node.size
        self.zero = self.reserve(1)

    def share(self, copy: Node, variable: Node, overwrites: bool) -> None:
        """Have the copy go to the variable: as its update, or else as its start."""
        if overwrites:
            self.overwrites[copy] = variable
        else:
            self._places[copy] = self.place(variable)

    def table(self, values: np.ndarray) -> str:
        self.tables[name := f"@table{len(self.tables)}"] = values
        return name

    def is_stored(self, node: Node) -> bool:
        return node in self._places or node in self._inside or node in self.overwrites

    def place(self, node: Node) -> Place:
        if node not in self._places:
            self._places[node] = self._new_place(node)
        return self._places[node]

    def _new_place(self, node: Node) -> Place:
        if node in self.overwrites:
            return self.place(self.overwrites[node])
        if node in self._inside:
            join, view = self._inside[node]
            return self.place(join).seen_through(view)
        match node.op:
            case "view":
                return self.place(node.args[0]).seen_through(node.detail)
            case "result":
                loop, i = self._graph.carried[node]
                return self.place(loop.variables[i])
            case "entry":
                return Place(WORK, self.place(node.args[0]).offset + int(node.args[1].value or 0))
            case "numbers":
                return Place(self.table(node.detail.array), 0, row_major_strides(node.shape))
            case "table":
                return Place(WORK, self.reserve(len(node.args)), (1,))
        order = eigen.order_of(node) if node.op in eigen.OPERATIONS else 0
        return Place(
            WORK, self.reserve(order * (order + 1) or node.size), row_major_strides(node.shape)
        )


def in_place_updates(
    graph: Graph, loop: Loop, plan: Schedule, steps: dict[Home, list[Step]], is_masked: bool
) -> dict[Node, Node]:
    """The updates that can be computed into their variables, since nothing reads those later.

    Where lanes are masked, only a piece's plain stores can do that.
    """
    last_read: dict[Node, float] = defaultdict(lambda: -1.0)
    written: dict[Node, int] = {}
    for position, step in enumerate(steps[loop]):
        for node in _nodes_of(graph, step, steps):
            for arg in node.args:
                is_abreast = isinstance(step, Piece) and is_in_step(node, arg)
                for variable in _variables_under(arg):
                    last_read[variable] = max(last_read[variable], position - is_abreast / 2)
        written |= dict.fromkeys(step.nodes if isinstance(step, Piece) else [step], position)

    def can_write(node: Node, variable: Node, is_part: bool) -> bool:
        """A piece may go on reading what it has overwritten, from the same entry's register."""
        if node.op in ("join", "output"):
            return not is_masked and all(can_write(arg, variable, True) for arg in node.args)
        is_plain = not is_part and node.op != "sum"
        if node not in written or (is_masked and not is_plain):
            return False
        return last_read[variable] < written[node] - (0 if is_plain else 0.5)

    found: dict[Node, Node] = {}
    for i in plan.live[loop][1:]:
        update, variable = loop.updates[i], loop.variables[i]
        is_free = update not in plan.inside and update not in found and update.op != "inverse"
        if is_free and update.shape == variable.shape and can_write(update, variable, False):
            found[update] = variable
    return found


def _nodes_of(graph: Graph, step: Step, steps: dict[Home, list[Step]]) -> Iterator[Node]:
    if isinstance(step, Piece):
        yield from step.nodes
        return
    yield step
    for inner in steps[graph.loops[step]] if step.op == "loop" else ():
        yield from _nodes_of(graph, inner, steps)


def _variables_under(node: Node) -> Sequence[Node]:
    while node.op == "view":
        node = node.args[0]
    return [node] if node.op == "variable" else node.args if node.op == "whole" else ()
