"""Places each node that matters in the outermost loop where its arguments are known."""

import math
from collections import Counter, defaultdict
from collections.abc import Sequence
from operator import attrgetter
from typing import NamedTuple

from ..arrays.views import is_entrywise
from ..fusing import fuse_products
from ..graph import Graph, Loop
from ..nodes import Node
from ..places import View
from .guards import COSTS

GIVEN = ("constant", "numbers", "input", "variable")
JOINS = ("join", "whole", "table")
NAMES = ("view", "result", "entry")  # for memory that is another node's
_MOST_REPEATED = 12  # operations

Home = Loop | None  # a loop's body, or the top level


class Schedule(NamedTuple):
    nodes: dict[Home, list[Node]]  # each after its arguments
    live: dict[Loop, list[int]]  # the variables of each loop that something needs
    inside: dict[Node, tuple[Node, View]]  # the join that a node is computed into, and where
    repeated: set[Node]  # in no block: each loop that needs one computes it


def schedule(graph: Graph, output: Node) -> Schedule:
    """This rewrites the graph, so it can be done only once."""
    uses, live = _uses(graph, [output, *graph.effects])
    for node, loop in graph.loops.items():
        if loop in live:
            carried = (part[i] for part in (loop.starts, loop.updates) for i in live[loop])
            node.args = (*carried, *loop.row, *loop.effects)
            uses[node] = 1
    inside: dict[Node, tuple[Node, View]] = {}
    nodes = []
    for node in sorted(uses, key=attrgetter("index")):
        nodes += [*_copies_for(node, inside, uses), node] if node.op in JOINS else [node]
    homes = _outermost_homes(graph, nodes, list(live))
    # A loop that makes exchanges gives the loops in it what would otherwise be constants. Those
    # must round as they would without it.
    outside = {None, *(homes[node] for node in nodes if node.op == "exchange")}
    for loop in live:
        if loop.keeps:
            _sink(loop, [loop.updates[i] for i in live[loop]], uses, homes, outside)
    fuse_products(nodes, uses, lambda node: None if homes[node] in outside else homes[node])

    nodes = [node for node in nodes if uses[node] and node.op not in GIVEN]
    blocks: dict[Home, list[Node]] = {home: [] for home in (None, *live)}
    for node in nodes:
        blocks[homes[node]].append(node)
    return Schedule(blocks, live, inside, _cheaper_than_memory(nodes))


def _cheaper_than_memory(nodes: list[Node]) -> set[Node]:
    """The matrices that a few cheap operations make of vectors, such as mᵢ·mⱼ or a mask."""
    stored = {arg for node in nodes for arg in node.args if not _follows(node, arg)}
    costs: dict[Node, float] = {}

    def cost(arg: Node) -> float:
        is_spread = arg.op == "view" and not all(map(any, arg.detail.steps))
        return 0 if len(arg.shape) < 2 or is_spread else costs.get(arg, math.inf)

    for node in nodes:
        is_cheap = len(node.shape) > 1 and is_entrywise(node) and node.op not in COSTS
        if not is_cheap or node in stored:
            continue
        if (total := sum(map(cost, node.args))) < _MOST_REPEATED:
            costs[node] = total + 1
    return set(costs)


def _follows(node: Node, arg: Node) -> bool:
    """Whether it reads the entries of the argument in order, and each once."""
    return node.op == "sum" or (node.shape == arg.shape and is_entrywise(node))


def _uses(graph: Graph, outputs: list[Node]) -> tuple[Counter[Node], dict[Loop, list[int]]]:
    """How often each node is needed, and the live variables. On the way, take the aliases out."""
    for loop in graph.loops.values():
        loop.starts = [node.resolved() for node in loop.starts]
        loop.updates = [node.resolved() for node in loop.updates]
    live: dict[Loop, list[int]] = defaultdict(list)
    uses, pending = Counter[Node](), list(outputs)
    while pending:
        node = pending.pop()
        uses[node] = count = uses.get(node, 0) + 1
        if count > 1:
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
                    node.args = tuple(map(Node.resolved, node.args))
                    break
            pending += node.args
    outer_first = sorted(live, key=lambda loop: loop.variables[0].index)
    return uses, {loop: sorted(live[loop]) for loop in outer_first}


def _copies_for(
    join: Node, inside: dict[Node, tuple[Node, View]], uses: Counter[Node]
) -> Sequence[Node]:
    """Each part is computed in its place in the join if it can be, and else is copied there."""
    places = join.detail or [View((), (i,)) for i in range(len(join.args))]
    parts, copies = [], []
    for place, part in zip(places, join.args, strict=True):
        is_free = part.op not in (*GIVEN, *NAMES, "whole", "inverse") and part.shape == place.shape
        is_close = not place.steps or place.steps[-1] == (*[0] * (len(place.corner) - 1), 1)
        is_own = join.op == "whole" and part.op == "variable" and part.index == join.index - 0.5
        if part in inside or not (is_own or (is_free and is_close)):
            copies.append(part := join.graph.fresh("copy", part, shape=place.shape))
            uses[part] = 1
        inside[part] = join, place
        parts.append(part)
    join.args = tuple(parts)
    return copies


def _outermost_homes(graph: Graph, nodes: list[Node], loops: list[Loop]) -> dict[Node, Home]:
    bits = {loop: 1 << i for i, loop in enumerate(loops)}
    varies_in: dict[Node, int] = {}  # a set of loops, as bits
    for node in nodes:
        mask = bits[graph.carried[node][0]] if node.op == "variable" else 0
        for arg in node.args:
            mask |= varies_in[arg]
        varies_in[node] = mask & ~bits[graph.loops[node]] if node.op == "loop" else mask
    homes: list[Home] = [None, *loops]
    return {node: homes[mask.bit_length()] for node, mask in varies_in.items()}


def _sink(
    loop: Loop,
    pending: list[Node],
    uses: Counter[Node],
    homes: dict[Node, Home],
    outside: set[Home],
) -> None:
    """Move what only kept values need to where they are refreshed, unless it never changes."""
    seen = Counter[Node]()
    while pending:
        node = pending.pop()
        seen[node] += 1
        is_movable = homes[node] not in outside and node.op not in (*GIVEN, "result", "whole")
        if is_movable and seen[node] == uses[node]:
            homes[node] = loop
            pending += node.args
