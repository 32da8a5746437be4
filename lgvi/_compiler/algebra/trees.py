"""Traverses the nodes in nested dicts, lists and named tuples."""

from collections.abc import Callable
from typing import TypeVar, cast

from ..graph import Node

Tree = TypeVar("Tree")


def tree_map(function: Callable[[Node], Node], tree: Tree) -> Tree:
    """Return a copy of the tree with `function` applied to each node."""

    def visit(x: object) -> object:
        match x:
            case Node():
                return function(x)
            case dict():
                return {key: visit(value) for key, value in x.items()}
            case list():
                return list(map(visit, x))
            case tuple():
                return x._make(map(visit, x))  # type: ignore[attr-defined]
        return x

    return cast(Tree, visit(tree))


def collect_nodes(tree: object) -> list[Node]:
    """Return the distinct nodes of the tree, in order."""
    found: dict[Node, Node] = {}
    tree_map(lambda node: found.setdefault(node, node), tree)
    return list(found)
