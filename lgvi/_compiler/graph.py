"""The SSA graph of a program: the expressions of `nodes`, with while loops and effects.

The rest of the compiler imports the graph and its nodes from here.
"""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import TypeVar

import numpy as np
from jax.extend.core import JaxprEqn, Var

from .._memory import gc_paused
from .limits import check_nodes
from .nodes import Node, NodePool, Shape, reduce_pairwise

__all__ = ["Graph", "Loop", "Node", "Shape", "array", "new_graph", "reduce_pairwise"]

_GROWTH_SAMPLE = 100_000  # nodes to build before extrapolating the size of a long job

Item = TypeVar("Item")


@dataclass(eq=False)
class Loop:
    """A while loop, whose variables are its φ-nodes. The first variable is the condition.

        variables = starts
        while variables[0]: read(input_row); write(output_row); variables = updates

    In a `persistent` loop only the condition is initialised. The other variables keep the values
    that the last execution left in them.
    """

    starts: Sequence[Node]
    variables: Sequence[Node]
    updates: Sequence[Node] = field(default_factory=list)
    # The array that each iteration records, if any.
    output_row: Sequence[Node] = field(default_factory=list)
    persistent: bool = False
    effects: Sequence[Node] = field(default_factory=list)
    # A variable that each iteration loads from the table, just before its output row.
    input_row: Node | None = None


class Graph(NodePool):
    """The builder of one program, which also tracks its loops, its effects and its size."""

    def __init__(self) -> None:
        super().__init__()
        self.unrolls_scans = True  # so that they can be differentiated
        self.signed_vars: set[Var] = set()  # the jaxpr's variables whose signed zeros matter
        self.effects: list[Node] = []  # the current block's prints, and loops that print
        self.print_equations: list[JaxprEqn] = []
        self.loops: dict[Node, Loop] = {}
        # The loop and position of each loop variable and loop result.
        self.carried: dict[Node, tuple[Loop, int]] = {}
        self.guard = self.one  # the condition under which JAX would run the current code

    def clear(self) -> None:
        """Break the reference cycles with the nodes, in batches so that other threads can run."""
        tables = self._constants, self.nominal, self.loops, self.carried, self.views, self.effects
        for table in tables:
            table.clear()
        for interned in self._interned.values():
            while interned:
                interned.popitem()
        while self.nodes:
            del self.nodes[-_GROWTH_SAMPLE:]

    def budgeted(self, items: Sequence[Item], tapering: bool = False) -> Iterator[Item]:
        """Yield the items, and raise `TooLargeError` once the growth so far predicts an overflow.

        In a `tapering` job, later items make fewer nodes than earlier ones.
        """
        first = checked = len(self.nodes)
        for done, item in enumerate(items):
            if len(self.nodes) > checked + _GROWTH_SAMPLE:
                checked = len(self.nodes)
                if done > 1:  # the first may have made what all the others share
                    rest = (checked - first) / done * (len(items) - done)
                    check_nodes(checked + rest / (3 if tapering else 1.5))
            yield item

    def persist(self, refresh: Node, nodes: Iterable[Node]) -> dict[Node, Node]:
        """Map each node to the value that it had when `refresh` last held, or NaN before that."""
        nodes = [node for node in dict.fromkeys(nodes) if node.known_value is None]
        loop = self.open_loop([refresh, *[self.zero] * len(nodes)], [(), *(x.shape for x in nodes)])
        loop.persistent = True
        return dict(zip(nodes, self.close_loop(loop, [self.zero, *nodes])[1:], strict=True))

    def swap_persistent(self, wanted: Node) -> None:
        """Swap all persistent values with a spare set if `wanted`, before any loop built later."""
        table = self.intern("table", self.apply("and", self.guard, wanted))
        self.effects.append(self.fresh("swap", table, *self.effects[-1:]))

    def print(self, guard: Node, message: Sequence[Node]) -> None:
        """Add a print. It depends on the previous effect, which keeps the effects in order."""
        table = self.intern("table", guard, *message)
        self.effects.append(self.fresh("print", table, *self.effects[-1:]))

    @contextmanager
    def guarded_by(self, condition: Node) -> Iterator[None]:
        """Build code whose loops and prints run only if `condition` holds."""
        before, self.guard = self.guard, self.apply("and", self.guard, condition)
        try:
            yield
        finally:
            self.guard = before

    @contextmanager
    def loop_body(self, loop: Loop) -> Iterator[None]:
        """Build the body of a loop, and collect its effects."""
        guard, effects = self.guard, self.effects
        self.guard, self.effects = loop.variables[0], effects[-1:]
        try:
            yield
            loop.effects = self.effects[-1:] if self.effects[-1:] != effects[-1:] else []
        finally:
            self.guard, self.effects = guard, effects

    def open_loop(self, starts: Sequence[Node], shapes: Iterable[Shape]) -> Loop:
        """Start a loop, with a new variable of each shape."""
        return Loop(starts, [self.fresh("variable", shape=shape) for shape in shapes])

    def close_loop(
        self, loop: Loop, updates: Sequence[Node], entered: Node | None = None
    ) -> list[Node]:
        """Finish a loop, and return the values of its variables after it.

        `entered` is the initial condition without the enclosing guard.
        """
        # Variables are overwritten in place, so one that feeds another is copied first.
        loop.updates = [
            self.fresh("copy", x, shape=x.shape) if x is not own and x.loop_variables() else x
            for x, own in zip(map(Node.resolve, updates), loop.variables, strict=True)
        ]
        node = self.fresh("loop", *loop.starts, *loop.updates, *loop.effects)
        self.loops[node] = loop
        results = list(loop.starts)
        for i, (variable, start) in enumerate(zip(loop.variables, loop.starts, strict=True)):
            if i > 0 and loop.updates[i] is variable:
                # The variable is invariant, so what depends on it alone can be hoisted.
                is_alias = start.shape == variable.shape and start.data is None
                variable.op = "alias" if is_alias else "copy"
                variable.args = (start,)
                continue
            self.carried[variable] = loop, i
            if loop.updates[i].value is not None and i > 0:
                results[i] = self.select(entered or loop.starts[0], loop.updates[i], start)
            else:
                results[i] = self.fresh("result", node, shape=variable.shape)
                self.carried[results[i]] = loop, i
        if loop.input_row:
            self.carried[loop.input_row] = loop, len(loop.variables)
            loop.starts, loop.updates = [*loop.starts, self.zero], [*loop.updates, loop.input_row]
            loop.variables = [*loop.variables, loop.input_row]
        if loop.effects:
            self.effects.append(results[0])
        return results


@contextmanager
def new_graph() -> Iterator[Graph]:
    """Yield an empty graph, with the garbage collector paused, and free it afterwards."""
    with gc_paused():
        graph = Graph()
        try:
            yield graph
        finally:
            graph.clear()


def array(nodes: Sequence[object], shape: Shape | None = None) -> np.ndarray:
    """Return a NumPy object array of these nodes."""
    result = np.fromiter(nodes, dtype=object, count=len(nodes))
    return result if shape is None else result.reshape(shape)
