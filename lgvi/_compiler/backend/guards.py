"""Finds the costly code that only one side of a selection needs, so that it can be skipped."""

from collections import Counter
from collections.abc import Callable, Sequence

from ..libraries import LIBM
from ..nodes import Node
from ..places import common_prefix_length

Side = tuple[Node, bool]  # a condition, and its value
Guard = tuple[Side, ...]  # from the outermost in

COSTS = {"div": 5, "sqrt": 8, **dict.fromkeys(LIBM, 40)}  # in products
_WORTH_A_BRANCH = 30
_DEEPEST = 8


def guards_of(nodes: Sequence[Node], is_needed: Callable[[Node], bool]) -> dict[Node, Guard]:
    """For each node, the sides that must all be taken if its value is to matter."""
    guards: dict[Node, Guard] = {}
    costs = Counter[Guard]()
    for node in reversed(nodes):
        guard = guards[node] = () if is_needed(node) else guards.get(node, ())
        for depth in range(len(guard)):
            costs[guard[: depth + 1]] += COSTS.get(node.op, 1)
        for i, arg in enumerate(node.args):
            is_side = node.op == "select" and i > 0 and len(guard) < _DEEPEST
            own = (*guard, (node.args[0], i == 1)) if is_side else guard
            guards[arg] = _shared(guards[arg], own) if arg in guards else own

    def worth_while(guard: Guard) -> Guard:
        return guard[: sum(costs[guard[: i + 1]] >= _WORTH_A_BRANCH for i in range(len(guard)))]

    return {node: worth_while(guards[node]) for node in nodes}


def _shared(a: Guard, b: Guard) -> Guard:
    if a is b or not a or not b:
        return a and b
    return a[: common_prefix_length(a, b)]
