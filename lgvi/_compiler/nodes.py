"""The node of the SSA graph, whose operators fold constants and simplify algebraically.

A node is a scalar or an array. It stands for any array that it can be broadcast to along leading
axes, so a scalar serves for a uniform array.

Most operations are the elementwise ones of `operations`. These are the others:

    constant, constant_array, input   the leaves
    view, concat, gather, sum         array operations, with static index maps or an axis
    table, take, dynamic_gather       a table of scalars, and reads at run-time positions
    loop, variable, result            a while loop, its φ-nodes, and their values after it
    split, alias, copy                a loop variable that became several, or proved invariant
    sweep, sweep_output               a recurrence along an axis, and one of its outputs
    inverse, eigh, eigh_entry         calls of LAPACK, and one entry of the eigensolver's result
    print, swap                       the effects
"""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import numpy as np

from ..typing import Given
from .limits import check_nodes

if TYPE_CHECKING:
    from .graph import Graph

Shape = tuple[int, ...]


class Node:
    """One SSA value: the operation `op`, applied to the nodes `args` and to static `params`.

    It overloads the arithmetic operators, so that NumPy can compute with object arrays of nodes.
    """

    __slots__ = ("args", "data", "graph", "index", "op", "params", "shape", "value")

    def __init__(
        self, graph: Graph, op: str, args: tuple[Node, ...], shape: Shape = (), params: Given = None
    ) -> None:
        self.graph, self.op, self.args, self.shape, self.params = graph, op, args, shape, params
        self.value: float | None = None  # the value of a constant scalar
        self.data: np.ndarray | None = None  # the value of an array that is known at compile time
        self.index: float = len(graph.nodes)  # a topological order: arguments come first
        graph.nodes.append(self)
        if self.index > graph.max_nodes:
            check_nodes(self.index, graph.max_nodes)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def known_value(self) -> np.ndarray | None:
        """Return the scalar or array value, if it is known at compile time."""
        return self.data if self.value is None else np.asarray(self.value)

    def resolve(self) -> Node:
        """Return the node at the end of a chain of aliases."""
        node = self
        while node.op == "alias":
            node = node.args[0]
        return node

    def __neg__(self) -> Node:
        if self.value is not None:
            return self.graph.constant(-self.value)
        return self.args[0] if self.op == "neg" else self.graph.intern("neg", self)

    def __add__(self, other: Node) -> Node:
        a, b = (self, other) if self.index <= other.index else (other, self)
        if a.value is not None and b.value is not None:
            return a.graph.constant(a.value + b.value)
        for zero, term in ((a.value, b), (b.value, a)):
            if zero == 0 and (math.copysign(1, zero) < 0 or not a.graph.keeps_signs):
                return term  # x + −0 is x, even where x is −0
        if a.op == b.op == "sum" and (a.args[0].shape, a.params) == (b.args[0].shape, b.params):
            terms = a.args[0] + b.args[0]  # one sum costs half as much as two
            if terms.shape == a.args[0].shape:
                return a.graph.array_op("sum", [terms], a.shape, a.params)
        if b.op == "neg":
            return a - b.args[0]
        if a.op == "neg":
            return b - a.args[0]
        return a.graph.constant(2.0) * a if a is b else a.graph.intern("add", a, b)

    def __sub__(self, other: Node) -> Node:
        if self.value is not None and other.value is not None:
            return self.graph.constant(self.value - other.value)
        if (self.value == 0 or other.value == 0) and not self.graph.keeps_signs:
            return self if other.value == 0 else -other
        if other.op == "neg":
            return self + other.args[0]
        if self is other and self.graph.absorbs_zeros:
            return self.graph.zero
        return self.graph.intern("sub", self, other)

    def __mul__(self, other: Node) -> Node:
        if self.value is not None:
            return other._scale(self.value)
        if other.value is not None:
            return self._scale(other.value)
        if self.op == "neg":
            return -(self.args[0] * other)
        if other.op == "neg":
            return -(self * other.args[0])
        a, b = (self, other) if self.index <= other.index else (other, self)
        return a.graph.intern("mul", a, b)

    def __truediv__(self, other: Node) -> Node:
        if other.value is not None and _is_power_of_two(other.value):
            return self._scale(1 / other.value)
        if self.value == 0 and other.value is None and self.graph.absorbs_zeros:
            return self if self.graph.nominal.get(other) != 0 else self.graph.constant(math.nan)
        # Division is slow, and the derivatives of roots repeat it: 0.5/√x, and (1/√x)/x.
        one = self.graph.one
        if self.value is not None and self is not one and _is_power_of_two(self.value):
            return (one / other)._scale(self.value)
        if self.op == "div" and self.args[0] is one and not self.graph.keeps_signs:
            root = self.args[1]
            if root.op == "sqrt" and root.args[0] is other:
                return self * self * self
        return self.graph.apply("div", self, other)

    def __abs__(self) -> Node:
        return self.graph.apply("fabs", self.args[0] if self.op == "neg" else self)

    def _scale(self, factor: float) -> Node:
        """Multiply by a constant, and pull a negative sign outside."""
        graph = self.graph
        if self.value is not None:
            return graph.constant(factor * self.value)
        if factor == 1:
            return self
        if factor == 0 and graph.absorbs_zeros:
            return graph.constant(0.0 if math.isfinite(graph.nominal.get(self, 0)) else math.nan)
        if factor < 0:
            return -self._scale(-factor)
        if self.op == "neg":
            return -self.args[0]._scale(factor)
        inner = self.args[0].value if self.op == "mul" else None
        if inner is not None and (_is_power_of_two(factor) or _is_power_of_two(inner)):
            return self.args[1]._scale(factor * inner)
        return graph.intern("mul", graph.constant(factor), self)


def _is_power_of_two(value: float) -> bool:
    """Return whether `value` is a moderate power of two, so that scaling by it is exact."""
    return abs(math.frexp(value)[0]) == 0.5 and 1e-20 < abs(value) < 1e20
