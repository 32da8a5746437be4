"""Lowers JAX's elementwise primitives on floats and booleans to operations of the graph."""

import math
from collections.abc import Callable
from functools import reduce

from .graph import Graph, Node
from .libraries import LIBM

_WINITZKI = 0.147  # the constant of Winitzki's approximation of erf, invertible to 0.2%


def sign(g: Graph, x: Node) -> Node:
    return g.select(g.apply("lt", g.zero, x), g.one, g.select(g.apply("lt", x, g.zero), -g.one, x))


def clamp(g: Graph, low: Node, x: Node, high: Node) -> Node:
    return g.apply("minimum", g.apply("maximum", x, low), high)


def is_finite(g: Graph, x: Node) -> Node:
    return g.apply("lt", abs(x), g.constant(math.inf))


def power(x: Node, n: int, one: Node, multiply: Callable[[Node, Node], Node]) -> Node:
    """Return xⁿ for n ≥ 0, by repeated squaring."""
    if n < 2:
        return x if n else one
    root = power(x, n // 2, one, multiply)
    return multiply(multiply(root, root), x) if n % 2 else multiply(root, root)


def round_away(g: Graph, x: Node) -> Node:
    """Round to the nearest integer, with ties away from zero."""
    whole = g.apply("trunc", x)
    return g.select(g.apply("le", g.constant(0.5), abs(x - whole)), whole + sign(g, x), whole)


def erf_derivative(g: Graph, x: Node) -> Node:
    return g.constant(2 / math.sqrt(math.pi)) * g.apply("exp", -(x * x))


def _inverse_erf(g: Graph, x: Node) -> Node:
    """Invert erf by Halley's method. Only the last step is differentiated, which is exact."""
    is_negative = g.apply("lt", x, g.zero)
    size = g.select(is_negative, -x, x)
    log = g.apply("log", (g.one - size) * (g.one + size))
    middle = g.constant(2 / (math.pi * _WINITZKI)) + g.constant(0.5) * log
    square = g.apply("sqrt", middle * middle - log / g.constant(_WINITZKI)) - middle
    is_small = g.apply("lt", size, g.constant(0.5))
    y = g.select(is_small, size, g.apply("sqrt", square))
    for _ in range(3):
        y = g.apply("stop_gradient", y)
        residual = g.select(is_small, g.apply("erf", y) - size, g.one - size - g.apply("erfc", y))
        y -= residual / (erf_derivative(g, y) + y * residual)
    y = g.select(g.apply("eq", size, g.one), g.constant(math.inf), y)
    return g.select(is_negative, -y, y)


def _pow(g: Graph, x: Node, y: Node) -> Node:
    if y.value in (0, 1, 2):
        return power(x, int(y.value), g.one, Node.__mul__)
    return g.apply("pow", x, y)


def _total_order_le(g: Graph, x: Node, y: Node) -> Node:
    """Return x ≤ y in the order of sorting and searching, in which NaN comes last."""
    return g.apply("or", g.apply("le", x, y), g.apply("ne", y, y))


def _graph_op(op: str) -> Callable[..., Node]:
    return lambda g, *args: g.apply(op, *args)


FLOAT_RULES: dict[str, Callable[..., Node]] = {
    **{op: _graph_op(op) for op in (*LIBM, "sqrt", "floor", "ceil", "lt", "le", "eq", "ne")},
    **dict.fromkeys(("add", "add_any"), lambda g, x, y: x + y),
    "sub": lambda g, x, y: g.subtract_self(x) if x is y else x - y,
    "mul": lambda g, x, y: x * y,
    "div": lambda g, x, y: x / y,
    "neg": lambda g, x: -x,
    "abs": lambda g, x: abs(x),
    "square": lambda g, x: x * x,
    "one_minus_square": lambda g, x: (g.one + x) * (g.one - x),
    "rsqrt": lambda g, x: g.one / g.apply("sqrt", x),
    "logistic": lambda g, x: g.one / (g.one + g.apply("exp", -x)),
    "erf_inv": _inverse_erf,
    **dict.fromkeys(("fma", "fmuladd"), lambda g, x, y, z: x * y + z),
    "polynomial": lambda g, x, *cs: reduce(lambda total, c: total * x + c, reversed(cs)),
    "pow": _pow,
    "rem": _graph_op("fmod"),
    "max": _graph_op("maximum"),
    "min": _graph_op("minimum"),
    "sign": sign,
    "clamp": clamp,
    "gt": lambda g, x, y: g.apply("lt", y, x),
    "ge": lambda g, x, y: g.apply("le", y, x),
    "is_finite": is_finite,
    "le_to": _total_order_le,
    "lt_to": lambda g, x, y: g.apply("not", _total_order_le(g, y, x)),
}
BOOLEAN_RULES: dict[str, Callable[..., Node]] = {
    **{name: FLOAT_RULES[name] for name in ("lt", "le", "gt", "ge", "eq", "ne", "lt_to", "le_to")},
    **dict.fromkeys(("and", "mul", "min"), _graph_op("and")),
    **dict.fromkeys(("or", "add", "add_any", "max"), _graph_op("or")),
    "clamp": clamp,
    "not": _graph_op("not"),
    "xor": _graph_op("ne"),
}
