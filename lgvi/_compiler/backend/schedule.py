"""Places each node that matters in the outermost loop where its arguments are known.

A large model has a million nodes, so these passes go through them in the order of their making,
and keep what they learn in lists by `Node.index`.
"""

from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

from ..graph import Graph, Loop, Node

GIVEN = ("constant", "input", "variable")
_FUSED = {("add", 0): "fma", ("add", 1): "fma", ("sub", 0): "fms", ("sub", 1): "fnma"}

Home = Loop | None  # a loop's body, or the top level


class Schedule(NamedTuple):
    levels: dict[Home, list[list[Node]]]  # a node needs only nodes of earlier levels
    live: dict[Loop, list[int]]  # the variables of each loop that something needs
    outputs: list[Node]


def schedule(graph: Graph, outputs: Sequence[Node]) -> Schedule:
    """This rewrites the graph, so it can be done only once."""
    outputs = list(map(_resolved, outputs))
    uses, live = _uses(graph, [*outputs, *graph.effects])
    for node, loop in graph.loops.items():
        if loop in live:
            parts = (loop.starts, loop.updates)
            carried = (part[i] for part in parts for i in live[loop])
            node.args = (*carried, *loop.row, *loop.effects)
            uses[node.index] = 1
    nodes = [node for node in graph.nodes if uses[node.index]]
    homes = _outermost_homes(graph, nodes, list(live))
    for loop in live:
        if loop.keeps:
            _sink(loop, [loop.updates[i] for i in live[loop]], uses, homes)
    _fuse_products(nodes, uses, homes)

    depths = [0] * len(uses)
    levels: dict[Home, dict[int, list[Node]]] = {home: defaultdict(list) for home in (None, *live)}
    for node in nodes:
        if uses[node.index] and node.op not in GIVEN:
            depth = 0
            for arg in node.args:
                if depths[arg.index] > depth:
                    depth = depths[arg.index]
            depths[node.index] = depth + 1
            levels[homes[node.index]][depth].append(node)
    in_order = {home: [block[depth] for depth in sorted(block)] for home, block in levels.items()}
    return Schedule(in_order, live, outputs)


def _resolved(node: Node) -> Node:
    while node.op == "alias":
        node = node.args[0]
    return node


def _uses(graph: Graph, outputs: list[Node]) -> tuple[list[int], dict[Loop, list[int]]]:
    """How often each node is needed, and the live variables. On the way, take the aliases out."""
    for loop in graph.loops.values():
        loop.starts, loop.updates, loop.row = (
            list(map(_resolved, nodes)) for nodes in (loop.starts, loop.updates, loop.row)
        )
    live: dict[Loop, list[int]] = defaultdict(list)
    uses, pending = [0] * len(graph.nodes), list(outputs)
    while pending:
        node = pending.pop()
        uses[node.index] += 1
        if uses[node.index] > 1:
            continue
        if node.op == "result":
            loop, i = graph.carried[node]
            pending.append(loop.variables[i])
        elif node.op == "variable":
            loop, i = graph.carried[node]
            if loop not in live:
                pending += [loop.variables[0], *loop.row, *loop.effects]
            live[loop].append(i)
            pending += [loop.starts[i], loop.updates[i]]
        else:
            for arg in node.args:
                if arg.op == "alias":
                    node.args = tuple(map(_resolved, node.args))
                    break
            pending += node.args
    outer_first = sorted(live, key=lambda loop: loop.variables[0].index)
    return uses, {loop: sorted(live[loop]) for loop in outer_first}


def _outermost_homes(graph: Graph, nodes: list[Node], loops: list[Loop]) -> list[Home]:
    bits = {loop: 1 << i for i, loop in enumerate(loops)}
    varies_in = [0] * len(graph.nodes)  # a set of loops, as bits
    for node in nodes:
        mask = bits[graph.carried[node][0]] if node.op == "variable" else 0
        for arg in node.args:
            mask |= varies_in[arg.index]
        varies_in[node.index] = mask & ~bits[graph.loops[node]] if node.op == "loop" else mask
    homes: list[Home] = [None, *loops]
    return [homes[mask.bit_length()] for mask in varies_in]


def _sink(loop: Loop, pending: list[Node], uses: list[int], homes: list[Home]) -> None:
    """Move what only kept values need to where they are refreshed, unless it never changes."""
    seen: dict[Node, int] = defaultdict(int)
    while pending:
        node = pending.pop()
        seen[node] += 1
        is_movable = homes[node.index] is not None and node.op not in (*GIVEN, "result")
        if is_movable and seen[node] == uses[node.index]:
            homes[node.index] = loop
            pending += node.args


def _fuse_products(nodes: list[Node], uses: list[int], homes: list[Home]) -> None:
    """LLVM could, but would choose differently in loops and lanes, which must agree to the bit."""
    for node in nodes:
        if node.op == "add" or node.op == "sub":
            home, best = homes[node.index], None
            for side, product in enumerate(node.args):
                is_product = product.op == "mul" and homes[product.index] is home
                if is_product and (best is None or uses[product.index] == 1):
                    best = side
            if best is not None:
                product, other = node.args[best], node.args[1 - best]
                node.op, node.args = _FUSED[node.op, best], (*product.args, other)
                uses[product.index] -= 1
                if uses[product.index]:
                    for factor in product.args:
                        uses[factor.index] += 1
