"""Recurrences along the last axis of arrays, such as prefix sums and banded substitution.

A "sweep" node runs a recurrence once over its operands, forwards or backwards.
"""

from collections import Counter
from collections.abc import Callable, Sequence
from operator import attrgetter

from ..contraction import contract_products
from ..graph import Graph, Node, Shape

StepFunction = Callable[[Graph, list[Node], list[Node]], list[Node]]


class Recurrence:
    """One step of a recurrence, in a graph of its own.

    The step maps the carry and one entry of each operand to its outputs. The first outputs are the
    next carry, which starts as zeros.
    """

    def __init__(self, step: StepFunction, carried: int, operands: int) -> None:
        g = Graph()
        self.carry = [g.fresh("input") for _ in range(carried)]
        self.operands = [g.fresh("input") for _ in range(operands)]
        self.outputs = step(g, self.carry, self.operands)
        uses, pending = Counter[Node](), list(self.outputs)
        while pending:
            uses[node := pending.pop()] += 1
            pending += node.args if uses[node] == 1 else ()
        nodes = sorted(uses, key=attrgetter("index"))
        contract_products(nodes, uses, lambda node: None)
        self.nodes = [node for node in nodes if node.args and uses[node]]


_PREFIX_SUM = Recurrence(lambda g, total, term: [total[0] + term[0]], 1, 1)


def run_sweep(
    recurrence: Recurrence, operands: Sequence[Node], shape: Shape, backwards: bool = False
) -> list[Node]:
    """Run the recurrence, and return for each output the array of its values at every step."""
    g = operands[0].graph
    node = g.array_op("sweep", operands, shape, (recurrence, backwards))
    return [
        g.array_op("sweep_output", [node], shape, i) if y.value is None else g.constant(y.value)
        for i, y in enumerate(recurrence.outputs)
    ]


def prefix_sum(node: Node, shape: Shape, backwards: bool) -> Node:
    return node if node.value == 0 else run_sweep(_PREFIX_SUM, [node], shape, backwards)[0]
