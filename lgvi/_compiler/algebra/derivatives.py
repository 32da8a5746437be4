"""Forward differentiation of the graph itself, which yields a Jacobian's exact sparsity."""

import math
from collections.abc import Callable, Collection, Iterable, Sequence
from operator import attrgetter, mul
from typing import NamedTuple

from .. import eigen
from ..floats import erf_slope, sign
from ..graph import Graph, Node, UnsupportedError
from ..operations import PREDICATES, WORDS

Gradient = dict[int, Node]  # by the number of the variable; zeros are left out
_FLAT = {*PREDICATES, *WORDS, "floor", "ceil", "trunc", "rint", "frozen", "print"}

# The partial derivatives of y = op(*arguments), each as a function of (graph, y, *arguments).
_PARTIALS: dict[str, list[Callable[..., Node]]] = {
    **{op: [lambda g, y, a: g.one] for op in ("single", "alias", "copy")},
    "neg": [lambda g, y, a: -g.one],
    "add": [lambda g, y, a, b: g.one, lambda g, y, a, b: g.one],
    "sub": [lambda g, y, a, b: g.one, lambda g, y, a, b: -g.one],
    "mul": [lambda g, y, a, b: b, lambda g, y, a, b: a],
    "div": [lambda g, y, a, b: g.one / b, lambda g, y, a, b: -y * (g.one / b)],
    "fmod": [lambda g, y, a, b: g.one, lambda g, y, a, b: -g.apply("trunc", a / b)],
    "pow": [
        lambda g, y, a, b: b * g.apply("pow", a, b - g.one),
        lambda g, y, a, b: y * g.apply("log", a),
    ],
    "atan2": [lambda g, y, a, b: b / (a * a + b * b), lambda g, y, a, b: -a / (a * a + b * b)],
    "fabs": [lambda g, y, a: sign(g, a)],
    "sqrt": [lambda g, y, a: g.constant(0.5) / y],
    "cbrt": [lambda g, y, a: g.constant(1 / 3) / (y * y)],
    "exp": [lambda g, y, a: y],
    "exp2": [lambda g, y, a: g.constant(math.log(2)) * y],
    "expm1": [lambda g, y, a: y + g.one],
    "log": [lambda g, y, a: g.one / a],
    "log2": [lambda g, y, a: g.constant(1 / math.log(2)) / a],
    "log1p": [lambda g, y, a: g.one / (g.one + a)],
    "sin": [lambda g, y, a: g.apply("cos", a)],
    "cos": [lambda g, y, a: -g.apply("sin", a)],
    "tan": [lambda g, y, a: g.one + y * y],
    "asin": [lambda g, y, a: g.one / g.apply("sqrt", g.one - a * a)],
    "acos": [lambda g, y, a: -g.one / g.apply("sqrt", g.one - a * a)],
    "atan": [lambda g, y, a: g.one / (g.one + a * a)],
    "sinh": [lambda g, y, a: g.apply("cosh", a)],
    "cosh": [lambda g, y, a: g.apply("sinh", a)],
    "tanh": [lambda g, y, a: g.one - y * y],
    "asinh": [lambda g, y, a: g.one / g.apply("sqrt", a * a + g.one)],
    "acosh": [lambda g, y, a: g.one / g.apply("sqrt", a * a - g.one)],
    "atanh": [lambda g, y, a: g.one / (g.one - a * a)],
    "erf": [lambda g, y, a: erf_slope(g, a)],
    "erfc": [lambda g, y, a: -erf_slope(g, a)],
}


class _Multiple(NamedTuple):
    """A gradient as a multiple of another, so a function of one value is differentiated once."""

    factor: Node
    base: Gradient

    def gradient(self) -> Gradient:
        return {i: self.factor * d for i, d in self.base.items()}


def dependents(outputs: Iterable[Node], variables: Collection[Node]) -> list[Node]:
    """The nodes between the variables and the outputs, oldest first. Variables must be fresh."""
    since = max((variable.index for variable in variables), default=math.inf)
    found, pending = set(), list(outputs)
    while pending:
        node = pending.pop()
        if node.index > since and node not in found:
            found.add(node)
            pending.extend(node.args)
    varying, between = set(variables), []
    for node in sorted(found, key=attrgetter("index")):
        if not varying.isdisjoint(node.args):
            varying.add(node)
            between.append(node)
    return between


def jacobian(g: Graph, outputs: Sequence[Node], variables: Sequence[Node]) -> list[Gradient]:
    """Give the gradient of each output."""
    return _carried(g, outputs, {variable: {i: g.one} for i, variable in enumerate(variables)})


def dense_jacobian(g: Graph, outputs: Sequence[Node], variables: Sequence[Node]) -> list[Gradient]:
    """The same with no zeros left out. The columns then do like work, and so come out as a loop."""
    units = ([g.one if x is variable else g.zero for x in variables] for variable in variables)
    seeds = (dict(enumerate(g.tabled(unit))) for unit in units)
    return _carried(g, outputs, dict(zip(variables, seeds, strict=True)))


def _carried(g: Graph, outputs: Sequence[Node], seeds: dict[Node, Gradient]) -> list[Gradient]:
    known = {variable: _Multiple(g.one, seed) for variable, seed in seeds.items()}
    recast: set[Node] = set()  # words made of the bits of a value that varies
    for node in g.paced(dependents(outputs, seeds)):
        if node.op in ("double_bits", "single_bits") and node.args[0] in known:
            recast.add(node)
        elif recast and not recast.isdisjoint(node.args):
            if node.op in ("as_double", "as_single"):
                raise UnsupportedError("the derivative of the JAX primitive 'bitcast_convert_type'")
            if node.op not in WORDS or WORDS[node.op].signature[-1] == "w":
                recast.add(node)
        if node.op not in _FLAT and not known.keys().isdisjoint(node.args):
            if node.op == "loop":
                raise UnsupportedError("the derivative of the JAX primitive 'while'")
            factor, base = _chain_rule(g, node, known)
            if factor.value != 0 and base:
                known[node] = _Multiple(factor, base)
    return [known[output].gradient() if output in known else {} for output in g.paced(outputs)]


def _chain_rule(g: Graph, node: Node, known: dict[Node, _Multiple]) -> _Multiple:
    def across(args: Sequence[Node], combine: Callable[..., Node]) -> _Multiple:
        """Where the node's derivative is this linear function of its arguments' derivatives."""
        parts = [known.get(arg, _Multiple(g.zero, {})) for arg in args]
        bases = {id(part.base): part.base for part in parts if part.base}
        if len(bases) == 1 and node.op != "table":
            return _Multiple(combine(*(part.factor for part in parts)), *bases.values())
        gradients = [part.gradient() for part in parts]
        involved = sorted(set().union(*gradients))
        return _nonzero(g, {i: combine(*(d.get(i, g.zero) for d in gradients)) for i in involved})

    match node.op, node.args:
        case "select", (condition, *choices):
            return across(choices, lambda a, b: g.select(condition, a, b))
        case "maximum" | "minimum", (first, _):
            return across(node.args, lambda a, b: g.select(g.apply("eq", node, first), a, b))
        case "table", entries:
            return across(entries, lambda *slopes: g.intern("table", *slopes))
        case "take", (position, table):
            tables = known[table].base if table in known else {}
            return _nonzero(g, {i: g.take(position, d.args) for i, d in tables.items()})
        case "eigh" | "eigh_upper", (table,):
            return known[table]
        case "entry", (eigh, _):
            slopes, tables = eigen.slopes(g, node), known[eigh].base
            return _nonzero(g, {i: g.total(map(mul, slopes, d.args)) for i, d in tables.items()})
    (factor, base), *others = (
        _Multiple(partial(g, node, *node.args) * known[arg].factor, known[arg].base)
        for arg, partial in zip(node.args, _PARTIALS[node.op], strict=True)
        if arg in known
    )
    if not others:
        return _Multiple(factor, base)
    (other,) = others
    if other.base is base:
        return _Multiple(factor + other.factor, base)
    if other.factor is factor:
        return _Multiple(factor, _sum(g, base, other.base).base)
    return _sum(g, _Multiple(factor, base).gradient(), other.gradient())


def _sum(g: Graph, a: Gradient, b: Gradient) -> _Multiple:
    return _nonzero(g, a | {i: a[i] + d if i in a else d for i, d in b.items()})


def _nonzero(g: Graph, gradient: Gradient) -> _Multiple:
    return _Multiple(g.one, {i: d for i, d in gradient.items() if d.value != 0})
