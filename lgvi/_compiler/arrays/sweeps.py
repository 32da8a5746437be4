"""Recurrences along the last axis of arrays, such as running sums and substitution in a band."""

from collections import Counter
from collections.abc import Callable, Sequence
from operator import attrgetter

from ..fusing import fuse_products
from ..graph import Graph
from ..nodes import Node, Shape

Turn = Callable[[Graph, list[Node], list[Node]], list[Node]]


class Recurrence:
    """A turn maps the carry and an entry of each operand to outputs, in a graph of its own.

    The first outputs are the next carry, which starts as zeros.
    """

    def __init__(self, turn: Turn, carried: int, operands: int) -> None:
        g = Graph()
        self.carry = [g.fresh("input") for _ in range(carried)]
        self.operands = [g.fresh("input") for _ in range(operands)]
        self.outputs = turn(g, self.carry, self.operands)
        uses, pending = Counter[Node](), list(self.outputs)
        while pending:
            uses[node := pending.pop()] += 1
            pending += node.args if uses[node] == 1 else ()
        nodes = sorted(uses, key=attrgetter("index"))
        fuse_products(nodes, uses, lambda node: None)
        self.nodes = [node for node in nodes if node.args and uses[node]]


RUNNING_SUM = Recurrence(lambda g, total, term: [total[0] + term[0]], 1, 1)


def swept(
    recurrence: Recurrence, operands: Sequence[Node], shape: Shape, backwards: bool = False
) -> list[Node]:
    """Each output at each turn."""
    g = operands[0].graph
    sweep = g.shaped("sweep", operands, shape, (recurrence, backwards))
    return [
        g.shaped("output", [sweep], shape, i) if output.value is None else g.constant(output.value)
        for i, output in enumerate(recurrence.outputs)
    ]


def running_sum(node: Node, shape: Shape, backwards: bool) -> Node:
    return node if node.value == 0 else swept(RUNNING_SUM, [node], shape, backwards)[0]
