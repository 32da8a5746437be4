"""Finds the costly code that only one arm of a select needs, so that a branch can skip it."""

from collections import Counter
from collections.abc import Callable, Sequence

from ..graph import Node
from ..indexing_maps import common_prefix_length
from ..libraries import LIBM

Arm = tuple[Node, bool]  # a condition, and its value
Guard = tuple[Arm, ...]  # from the outermost in

COSTS = {"div": 5, "sqrt": 8, **dict.fromkeys(LIBM, 40)}  # in multiplications
_BRANCH_COST = 30
_MAX_DEPTH = 8


def find_guards(nodes: Sequence[Node], is_live_out: Callable[[Node], bool]) -> dict[Node, Guard]:
    """Map each node to the arms that must all be taken for its value to be used."""
    guards: dict[Node, Guard] = {}
    costs = Counter[Guard]()
    for node in reversed(nodes):
        guard = guards[node] = () if is_live_out(node) else guards.get(node, ())
        for depth in range(len(guard)):
            costs[guard[: depth + 1]] += COSTS.get(node.op, 1)
        for i, arg in enumerate(node.args):
            is_arm = node.op == "select" and i > 0 and len(guard) < _MAX_DEPTH
            own = (*guard, (node.args[0], i == 1)) if is_arm else guard
            guards[arg] = _common_guard(guards[arg], own) if arg in guards else own

    def profitable_prefix(guard: Guard) -> Guard:
        return guard[: sum(costs[guard[: i + 1]] >= _BRANCH_COST for i in range(len(guard)))]

    return {node: profitable_prefix(guards[node]) for node in nodes}


def _common_guard(a: Guard, b: Guard) -> Guard:
    if a is b or not a or not b:
        return a and b
    return a[: common_prefix_length(a, b)]
