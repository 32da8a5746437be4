"""Fuses products into sums."""

from collections import Counter
from collections.abc import Callable, Iterable

from .nodes import Node

_FUSED = {("add", 0): "fma", ("add", 1): "fma", ("sub", 0): "fms", ("sub", 1): "fnma"}


def fuse_products(
    nodes: Iterable[Node], uses: Counter[Node], home: Callable[[Node], object]
) -> None:
    """LLVM could, but would choose differently in loops and lanes, which must agree to the bit."""
    for node in nodes:
        if node.op == "add" or node.op == "sub":
            best = None
            for side, product in enumerate(node.args):
                is_beside = product.op == "mul" and product.shape == node.shape
                is_local = is_beside and home(product) is home(node)
                if is_local and (best is None or uses[product] == 1):
                    best = side
            if best is not None:
                product, other = node.args[best], node.args[1 - best]
                node.op, node.args = _FUSED[node.op, best], (*product.args, other)
                uses[product] -= 1
                if uses[product]:
                    uses.update(product.args)
