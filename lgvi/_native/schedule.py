"""Orders the nodes that matter, each in the outermost loop where its arguments are known."""

from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

from .graph import Graph, Loop, Node


class Schedule(NamedTuple):
    blocks: dict[Loop | None, list[Node]]  # each loop's body, and under None the top level
    live: dict[Loop, list[int]]  # the variables of each loop that something needs


def schedule(graph: Graph, outputs: Sequence[Node]) -> Schedule:
    live = _live_variables(graph, outputs)
    loops = sorted(live, key=lambda loop: loop.variables[0].index)  # outer ones come first
    bits = {loop: 1 << i for i, loop in enumerate(loops)}
    homes: list[Loop | None] = [None, *loops]
    blocks: dict[Loop | None, list[Node]] = {home: [] for home in homes}

    def needs(node: Node) -> Sequence[Node]:
        if node.op != "loop":
            return node.args
        loop = graph.loops[node]
        return [*(part[i] for part in (loop.starts, loop.updates) for i in live[loop]), *loop.row]

    # Depth first, so that a value is used soon after it is made, while it is in a register.
    varies_in: dict[Node, int] = {}  # a set of loops, as bits
    pending = list(reversed(outputs))
    while pending:
        node = pending[-1]
        if node in varies_in:
            pending.pop()
            continue
        args = needs(node)
        missing = [arg for arg in args if arg not in varies_in]
        if missing:
            pending.extend(reversed(missing))
            continue
        mask = bits[graph.carried[node][0]] if node.op == "variable" else 0
        for arg in args:
            mask |= varies_in[arg]
        if node.op == "loop":
            mask &= ~bits[graph.loops[node]]
        varies_in[node] = mask
        if node.op not in ("constant", "input", "variable", "result"):
            blocks[homes[mask.bit_length()]].append(node)
    return Schedule(blocks, live)


def _live_variables(graph: Graph, outputs: Sequence[Node]) -> dict[Loop, list[int]]:
    live: dict[Loop, set[int]] = defaultdict(set)
    seen, pending = set(), list(outputs)
    while pending:
        node = pending.pop()
        if node in seen:
            continue
        seen.add(node)
        if node in graph.carried:
            loop, i = graph.carried[node]
            if loop not in live:
                pending += [loop.variables[0], *loop.row]
            live[loop].add(i)
            pending += [loop.starts[i], loop.updates[i]]
        else:
            pending += node.args
    return {loop: sorted(indices) for loop, indices in live.items()}
