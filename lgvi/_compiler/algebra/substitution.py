"""Builds part of a graph again, with other nodes in the place of some."""

from collections.abc import Iterable, Mapping

from ..graph import Graph, Loop, Node
from .derivatives import dependents


def substituted(g: Graph, outputs: Iterable[Node], values: Mapping[Node, Node]) -> dict[Node, Node]:
    """What becomes of each node between the replaced ones and the outputs."""
    new, results = dict(values), {}
    for node in g.paced(dependents(outputs, values)):
        if node.op == "loop":
            results[node] = _repeated(g, g.loops[node], new)
        elif node.op == "result":
            new[node] = results[node.args[0]][g.carried[node][1]]
        elif node.op != "print":
            new[node] = g.rebuilt(node, [new.get(arg, arg) for arg in node.args])
    return new


def _repeated(g: Graph, loop: Loop, new: Mapping[Node, Node]) -> list[Node]:
    """The results of a copy of the loop."""
    copy = g.open_loop([new.get(start, start) for start in loop.starts])
    copy.keeps = loop.keeps
    outside = {old: node for old, node in new.items() if old.index < loop.variables[0].index}
    variables = dict(zip(loop.variables, copy.variables, strict=True))
    inside = substituted(g, loop.updates, outside | variables)
    return g.close_loop(copy, [inside.get(update, update) for update in loop.updates])
