"""A graph of scalar operations that folds constants and never repeats a node.

`operations` says what a value is. Arithmetic is IEEE's, though a product and a sum may fuse, and a
power may round otherwise. One larger liberty is how sparsity is found: a constant zero is absorbed.
So 0·x and 0/x are 0 even where JAX gives NaN, and a zero may lose its sign. The interpreter
withdraws that liberty where it is asked to keep NaNs, and where `signs` finds that a sign matters.
"""

from __future__ import annotations

import gc
import math
import operator
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any, TypeVar

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Var

from ..typing import Given
from .operations import PREDICATES, folded, signed

MAX_NODES = 8_000_000  # about 3 GB, and minutes of compilation
SHORTEST_VECTOR = 8  # fewer like operations than this are not worth a loop
_FAIR_SAMPLE = 200_000  # nodes, from which to tell how many a long job will make
_NOMINAL = {"add", "sub", "mul", "div", "neg", "fabs", "sqrt", "pow", "log"}

Item = TypeVar("Item")


class UnsupportedError(Exception):
    """The function needs something that this compiler lacks."""


class TooLargeError(UnsupportedError):
    """The graph would not fit."""


def require_room(nodes: float) -> None:
    if nodes > MAX_NODES:
        raise TooLargeError(f"more than {MAX_NODES:,} scalar operations")


class Node:
    """One scalar. Its operators let NumPy do the array work on arrays of nodes."""

    __slots__ = ("args", "graph", "index", "op", "value")

    def __init__(self, graph: Graph, op: str, args: tuple[Node, ...], value: float | None) -> None:
        self.graph, self.op, self.args, self.value = graph, op, args, value
        self.index = len(graph.nodes)  # a node is younger than its arguments
        graph.nodes.append(self)
        if self.index > MAX_NODES:
            require_room(self.index)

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
            return other._scaled(self.value)
        if other.value is not None:
            return self._scaled(other.value)
        if self.op == "neg":
            return -(self.args[0] * other)
        if other.op == "neg":
            return -(self * other.args[0])
        a, b = (self, other) if self.index <= other.index else (other, self)
        return a.graph.intern("mul", a, b)

    def __truediv__(self, other: Node) -> Node:
        if other.value is not None and _is_power_of_two(other.value):
            return self._scaled(1 / other.value)
        if self.value == 0 and other.value is None and self.graph.absorbs_zeros:
            return self if self.graph.nominal.get(other) != 0 else self.graph.constant(math.nan)
        # Division is slow, and the derivatives of roots repeat it: 0.5/√x, and (1/√x)/x.
        one = self.graph.one
        if self.value is not None and self is not one and _is_power_of_two(self.value):
            return (one / other)._scaled(self.value)
        if self.op == "div" and self.args[0] is one and not self.graph.keeps_signs:
            root = self.args[1]
            if root.op == "sqrt" and root.args[0] is other:
                return self * self * self
        return self.graph.apply("div", self, other)

    def __abs__(self) -> Node:
        return self.graph.apply("fabs", self.args[0] if self.op == "neg" else self)

    def _scaled(self, factor: float) -> Node:
        graph = self.graph
        if self.value is not None:
            return graph.constant(factor * self.value)
        if factor == 1:
            return self
        if factor == 0 and graph.absorbs_zeros:
            return graph.constant(0.0 if math.isfinite(graph.nominal.get(self, 0)) else math.nan)
        if factor < 0:
            return -self._scaled(-factor)
        if self.op == "neg":
            return -self.args[0]._scaled(factor)
        inner = self.args[0].value if self.op == "mul" else None
        if inner is not None and (_is_power_of_two(factor) or _is_power_of_two(inner)):
            return self.args[1]._scaled(factor * inner)
        return graph.intern("mul", graph.constant(factor), self)


def _is_power_of_two(value: float) -> bool:
    """Scaling by such a number is exact, so it may be moved about."""
    return abs(math.frexp(value)[0]) == 0.5 and 1e-20 < abs(value) < 1e20


@dataclass(eq=False)
class Loop:
    """`variables = starts; while variables[0]: emit(row); variables = updates`.

    In a loop that `keeps`, only the flag has a start: the rest stay as they were last time.
    """

    starts: Sequence[Node]
    variables: Sequence[Node]
    updates: Sequence[Node] = field(default_factory=list)
    row: Sequence[Node] = field(default_factory=list)
    keeps: bool = False
    effects: Sequence[Node] = field(default_factory=list)


class Graph:
    """Makes the nodes of one program."""

    def __init__(self) -> None:
        self.nodes: list[Node] = []
        self.absorbs_zeros, self.keeps_signs = True, False
        self.signed: set[Var] = set()  # the variables of the jaxpr that keep their signs
        self.effects: list[Node] = []  # of the block being built: prints, and loops with prints
        self.printers: list[JaxprEqn] = []
        self.loops: dict[Node, Loop] = {}
        self.carried: dict[Node, tuple[Loop, int]] = {}  # by a loop's variable, and by its result
        self.vectors: list[Sequence[Node]] = []  # inputs and variables that should lie side by side
        self.nominal: dict[Node, float] = {}  # what comes of x − x, unless x is not finite
        self._constants: dict[object, Node] = {}
        self._known: dict[str, dict[tuple[Node, ...], Node]] = defaultdict(dict)
        self.zero, self.one = self.constant(0.0), self.constant(1.0)
        self.guard = self.one  # whether JAX would run the code that is being built

    def clear(self) -> None:
        """Let go of the nodes, which refer back to the graph. Other threads get turns between."""
        tables = self._constants, self.nominal, self.loops, self.carried, self.vectors, self.effects
        for table in tables:
            table.clear()
        for known in self._known.values():
            while known:
                known.popitem()
        while self.nodes:
            del self.nodes[-_FAIR_SAMPLE:]

    def paced(self, items: Sequence[Item], tapering: bool = False) -> Iterator[Item]:
        """Go through a long job, and give up as soon as its pace shows that it will not fit."""
        first = checked = len(self.nodes)
        for done, item in enumerate(items):
            if len(self.nodes) > checked + _FAIR_SAMPLE:
                checked = len(self.nodes)
                if done > 1:  # the first may have made what all the others share
                    rest = (checked - first) / done * (len(items) - done)
                    require_room(checked + rest / (3 if tapering else 1.5))
            yield item

    def constant(self, value: float) -> Node:
        key = value or repr(value)  # 0.0 equals -0.0
        node = self._constants.get(key)
        if node is None:
            node = self._constants[key] = Node(self, "constant", (), value)
        return node

    def word(self, value: int) -> Node:
        key = (signed(value),)
        node = self._constants.get(key)
        if node is None:
            node = self._constants[key] = Node(self, "constant", (), key[0])
        return node

    def constants(self, values: Given) -> np.ndarray:
        """Values of a type that the graph cannot hold are refused only where they are used."""
        if jax.dtypes.issubdtype(getattr(values, "dtype", float), jax.dtypes.prng_key):
            with jax.core.eval_context():
                halves = np.asarray(jax.random.key_data(values)).astype(np.uint64)
            values = halves[..., 0] << np.uint64(32) | halves[..., 1]
        values = np.asarray(values)
        if values.dtype == jax.dtypes.float0:  # the derivative of an integer or a boolean
            values = np.zeros(values.shape)
        if values.dtype.kind in "iu":
            return array([self.word(value) for value in values.ravel().tolist()], values.shape)
        if values.dtype.kind not in "bf":
            return np.full(values.shape, self.fresh("foreign"), dtype=object)
        return array([self.constant(float(value)) for value in values.flat], values.shape)

    def fresh(self, op: str, *args: Node) -> Node:
        """A node that is distinct from every other."""
        return Node(self, op, args, None)

    def intern(self, op: str, *args: Node) -> Node:
        known = self._known[op]
        node = known.get(args)
        if node is None:
            node = known[args] = Node(self, op, args, None)
            if self.nominal and op in _NOMINAL:
                values = [self.nominal.get(arg, arg.value) for arg in args]
                if None not in values:
                    self.nominal[node] = folded(op, *values)  # type: ignore[arg-type]
        return node

    def less_itself(self, x: Node) -> Node:
        """Not 0, as x may be infinite. But a zero will not absorb its reciprocal."""
        node = self.apply("sub", x, x)
        self.nominal[node] = 0.0 if node.value is None else node.value
        return node

    def apply(self, op: str, *args: Node) -> Node:
        """Any operation that has no operator on `Node` and no method here."""
        values = [arg.value for arg in args]
        if None not in values:
            value = folded(op, *values)  # type: ignore[arg-type]
            return self.word(value) if isinstance(value, int) else self.constant(value)
        if op in ("and", "or") and values != [None, None]:
            known, other = args if values[0] is not None else args[::-1]
            return other if bool(known.value) == (op == "and") else known
        return self.intern(op, *args)

    def single(self, x: Node) -> Node:
        """Round to the nearest float32."""
        return x if x.op == "single" or x.op in PREDICATES else self.apply("single", x)

    def select(self, condition: Node, if_true: Node, if_false: Node) -> Node:
        if condition.value is not None:
            return if_true if condition.value else if_false
        if if_true is if_false:
            return if_true
        return self.intern("select", condition, if_true, if_false)

    def take(self, position: Node, entries: Sequence[Node]) -> Node:
        """`entries[position]`, with the position clamped to the table."""
        if position.value is not None:
            return entries[int(min(len(entries) - 1, max(0, position.value)))]
        if all(entry is entries[0] for entry in entries):
            return entries[0]
        return self.intern("take", position, self.intern("table", *entries))

    def total(self, terms: Iterable[Node]) -> Node:
        return reduce_pairwise(operator.add, [t for t in terms if t.value != 0], self.zero)

    def gathered(self, nodes: Sequence[Node]) -> list[Node]:
        """The same values side by side, so that what is done to each can become a loop."""
        places = [i for i, node in enumerate(nodes) if node.value is None]
        if len(places) < SHORTEST_VECTOR:
            return list(nodes)
        moved = dict(zip(places, self.tabled([nodes[i] for i in places]), strict=True))
        return [moved.get(i, node) for i, node in enumerate(nodes)]

    def tabled(self, nodes: Sequence[Node]) -> list[Node]:
        """The same values read from a table, where not even constants fold."""
        table = self.intern("table", *nodes)
        return [self.intern("take", self.constant(float(i)), table) for i in range(len(nodes))]

    def align(self, nodes: np.ndarray) -> None:
        """Lay inputs or variables out along their longest axis, where elements tend to repeat."""
        length = max(nodes.shape, default=0)
        if length >= SHORTEST_VECTOR:
            lines = np.moveaxis(nodes, nodes.shape.index(length), -1).reshape(-1, length)
            self.vectors += lines.tolist()

    def rebuilt(self, node: Node, args: Sequence[Node]) -> Node:
        """The node's operation on other arguments."""
        match node.op:
            case "add" | "sub" | "mul" | "div" if _is_as_written(node):
                return self.apply(node.op, *args)
            case "alias" | "copy":
                return args[0]
            case "add" | "sub" | "mul" | "neg":
                return getattr(operator, node.op)(*args)
            case "div":
                return args[0] / args[1]
            case "select":
                return self.select(*args)
            case "take":
                return self.take(args[0], args[1].args)
            case "table" | "eigh" | "eigh_upper" | "entry":
                return self.intern(node.op, *args)
        return self.apply(node.op, *args)

    def kept(self, refresh: Node, nodes: Iterable[Node]) -> dict[Node, Node]:
        """For each node, the value that it had when `refresh` last held; NaN before that."""
        nodes = [node for node in dict.fromkeys(nodes) if node.value is None]
        loop = self.open_loop([refresh, *[self.zero] * len(nodes)])
        loop.keeps = True
        return dict(zip(nodes, self.close_loop(loop, [self.zero, *nodes])[1:], strict=True))

    def print(self, guard: Node, message: Sequence[Node]) -> None:
        """It depends on the effect before it, and so comes after it."""
        table = self.intern("table", guard, *message)
        self.effects.append(self.fresh("print", table, *self.effects[-1:]))

    @contextmanager
    def only_if(self, condition: Node) -> Iterator[None]:
        before, self.guard = self.guard, self.apply("and", self.guard, condition)
        try:
            yield
        finally:
            self.guard = before

    @contextmanager
    def inside(self, loop: Loop) -> Iterator[None]:
        guard, effects = self.guard, self.effects
        self.guard, self.effects = loop.variables[0], effects[-1:]
        try:
            yield
            loop.effects = self.effects[-1:] if self.effects[-1:] != effects[-1:] else []
        finally:
            self.guard, self.effects = guard, effects

    def open_loop(self, starts: Sequence[Node]) -> Loop:
        loop = Loop(starts, [self.fresh("variable") for _ in starts])
        self.carried.update((variable, (loop, i)) for i, variable in enumerate(loop.variables))
        return loop

    def close_loop(
        self, loop: Loop, updates: Sequence[Node], turns: Node | None = None
    ) -> list[Node]:
        """Give the values of the variables after the loop. `turns` is its first flag, unguarded."""
        # Variables are overwritten in place, so one that feeds another is copied first.
        loop.updates = [
            self.fresh("copy", update) if update.op == "variable" and update is not own else update
            for update, own in zip(updates, loop.variables, strict=True)
        ]
        node = self.fresh("loop", *loop.starts, *loop.updates, *loop.effects)
        self.loops[node] = loop
        results = list(loop.starts)
        for i, variable in enumerate(loop.variables):
            if i > 0 and loop.updates[i] is variable:
                # It never changes, so what depends on it alone can leave the loop.
                variable.op, variable.args = "alias", (loop.starts[i],)
                del self.carried[variable]
            elif loop.updates[i].value is not None and i > 0:
                results[i] = self.select(turns or loop.starts[0], loop.updates[i], loop.starts[i])
            else:
                results[i] = self.fresh("result", node)
                self.carried[results[i]] = (loop, i)
        if loop.effects:
            self.effects.append(results[0])
        return results


Evaluate = Callable[[Graph, Jaxpr | ClosedJaxpr, Sequence[np.ndarray]], list[np.ndarray]]


def _is_as_written(node: Node) -> bool:
    """Whether it holds a zero that would have vanished, had its sign or a NaN not mattered."""
    a, b = node.args
    return a.value == 0 or b.value == 0 or (a is b and node.op == "sub")


@contextmanager
def new_graph() -> Iterator[Graph]:
    """Pause the garbage collector, which would spend half the time searching the growing graph."""
    was_enabled = gc.isenabled()
    gc.disable()
    graph = Graph()
    try:
        yield graph
    finally:
        graph.clear()
        if was_enabled:
            gc.enable()


def array(nodes: Sequence[Any], shape: tuple[int, ...] | None = None) -> np.ndarray:
    result = np.fromiter(nodes, dtype=object, count=len(nodes))
    return result if shape is None else result.reshape(shape)


def reduce_pairwise(combine: Callable[[Node, Node], Node], terms: list[Node], empty: Node) -> Node:
    """Fold one half onto the other: it rounds less than a chain, and each fold is a loop."""
    while len(terms) > 1:
        half = len(terms) // 2
        terms = [*map(combine, terms[:half], terms[half:]), *terms[2 * half :]]
    return terms[0] if terms else empty
