"""Assigns memory to values: slots of the array `work`, or constant tables in the module."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from .. import eigen
from ..graph import Graph, Loop, Node
from ..indexing_maps import Index, View, dot, row_major_strides
from .loop_fusion import Region, Step, can_fuse
from .schedule import NodeSchedule, Scope

WORK = "%work"
_LINE, _PAGE = 8, 512  # in doubles


class MemRef(NamedTuple):
    """A strided reference into a buffer, which is `work` or a constant table."""

    buffer: str
    offset: int
    strides: Index = ()

    def view(self, view: View) -> "MemRef":
        strides = tuple(dot(step, self.strides) for step in view.steps)
        return MemRef(self.buffer, self.offset + dot(view.origin, self.strides), strides)


class Allocator:
    """The memory layout of a program. A node is allocated when its place is first asked for."""

    def __init__(self, graph: Graph, sched: NodeSchedule) -> None:
        self._graph, self._embedded = graph, sched.embedded
        self._refs: dict[Node, MemRef] = {}
        # The loop variable that each update is stored in.
        self.destinations: dict[Node, Node] = {}
        self.tables: dict[str, np.ndarray] = {}
        self.size = self.zero = 0  # `zero` is a slot that holds 0

    def reserve(self, count: int) -> int:
        """Reserve slots, and return the first.

        An array starts on a cache line, and is padded so that the next is not a whole number of
        pages away, which would alias in the cache.
        """
        first = self.size if count < _LINE else -(-self.size // _LINE) * _LINE
        self.size = first + count + _LINE * (-count % _PAGE < _LINE and count > 0)
        return first

    def pin(self, nodes: Iterable[Node]) -> None:
        """Lay these nodes out first, with no gaps."""
        for node in nodes:
            self._refs[node] = MemRef(WORK, self.size, row_major_strides(node.shape))
            self.size += node.size
        self.zero = self.reserve(1)

    def coalesce_copy(self, copy: Node, variable: Node, is_update: bool) -> None:
        """Store a copy directly in a loop variable: as its update, or else as its initial value."""
        if is_update:
            self.destinations[copy] = variable
        else:
            self._refs[copy] = self.ref(variable)

    def add_table(self, values: np.ndarray) -> str:
        self.tables[name := f"@table{len(self.tables)}"] = values
        return name

    def is_stored(self, node: Node) -> bool:
        return node in self._refs or node in self._embedded or node in self.destinations

    def ref(self, node: Node) -> MemRef:
        if node not in self._refs:
            self._refs[node] = self._allocate(node)
        return self._refs[node]

    def _allocate(self, node: Node) -> MemRef:
        if node in self.destinations:
            return self.ref(self.destinations[node])
        if node in self._embedded:
            parent, view = self._embedded[node]
            return self.ref(parent).view(view)
        match node.op:
            case "view":
                return self.ref(node.args[0]).view(node.params)
            case "result":
                loop, i = self._graph.carried[node]
                return self.ref(loop.variables[i])
            case "eigh_entry":
                return MemRef(WORK, self.ref(node.args[0]).offset + int(node.args[1].value or 0))
            case "constant_array":
                return MemRef(self.add_table(node.params.array), 0, row_major_strides(node.shape))
            case "table":
                return MemRef(WORK, self.reserve(len(node.args)), (1,))
        order = eigen.matrix_order(node) if node.op in eigen.OPERATIONS else 0
        size = order * (order + 1) or node.size
        return MemRef(WORK, self.reserve(size), row_major_strides(node.shape))


def in_place_updates(
    graph: Graph, loop: Loop, sched: NodeSchedule, steps: dict[Scope, list[Step]], is_masked: bool
) -> dict[Node, Node]:
    """Find the updates that can overwrite their loop variables, which are dead by then.

    If lanes are masked, only a region's plain stores can do that.
    """
    last_read: dict[Node, float] = defaultdict(lambda: -1.0)
    written: dict[Node, int] = {}
    for position, step in enumerate(steps[loop]):
        for node in _step_nodes(graph, step, steps):
            for arg in node.args:
                is_fused = isinstance(step, Region) and can_fuse(node, arg)
                for variable in arg.loop_variables():
                    last_read[variable] = max(last_read[variable], position - is_fused / 2)
        written |= dict.fromkeys(step.nodes if isinstance(step, Region) else [step], position)

    def can_write(node: Node, variable: Node, is_part: bool) -> bool:
        """A region may still read what it has overwritten, from that entry's register."""
        if node.op in ("concat", "sweep_output"):
            return not is_masked and all(can_write(arg, variable, True) for arg in node.args)
        is_plain = not is_part and node.op != "sum"
        if node not in written or (is_masked and not is_plain):
            return False
        return last_read[variable] < written[node] - (0 if is_plain else 0.5)

    found: dict[Node, Node] = {}
    for i in sched.live[loop][1:]:
        update, variable = loop.updates[i], loop.variables[i]
        is_free = update not in sched.embedded and update not in found and update.op != "inverse"
        if is_free and update.shape == variable.shape and can_write(update, variable, False):
            found[update] = variable
    return found


def _step_nodes(graph: Graph, step: Step, steps: dict[Scope, list[Step]]) -> Iterator[Node]:
    if isinstance(step, Region):
        yield from step.nodes
        return
    yield step
    for inner in steps[graph.loops[step]] if step.op == "loop" else ():
        yield from _step_nodes(graph, inner, steps)
