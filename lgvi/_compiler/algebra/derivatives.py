"""Forward differentiation of the graph itself, which yields a Jacobian's exact sparsity."""

import math
from collections.abc import Callable, Collection, Iterable, Sequence
from functools import partial
from operator import attrgetter, mul
from typing import NamedTuple

import numpy as np

from .. import eigen
from ..arrays import ranges
from ..arrays.blocks import Blocks, extent
from ..arrays.sweeps import running_sum
from ..floats import erf_slope, sign
from ..graph import Graph
from ..limits import UnsupportedError
from ..nodes import Node, Shape
from ..operations import PREDICATES, WORDS
from ..places import View
from . import gradients
from .gradients import Gradient, Matrix

_CROWD = 3  # nodes for each unknown that have a derivative in most of them, which makes it dense
_FLAT = {*PREDICATES, *WORDS, "floor", "ceil", "trunc", "rint", "frozen", "print"}
_HOLDERS = {"table", "sweep", *eigen.OPERATIONS}  # what reads them looks through to their operands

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


def dependents(
    outputs: Iterable[Node], variables: Collection[Node], avoiding: Collection[str] = ()
) -> list[Node]:
    """The nodes between the variables and the outputs, oldest first, by no operation to avoid."""
    since = min((variable.index for variable in variables), default=math.inf)
    found, pending, varying, between = set(), list(outputs), set(variables), []
    while pending:
        node = pending.pop()
        if node.index > since and node not in found and node not in varying:
            found.add(node)
            pending.extend(() if node.op in avoiding else node.args)
    for node in sorted(found, key=attrgetter("index")):
        if not varying.isdisjoint(node.args):
            varying.add(node)
            between.append(node)
    return between


def jacobian(g: Graph, y: Blocks, x: Blocks) -> Matrix:
    """Of one vector in another, whose cells are fresh nodes.

    If it turns out to be full, it is derived for all columns at once, which makes a loop of them.
    """
    seeds = {
        node: {gradients.key_of(ranges.indices(r).reshape(node.shape)): g.one}
        for (r,), node in x.items()
    }
    nodes = dependents(y.cells.flat, seeds, avoiding=PREDICATES)
    derivation = _Derivation(g, x.size, seeds)
    if not derivation.carry_through(nodes, gives_up=x.size >= ranges.SHORTEST):
        seeds = {node: derivation.dense(node.shape, seed) for node, seed in seeds.items()}
        derivation = _Derivation(g, x.size, seeds)
        derivation.carry_through(nodes, gives_up=False)
    rows = {r: derivation.of(node, extent([r])).gradient() for (r,), node in y.items()}
    has_sums = any(gradients.extra_of(key) for row in rows.values() for key in row)
    if has_sums and gradients.entries_of(rows) >= x.size * y.size / 2:  # its terms overlap
        return {r: derivation.dense(extent([r]), row) for r, row in rows.items()}
    return rows


class _Derivation:
    def __init__(self, g: Graph, size: int, seeds: dict[Node, Gradient]) -> None:
        self._g, self._size = g, size
        self._known = {variable: _Multiple(g.one, seed) for variable, seed in seeds.items()}
        self._recast: set[Node] = set()  # words made of the bits of a value that varies

    def carry_through(self, nodes: Sequence[Node], gives_up: bool) -> bool:
        """False if it gave up, because too many gradients are nearly full."""
        known, crowded = self._known, set()
        for node in self._g.paced(nodes):
            self._follow_bits(node)
            if node.op in _FLAT or known.keys().isdisjoint(node.args):
                continue
            if node.op == "loop":
                raise UnsupportedError("the derivative of the JAX primitive 'while'")
            factor, base = self._chain_rule(node)
            if node.op in _HOLDERS or (factor.value != 0 and base):
                known[node] = _Multiple(factor, base)
            if gives_up and len(base) > self._size / 2 and not node.shape:
                crowded.add(id(base))
                if len(crowded) > _CROWD * self._size:
                    return False
        return True

    def _follow_bits(self, node: Node) -> None:
        if node.op in ("double_bits", "single_bits") and node.args[0] in self._known:
            self._recast.add(node)
        elif self._recast and not self._recast.isdisjoint(node.args):
            if node.op in ("as_double", "as_single"):
                raise UnsupportedError("the derivative of the JAX primitive 'bitcast_convert_type'")
            if node.op not in WORDS or WORDS[node.op].signature[-1] == "w":
                self._recast.add(node)

    def of(self, node: Node, shape: Shape) -> _Multiple:
        """Of the node, broadcast to this shape."""
        factor, base = self._known.get(node) or (self._g.zero, {})
        return _Multiple(factor, gradients.lifted(base, node.shape, shape))

    def dense(self, shape: Shape, gradient: Gradient) -> Gradient:
        """As one term, which has every column."""
        key = gradients.every_column(self._size, len(shape))
        if list(gradient) == [key]:
            return gradient
        numbers = np.append(np.arange(self._size), -1)
        return {key: gradients.dense(self._g, gradient, shape, numbers)}

    def _across(self, node: Node, args: Sequence[Node], combine: Callable[..., Node]) -> _Multiple:
        """Where the node's derivative is this linear function of the derivatives of others."""
        g, parts = self._g, [self.of(arg, node.shape) for arg in args]
        bases = {id(part.base): part.base for part in parts if part.base}
        if len(bases) == 1:
            return _Multiple(combine(*(part.factor for part in parts)), *bases.values())
        found = [part.gradient() for part in parts]
        involved = dict.fromkeys(key for gradient in found for key in gradient)
        return _nonzero(g, {i: combine(*(d.get(i, g.zero) for d in found)) for i in involved})

    def _chain_rule(self, node: Node) -> _Multiple:
        g = self._g
        if node.op in _HOLDERS:
            return _Multiple(g.one, {})
        if node.detail is not None:
            return _Multiple(g.one, self._of_array_operation(node))
        match node.op, node.args:
            case "select", (condition, *choices):
                return self._across(node, choices, partial(g.select, condition))
            case "maximum" | "minimum", (first, _):
                return self._across(node, node.args, partial(g.select, g.apply("eq", node, first)))
            case "take", (position, table):
                return self._across(node, table.args, lambda *slopes: g.take(position, slopes))
            case "look_up", (position, vector):
                return self._of_look_up(node, position, vector)
            case "entry", (eigh, _):
                slopes, entries = eigen.slopes(g, node), eigh.args[0].args
                return self._across(node, entries, lambda *d: g.total(map(mul, slopes, d)))
        (factor, base), *others = (
            _Multiple(slope(g, node, *node.args) * own.factor, own.base)
            for arg, slope in zip(node.args, _PARTIALS[node.op], strict=True)
            if (own := self.of(arg, node.shape)).base
        )
        if not others:
            return _Multiple(factor, base)
        (other,) = others
        if other.base is base:
            return _Multiple(factor + other.factor, base)
        if other.factor is factor:
            return _Multiple(factor, _sum(g, base, other.base).base)
        return _sum(g, _Multiple(factor, base).gradient(), other.gradient())

    def _of_array_operation(self, node: Node) -> Gradient:
        if node.op in ("join", "whole"):
            pairs = zip(node.detail, node.args, strict=True)
            parts = [(place, self.of(x, place.shape).gradient()) for place, x in pairs]
            return gradients.of_join(self._g, node.shape, parts)
        if node.op == "output":  # of a running sum, since no other sweep is a user's
            ((terms,), (_, backwards)) = node.args[0].args, node.args[0].detail
            ((key, d),) = self.dense(node.shape, self.of(terms, node.shape).gradient()).items()
            return {key: running_sum(d, (self._size, *node.shape), backwards)}
        (base,) = node.args
        gradient = self.of(base, base.shape).gradient()
        if node.op == "view":
            return gradients.rearranged(gradient, node.detail)
        if node.op == "gather":
            return gradients.of_gather(gradient, base.shape, node.detail.array)
        return gradients.of_sum(gradient, base.shape, node.detail)

    def _of_look_up(self, node: Node, position: Node, vector: Node) -> _Multiple:
        """Any entry may be the one, so it has the unknowns of them all."""
        g, gradient = self._g, self.of(vector, vector.shape).gradient()
        entries = [
            gradients.lifted(gradients.rearranged(gradient, View((), (i,))), (), node.shape)
            for i in range(vector.size if gradient else 0)
        ]
        involved = list(dict.fromkeys(key for entry in entries for key in entry))
        slopes = (
            g.take(position, [d.get(key, g.zero) for d in entries]) for key in g.paced(involved)
        )
        return _nonzero(g, dict(zip(involved, slopes, strict=True)))


def _sum(g: Graph, a: Gradient, b: Gradient) -> _Multiple:
    return _nonzero(g, a | {i: a[i] + d if i in a else d for i, d in b.items()})


def _nonzero(g: Graph, gradient: Gradient) -> _Multiple:
    return _Multiple(g.one, {i: d for i, d in gradient.items() if d.value != 0})
