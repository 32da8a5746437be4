"""The nodes in nested dicts, lists and named tuples."""

from collections.abc import Callable
from typing import TypeVar, cast

from ..nodes import Node

Tree = TypeVar("Tree")


def with_each(change: Callable[[Node], Node], tree: Tree) -> Tree:
    def changed(x: object) -> object:
        match x:
            case Node():
                return change(x)
            case dict():
                return {key: changed(value) for key, value in x.items()}
            case list():
                return list(map(changed, x))
            case tuple():
                return x._make(map(changed, x))  # type: ignore[attr-defined]
        return x

    return cast(Tree, changed(tree))


def nodes_in(tree: object) -> list[Node]:
    found: dict[Node, Node] = {}
    with_each(lambda node: found.setdefault(node, node), tree)
    return list(found)
