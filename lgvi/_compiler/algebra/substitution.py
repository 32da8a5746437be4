"""Builds part of a graph again, with other nodes in the place of some."""

from collections.abc import Iterable, Mapping, Sequence

from ..arrays.sweeps import running_sum
from ..arrays.views import gathered, is_entrywise, joined, looked_up, summed, viewed
from ..graph import Graph, Loop
from ..nodes import Node
from ..places import View
from .derivatives import dependents


def substituted(g: Graph, outputs: Iterable[Node], values: Mapping[Node, Node]) -> dict[Node, Node]:
    """What becomes of each node between the replaced ones and the outputs."""
    new, results, entries = dict(values), {}, _Entries(values.values())
    for node in g.paced(dependents(outputs, values)):
        args = [new.get(arg, arg) for arg in node.args]
        if node.op == "loop":
            results[node] = _repeated(g, g.loops[node], new)
        elif node.op == "result":
            new[node] = results[node.args[0]][g.carried[node][1]]
        elif node.op == "view" and not node.shape:
            new[node] = entries.of(args[0], node.detail)
        elif node.op != "print":
            new[node] = _rebuilt(node, args)
    return new


def _rebuilt(node: Node, args: Sequence[Node]) -> Node:
    match node.op:
        case "view":
            return viewed(args[0], node.detail)
        case "gather":
            return gathered(args[0], node.detail.array)
        case "look_up":
            return looked_up(*args)
        case "sum":
            return summed(args[0], node.args[0].shape, node.detail)
        case "join" | "whole":
            return joined(node.shape, list(zip(node.detail, args, strict=True)))
        case "sweep":  # a running sum, since no other is a user's
            return running_sum(args[0], node.shape, node.detail[1])
        case "output":
            return args[0]
    return node.graph.rebuilt(node, args)


class _Entries:
    """One entry of what is made from a joined value, computed from just the part that it needs.

    So Newton's method can iterate on the end of a string without going over its length.
    """

    def __init__(self, values: Iterable[Node]) -> None:
        self._joins = [value for value in values if value.op == "join"]
        self._is_patched = dict.fromkeys(self._joins, True)
        self._known: dict[tuple[Node, View], Node] = {}

    def _patched(self, node: Node) -> bool:
        if node not in self._is_patched:
            is_open = bool(node.shape) and (node.op == "view" or is_entrywise(node))
            is_young = any(node.index > join.index for join in self._joins)
            self._is_patched[node] = is_open and is_young and any(map(self._patched, node.args))
        return self._is_patched[node]

    def of(self, node: Node, view: View) -> Node:
        if node.op == "join" or not self._patched(node):
            return viewed(node, view)
        view = view.of_last(len(node.shape))
        if (node, view) not in self._known:
            self._known[node, view] = (
                self.of(node.args[0], node.detail.then(view))
                if node.op == "view"
                else node.graph.rebuilt(node, [self.of(arg, view) for arg in node.args])
            )
        return self._known[node, view]


def _repeated(g: Graph, loop: Loop, new: Mapping[Node, Node]) -> list[Node]:
    """The results of a copy of the loop."""
    starts = [new.get(start, start) for start in loop.starts]
    copy = g.open_loop(starts, (variable.shape for variable in loop.variables))
    copy.keeps = loop.keeps
    outside = {old: node for old, node in new.items() if old.index < loop.variables[0].index}
    variables = dict(zip(loop.variables, copy.variables, strict=True))
    inside = substituted(g, loop.updates, outside | variables)
    return g.close_loop(copy, [inside.get(update, update) for update in loop.updates])
