"""A graph of operations that folds constants and never repeats a node.

`operations` says what a value is. Arithmetic is IEEE's, though a product and a sum may fuse, and a
power may round otherwise. One larger liberty is how sparsity is found: a constant zero is absorbed.
So 0·x and 0/x are 0 even where JAX gives NaN, and a zero may lose its sign. The interpreter
withdraws that liberty where it is asked to keep NaNs, and where `signs` finds that a sign matters.
"""

from __future__ import annotations

import operator
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import TypeVar

import numpy as np
from jax.extend.core import JaxprEqn, Var

from .._memory import collector_paused
from . import limits
from .limits import require_room
from .nodes import Node, Shape
from .operations import PREDICATES, folded, folded_arrays, signed
from .places import Numbers

_FAIR_SAMPLE = 100_000  # nodes, from which to tell how many a long job will make
_NOMINAL = {"add", "sub", "mul", "div", "neg", "fabs", "sqrt", "pow", "log"}

Item = TypeVar("Item")


@dataclass(eq=False)
class Loop:
    """`variables = starts; while variables[0]: read(fed); emit(row); variables = updates`.

    In a loop that `keeps`, only the flag has a start: the rest stay as they were last time.
    """

    starts: Sequence[Node]
    variables: Sequence[Node]
    updates: Sequence[Node] = field(default_factory=list)
    row: Sequence[Node] = field(default_factory=list)  # one array, if it records any
    keeps: bool = False
    effects: Sequence[Node] = field(default_factory=list)
    fed: Node | None = None  # a variable that each turn reads from where its row is about to go


class Graph:
    """Makes the nodes of one program."""

    def __init__(self) -> None:
        self.nodes: list[Node] = []
        self.absorbs_zeros, self.keeps_signs = True, False
        self.unrolls_scans = True  # so that they can be differentiated
        self.room = limits.MAX_NODES
        self.signed: set[Var] = set()  # the variables of the jaxpr that keep their signs
        self.effects: list[Node] = []  # of the block being built: prints, and loops with prints
        self.printers: list[JaxprEqn] = []
        self.loops: dict[Node, Loop] = {}
        self.carried: dict[Node, tuple[Loop, int]] = {}  # by a loop's variable, and by its result
        self.views: dict[Node, list[Node]] = defaultdict(list)  # of each variable
        self.nominal: dict[Node, float] = {}  # what comes of x − x, unless x is not finite
        self._constants: dict[object, Node] = {}
        self._known: dict[str, dict[Hashable, Node]] = defaultdict(dict)
        self.zero, self.one = self.constant(0.0), self.constant(1.0)
        self.guard = self.one  # whether JAX would run the code that is being built

    def clear(self) -> None:
        """Let go of the nodes, which refer back to the graph. Other threads get turns between."""
        tables = self._constants, self.nominal, self.loops, self.carried, self.views, self.effects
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
        return self._constant(value or repr(value), value)  # 0.0 equals -0.0

    def word(self, value: int) -> Node:
        return self._constant((signed(value),), signed(value))

    def _constant(self, key: Hashable, value: float) -> Node:
        node = self._constants.get(key)
        if node is None:
            node = self._constants[key] = Node(self, "constant", ())
            node.value = value
        return node

    def uniform(self, numbers: np.ndarray) -> Node | None:
        """The constant that all these doubles, or words, are equal to."""
        bits = numbers.view(np.int64)
        if bits.flat[0] != bits.flat[-1] or (bits != bits.flat[0]).any():
            return None
        value = numbers.flat[0].item()
        return self.word(value) if isinstance(value, int) else self.constant(value)

    def numbers(self, values: np.ndarray) -> Node:
        """A constant array. Integers become words, and the rest doubles."""
        values = np.asarray(values, np.int64 if values.dtype.kind in "iu" else float, order="C")
        if (node := self.uniform(values)) is None:
            node = self.shaped("numbers", (), values.shape, Numbers(values))
            node.numbers = values
        return node

    def fresh(self, op: str, *args: Node, shape: Shape = ()) -> Node:
        """A node that is distinct from every other."""
        return Node(self, op, args, shape)

    def shaped(self, op: str, args: Sequence[Node], shape: Shape, detail: Hashable = None) -> Node:
        """An operation that does not go entry by entry."""
        known, key = self._known[op], (*args, shape, detail)
        if key not in known:
            known[key] = Node(self, op, tuple(args), shape, detail)
            if op == "view" and args[0].op == "variable":
                self.views[args[0]].append(known[key])
        return known[key]

    def intern(self, op: str, *args: Node) -> Node:
        known = self._known[op]
        node = known.get(args)
        if node is None:
            shape: Shape = ()
            for arg in args:
                if len(arg.shape) > len(shape):
                    shape = arg.shape
            node = known[args] = self._array(op, args, shape) if shape else Node(self, op, args)
            if self.nominal and op in _NOMINAL:
                values = [self.nominal.get(arg, arg.value) for arg in args]
                if None not in values:
                    self.nominal[node] = folded(op, *values)  # type: ignore[arg-type]
        return node

    def _array(self, op: str, args: tuple[Node, ...], shape: Shape) -> Node:
        """A known matrix, such as a mask, is still computed: that takes less room than a table."""
        operands = [x for arg in args if (x := arg.known) is not None]
        numbers = folded_arrays(op, shape, operands) if len(operands) == len(args) else None
        if numbers is not None and (len(shape) == 1 or self.uniform(numbers)):
            return self.numbers(numbers)
        node = Node(self, op, args, shape)
        node.numbers = numbers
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
        if any(entry.shape for entry in entries):
            chosen = entries[0]
            for i, entry in enumerate(entries[1:], 1):
                reaches = self.apply("le", self.constant(float(i)), position)
                chosen = self.select(reaches, entry, chosen)
            return chosen
        return self.intern("take", position, self.intern("table", *entries))

    def total(self, terms: Iterable[Node]) -> Node:
        return reduce_pairwise(operator.add, [t for t in terms if t.value != 0], self.zero)

    def rebuilt(self, node: Node, args: Sequence[Node]) -> Node:
        """The node's operation, which goes entry by entry, on other arguments."""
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
        nodes = [node for node in dict.fromkeys(nodes) if node.known is None]
        loop = self.open_loop([refresh, *[self.zero] * len(nodes)], [(), *(x.shape for x in nodes)])
        loop.keeps = True
        return dict(zip(nodes, self.close_loop(loop, [self.zero, *nodes])[1:], strict=True))

    def exchange(self, wanted: Node) -> None:
        """Trade all the kept values for a spare set, before any loop that is built later."""
        table = self.intern("table", self.apply("and", self.guard, wanted))
        self.effects.append(self.fresh("exchange", table, *self.effects[-1:]))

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

    def open_loop(self, starts: Sequence[Node], shapes: Iterable[Shape]) -> Loop:
        return Loop(starts, [self.fresh("variable", shape=shape) for shape in shapes])

    def close_loop(
        self, loop: Loop, updates: Sequence[Node], turns: Node | None = None
    ) -> list[Node]:
        """Give the values of the variables after the loop. `turns` is its first flag, unguarded."""
        # Variables are overwritten in place, so one that feeds another is copied first.
        loop.updates = [
            self.fresh("copy", update, shape=update.shape)
            if update is not own and _lies_in_a_variable(update)
            else update
            for update, own in zip(map(Node.resolved, updates), loop.variables, strict=True)
        ]
        node = self.fresh("loop", *loop.starts, *loop.updates, *loop.effects)
        self.loops[node] = loop
        results = list(loop.starts)
        for i, (variable, start) in enumerate(zip(loop.variables, loop.starts, strict=True)):
            if i > 0 and loop.updates[i] is variable:
                # It never changes, so what depends on it alone can leave the loop.
                is_alias = start.shape == variable.shape and start.numbers is None
                variable.op = "alias" if is_alias else "copy"
                variable.args = (start,)
                continue
            self.carried[variable] = loop, i
            if loop.updates[i].value is not None and i > 0:
                results[i] = self.select(turns or loop.starts[0], loop.updates[i], start)
            else:
                results[i] = self.fresh("result", node, shape=variable.shape)
                self.carried[results[i]] = loop, i
        if loop.fed:
            self.carried[loop.fed] = loop, len(loop.variables)
            loop.starts, loop.updates = [*loop.starts, self.zero], [*loop.updates, loop.fed]
            loop.variables = [*loop.variables, loop.fed]
        if loop.effects:
            self.effects.append(results[0])
        return results


def _lies_in_a_variable(node: Node) -> bool:
    while node.op in ("view", "alias"):
        node = node.args[0]
    return node.op in ("variable", "whole")


def _is_as_written(node: Node) -> bool:
    """Whether it holds a zero that would have vanished, had its sign or a NaN not mattered."""
    a, b = node.args
    return a.value == 0 or b.value == 0 or (a is b and node.op == "sub")


@contextmanager
def new_graph() -> Iterator[Graph]:
    with collector_paused():
        graph = Graph()
        try:
            yield graph
        finally:
            graph.clear()


def array(nodes: Sequence[object], shape: Shape | None = None) -> np.ndarray:
    result = np.fromiter(nodes, dtype=object, count=len(nodes))
    return result if shape is None else result.reshape(shape)


def reduce_pairwise(combine: Callable[[Node, Node], Node], terms: list[Node], empty: Node) -> Node:
    """Fold one half onto the other: it rounds less than a chain, and each fold is a loop."""
    while len(terms) > 1:
        half = len(terms) // 2
        terms = [*map(combine, terms[:half], terms[half:]), *terms[2 * half :]]
    return terms[0] if terms else empty
