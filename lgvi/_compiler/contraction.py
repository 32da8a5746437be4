"""Floating-point contraction: a product and a sum become one fused multiply-add."""

from collections import Counter
from collections.abc import Callable, Iterable

from .graph import Node

_FUSED = {("add", 0): "fma", ("add", 1): "fma", ("sub", 0): "fms", ("sub", 1): "fnma"}


def contract_products(
    nodes: Iterable[Node], uses: Counter[Node], scope: Callable[[Node], object]
) -> None:
    """Rewrite in place each sum or difference that has a product of the same scope and shape.

    LLVM could do this, but it would choose differently in vector loops and in lanes, whose results
    must agree to the bit.
    """
    for node in nodes:
        if node.op == "add" or node.op == "sub":
            best = None
            for side, product in enumerate(node.args):
                is_product = product.op == "mul" and product.shape == node.shape
                is_local = is_product and scope(product) is scope(node)
                if is_local and (best is None or uses[product] == 1):
                    best = side
            if best is not None:
                product, other = node.args[best], node.args[1 - best]
                node.op, node.args = _FUSED[node.op, best], (*product.args, other)
                uses[product] -= 1
                if uses[product]:
                    uses.update(product.args)
