"""JAX's elementwise primitives on one real number."""

import math
from collections.abc import Callable
from functools import reduce

from .graph import Graph
from .libraries import LIBM
from .nodes import Node

_WINITZKI = 0.147  # his approximation of erf, which can be inverted to within 0.2%


def sign(g: Graph, x: Node) -> Node:
    return g.select(g.apply("lt", g.zero, x), g.one, g.select(g.apply("lt", x, g.zero), -g.one, x))


def clamp(g: Graph, low: Node, x: Node, high: Node) -> Node:
    return g.apply("minimum", g.apply("maximum", x, low), high)


def is_finite(g: Graph, x: Node) -> Node:
    return g.apply("lt", abs(x), g.constant(math.inf))


def power(x: Node, n: int, one: Node, multiply: Callable[[Node, Node], Node]) -> Node:
    if n < 2:
        return x if n else one
    root = power(x, n // 2, one, multiply)
    return multiply(multiply(root, root), x) if n % 2 else multiply(root, root)


def round_away(g: Graph, x: Node) -> Node:
    whole = g.apply("trunc", x)
    return g.select(g.apply("le", g.constant(0.5), abs(x - whole)), whole + sign(g, x), whole)


def erf_slope(g: Graph, x: Node) -> Node:
    return g.constant(2 / math.sqrt(math.pi)) * g.apply("exp", -(x * x))


def _inverse_erf(g: Graph, x: Node) -> Node:
    """Halley's method. Only its last step has a derivative, which is then the true one."""
    is_negative = g.apply("lt", x, g.zero)
    size = g.select(is_negative, -x, x)
    log = g.apply("log", (g.one - size) * (g.one + size))
    middle = g.constant(2 / (math.pi * _WINITZKI)) + g.constant(0.5) * log
    square = g.apply("sqrt", middle * middle - log / g.constant(_WINITZKI)) - middle
    is_small = g.apply("lt", size, g.constant(0.5))
    y = g.select(is_small, size, g.apply("sqrt", square))
    for _ in range(3):
        y = g.apply("frozen", y)
        excess = g.select(is_small, g.apply("erf", y) - size, g.one - size - g.apply("erfc", y))
        y -= excess / (erf_slope(g, y) + y * excess)
    y = g.select(g.apply("eq", size, g.one), g.constant(math.inf), y)
    return g.select(is_negative, -y, y)


def _pow(g: Graph, x: Node, y: Node) -> Node:
    if y.value in (0, 1, 2):
        return power(x, int(y.value), g.one, Node.__mul__)
    return g.apply("pow", x, y)


def _sorts_before_or_with(g: Graph, x: Node, y: Node) -> Node:
    """x ≤ y in the order of sorting and searching, in which NaN comes last."""
    return g.apply("or", g.apply("le", x, y), g.apply("ne", y, y))


def _named(op: str) -> Callable[..., Node]:
    return lambda g, *args: g.apply(op, *args)


FLOATS: dict[str, Callable[..., Node]] = {
    **{op: _named(op) for op in (*LIBM, "sqrt", "floor", "ceil", "lt", "le", "eq", "ne")},
    "add": lambda g, x, y: x + y,
    "add_any": lambda g, x, y: x + y,
    "sub": lambda g, x, y: g.less_itself(x) if x is y else x - y,
    "mul": lambda g, x, y: x * y,
    "div": lambda g, x, y: x / y,
    "neg": lambda g, x: -x,
    "abs": lambda g, x: abs(x),
    "square": lambda g, x: x * x,
    "one_minus_square": lambda g, x: (g.one + x) * (g.one - x),
    "rsqrt": lambda g, x: g.one / g.apply("sqrt", x),
    "logistic": lambda g, x: g.one / (g.one + g.apply("exp", -x)),
    "erf_inv": _inverse_erf,
    "fma": lambda g, x, y, z: x * y + z,
    "fmuladd": lambda g, x, y, z: x * y + z,
    "polynomial": lambda g, x, *rising: reduce(lambda total, c: total * x + c, reversed(rising)),
    "pow": _pow,
    "rem": _named("fmod"),
    "max": _named("maximum"),
    "min": _named("minimum"),
    "sign": sign,
    "clamp": clamp,
    "gt": lambda g, x, y: g.apply("lt", y, x),
    "ge": lambda g, x, y: g.apply("le", y, x),
    "is_finite": is_finite,
    "le_to": _sorts_before_or_with,
    "lt_to": lambda g, x, y: g.apply("not", _sorts_before_or_with(g, y, x)),
}
BOOLEANS: dict[str, Callable[..., Node]] = {
    **{name: FLOATS[name] for name in ("lt", "le", "gt", "ge", "eq", "ne", "lt_to", "le_to")},
    **dict.fromkeys(("and", "mul", "min"), _named("and")),
    **dict.fromkeys(("or", "add", "add_any", "max"), _named("or")),
    "clamp": clamp,
    "not": _named("not"),
    "xor": _named("ne"),
}
