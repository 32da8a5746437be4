"""The SSA graph, with constant folding and common subexpression elimination by hash-consing.

`operations` defines the values. Arithmetic is IEEE's, except that a product and a sum may be
contracted, and a power may round differently. Sparsity comes from one unsafe simplification: a
constant zero is absorbing. So 0·x and 0/x are 0 even where JAX gives NaN, and a zero may lose its
sign. Lowering turns this off in code that is marked to propagate NaNs, and where
`frontend.signed_zeros` finds that a sign matters.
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

from .._memory import gc_paused
from . import limits
from .indexing_maps import ArrayKey
from .limits import check_nodes
from .nodes import Node, Shape
from .operations import PREDICATES, fold_arrays, fold_scalars, signed

_GROWTH_SAMPLE = 100_000  # nodes to build before extrapolating the size of a long job
_NOMINAL_OPS = {"add", "sub", "mul", "div", "neg", "fabs", "sqrt", "pow", "log"}

Item = TypeVar("Item")


@dataclass(eq=False)
class Loop:
    """A while loop, whose variables are its φ-nodes. The first variable is the condition.

        variables = starts
        while variables[0]: read(input_row); write(output_row); variables = updates

    In a `persistent` loop only the condition is initialised. The other variables keep the values
    that the last execution left in them.
    """

    starts: Sequence[Node]
    variables: Sequence[Node]
    updates: Sequence[Node] = field(default_factory=list)
    # The array that each iteration records, if any.
    output_row: Sequence[Node] = field(default_factory=list)
    persistent: bool = False
    effects: Sequence[Node] = field(default_factory=list)
    # A variable that each iteration loads from the table, just before its output row.
    input_row: Node | None = None


class Graph:
    """The builder and owner of the nodes of one program."""

    def __init__(self) -> None:
        self.nodes: list[Node] = []
        self.absorbs_zeros, self.keeps_signs = True, False
        self.unrolls_scans = True  # so that they can be differentiated
        self.max_nodes = limits.MAX_NODES
        self.signed_vars: set[Var] = set()  # the jaxpr's variables whose signed zeros matter
        self.effects: list[Node] = []  # the current block's prints, and loops that print
        self.print_equations: list[JaxprEqn] = []
        self.loops: dict[Node, Loop] = {}
        # The loop and position of each loop variable and loop result.
        self.carried: dict[Node, tuple[Loop, int]] = {}
        self.views: dict[Node, list[Node]] = defaultdict(list)  # the views of each loop variable
        # The values of x − x and of what is computed from it, if x is finite.
        self.nominal: dict[Node, float] = {}
        self._constants: dict[object, Node] = {}
        self._interned: dict[str, dict[Hashable, Node]] = defaultdict(dict)
        self.zero, self.one = self.constant(0.0), self.constant(1.0)
        self.guard = self.one  # the condition under which JAX would run the current code

    def clear(self) -> None:
        """Break the reference cycles with the nodes, in batches so that other threads can run."""
        tables = self._constants, self.nominal, self.loops, self.carried, self.views, self.effects
        for table in tables:
            table.clear()
        for interned in self._interned.values():
            while interned:
                interned.popitem()
        while self.nodes:
            del self.nodes[-_GROWTH_SAMPLE:]

    def budgeted(self, items: Sequence[Item], tapering: bool = False) -> Iterator[Item]:
        """Yield the items, and raise `TooLargeError` once the growth so far predicts an overflow.

        In a `tapering` job, later items make fewer nodes than earlier ones.
        """
        first = checked = len(self.nodes)
        for done, item in enumerate(items):
            if len(self.nodes) > checked + _GROWTH_SAMPLE:
                checked = len(self.nodes)
                if done > 1:  # the first may have made what all the others share
                    rest = (checked - first) / done * (len(items) - done)
                    check_nodes(checked + rest / (3 if tapering else 1.5))
            yield item

    def constant(self, value: float) -> Node:
        return self._constant(value or repr(value), value)  # 0.0 equals -0.0

    def word(self, value: int) -> Node:
        """Return the integer constant with these low 64 bits."""
        return self._constant((signed(value),), signed(value))

    def _constant(self, key: Hashable, value: float) -> Node:
        node = self._constants.get(key)
        if node is None:
            node = self._constants[key] = Node(self, "constant", ())
            node.value = value
        return node

    def as_uniform(self, data: np.ndarray) -> Node | None:
        """Return the scalar constant that all the entries equal bit for bit, or None."""
        bits = data.view(np.int64)
        if bits.flat[0] != bits.flat[-1] or (bits != bits.flat[0]).any():
            return None
        value = data.flat[0].item()
        return self.word(value) if isinstance(value, int) else self.constant(value)

    def constant_array(self, values: np.ndarray) -> Node:
        """Return a constant array. Integers become words, and the rest become doubles."""
        values = np.asarray(values, np.int64 if values.dtype.kind in "iu" else float, order="C")
        if (node := self.as_uniform(values)) is None:
            node = self.array_op("constant_array", (), values.shape, ArrayKey(values))
            node.data = values
        return node

    def fresh(self, op: str, *args: Node, shape: Shape = ()) -> Node:
        """Return a new node, which is never merged with an equal one."""
        return Node(self, op, args, shape)

    def array_op(
        self, op: str, args: Sequence[Node], shape: Shape, params: Hashable = None
    ) -> Node:
        """Return the unique node of an operation that is not elementwise."""
        interned, key = self._interned[op], (*args, shape, params)
        if key not in interned:
            interned[key] = Node(self, op, tuple(args), shape, params)
            if op == "view" and args[0].op == "variable":
                self.views[args[0]].append(interned[key])
        return interned[key]

    def intern(self, op: str, *args: Node) -> Node:
        """Return the unique node of an elementwise operation, without simplifying it."""
        interned = self._interned[op]
        node = interned.get(args)
        if node is None:
            shape: Shape = ()
            for arg in args:
                if len(arg.shape) > len(shape):
                    shape = arg.shape
            node = self._new_array_node(op, args, shape) if shape else Node(self, op, args)
            interned[args] = node
            if self.nominal and op in _NOMINAL_OPS:
                values = [self.nominal.get(arg, arg.value) for arg in args]
                if None not in values:
                    self.nominal[node] = fold_scalars(op, *values)  # type: ignore[arg-type]
        return node

    def _new_array_node(self, op: str, args: tuple[Node, ...], shape: Shape) -> Node:
        """Make an elementwise array node, and fold it if its operands are known.

        A known matrix, such as a mask, is still computed at run time, which takes less memory than
        a table.
        """
        operands = [x for arg in args if (x := arg.known_value) is not None]
        data = fold_arrays(op, shape, operands) if len(operands) == len(args) else None
        if data is not None and (len(shape) == 1 or self.as_uniform(data)):
            return self.constant_array(data)
        node = Node(self, op, args, shape)
        node.data = data
        return node

    def subtract_self(self, x: Node) -> Node:
        """Return x − x, which is not 0 if x is infinite. A zero will not absorb its reciprocal."""
        node = self.apply("sub", x, x)
        self.nominal[node] = 0.0 if node.value is None else node.value
        return node

    def apply(self, op: str, *args: Node) -> Node:
        """Fold or build an operation that has no operator on `Node` and no method here."""
        values = [arg.value for arg in args]
        if None not in values:
            value = fold_scalars(op, *values)  # type: ignore[arg-type]
            return self.word(value) if isinstance(value, int) else self.constant(value)
        if op in ("and", "or") and values != [None, None]:
            constant, other = args if values[0] is not None else args[::-1]
            return other if bool(constant.value) == (op == "and") else constant
        return self.intern(op, *args)

    def to_single(self, x: Node) -> Node:
        """Round to the nearest float32."""
        return x if x.op == "single" or x.op in PREDICATES else self.apply("single", x)

    def select(self, condition: Node, if_true: Node, if_false: Node) -> Node:
        if condition.value is not None:
            return if_true if condition.value else if_false
        if if_true is if_false:
            return if_true
        return self.intern("select", condition, if_true, if_false)

    def take(self, position: Node, entries: Sequence[Node]) -> Node:
        """Return `entries[position]`, with the position clamped to the table."""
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

    def sum(self, terms: Iterable[Node]) -> Node:
        """Add the terms pairwise, leaving out constant zeros."""
        return reduce_pairwise(operator.add, [t for t in terms if t.value != 0], self.zero)

    def rebuild(self, node: Node, args: Sequence[Node]) -> Node:
        """Apply an elementwise node's operation to other arguments, and simplify the result."""
        match node.op:
            case "add" | "sub" | "mul" | "div" if _is_unsimplified(node):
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
            case "table" | "eigh" | "eigh_upper" | "eigh_entry":
                return self.intern(node.op, *args)
        return self.apply(node.op, *args)

    def persist(self, refresh: Node, nodes: Iterable[Node]) -> dict[Node, Node]:
        """Map each node to the value that it had when `refresh` last held, or NaN before that."""
        nodes = [node for node in dict.fromkeys(nodes) if node.known_value is None]
        loop = self.open_loop([refresh, *[self.zero] * len(nodes)], [(), *(x.shape for x in nodes)])
        loop.persistent = True
        return dict(zip(nodes, self.close_loop(loop, [self.zero, *nodes])[1:], strict=True))

    def swap_persistent(self, wanted: Node) -> None:
        """Swap all persistent values with a spare set if `wanted`, before any loop built later."""
        table = self.intern("table", self.apply("and", self.guard, wanted))
        self.effects.append(self.fresh("swap", table, *self.effects[-1:]))

    def print(self, guard: Node, message: Sequence[Node]) -> None:
        """Add a print. It depends on the previous effect, which keeps the effects in order."""
        table = self.intern("table", guard, *message)
        self.effects.append(self.fresh("print", table, *self.effects[-1:]))

    @contextmanager
    def guarded_by(self, condition: Node) -> Iterator[None]:
        """Build code whose loops and prints run only if `condition` holds."""
        before, self.guard = self.guard, self.apply("and", self.guard, condition)
        try:
            yield
        finally:
            self.guard = before

    @contextmanager
    def loop_body(self, loop: Loop) -> Iterator[None]:
        """Build the body of a loop, and collect its effects."""
        guard, effects = self.guard, self.effects
        self.guard, self.effects = loop.variables[0], effects[-1:]
        try:
            yield
            loop.effects = self.effects[-1:] if self.effects[-1:] != effects[-1:] else []
        finally:
            self.guard, self.effects = guard, effects

    def open_loop(self, starts: Sequence[Node], shapes: Iterable[Shape]) -> Loop:
        """Start a loop, with a new variable of each shape."""
        return Loop(starts, [self.fresh("variable", shape=shape) for shape in shapes])

    def close_loop(
        self, loop: Loop, updates: Sequence[Node], entered: Node | None = None
    ) -> list[Node]:
        """Finish a loop, and return the values of its variables after it.

        `entered` is the initial condition without the enclosing guard.
        """
        # Variables are overwritten in place, so one that feeds another is copied first.
        loop.updates = [
            self.fresh("copy", update, shape=update.shape)
            if update is not own and _aliases_loop_variable(update)
            else update
            for update, own in zip(map(Node.resolve, updates), loop.variables, strict=True)
        ]
        node = self.fresh("loop", *loop.starts, *loop.updates, *loop.effects)
        self.loops[node] = loop
        results = list(loop.starts)
        for i, (variable, start) in enumerate(zip(loop.variables, loop.starts, strict=True)):
            if i > 0 and loop.updates[i] is variable:
                # The variable is invariant, so what depends on it alone can be hoisted.
                is_alias = start.shape == variable.shape and start.data is None
                variable.op = "alias" if is_alias else "copy"
                variable.args = (start,)
                continue
            self.carried[variable] = loop, i
            if loop.updates[i].value is not None and i > 0:
                results[i] = self.select(entered or loop.starts[0], loop.updates[i], start)
            else:
                results[i] = self.fresh("result", node, shape=variable.shape)
                self.carried[results[i]] = loop, i
        if loop.input_row:
            self.carried[loop.input_row] = loop, len(loop.variables)
            loop.starts, loop.updates = [*loop.starts, self.zero], [*loop.updates, loop.input_row]
            loop.variables = [*loop.variables, loop.input_row]
        if loop.effects:
            self.effects.append(results[0])
        return results


def _aliases_loop_variable(node: Node) -> bool:
    while node.op in ("view", "alias"):
        node = node.args[0]
    return node.op in ("variable", "split")


def _is_unsimplified(node: Node) -> bool:
    """Return whether the node has a zero that was not folded, because a sign or a NaN mattered."""
    a, b = node.args
    return a.value == 0 or b.value == 0 or (a is b and node.op == "sub")


@contextmanager
def new_graph() -> Iterator[Graph]:
    """Yield an empty graph, with the garbage collector paused, and free it afterwards."""
    with gc_paused():
        graph = Graph()
        try:
            yield graph
        finally:
            graph.clear()


def array(nodes: Sequence[object], shape: Shape | None = None) -> np.ndarray:
    """Return a NumPy object array of these nodes."""
    result = np.fromiter(nodes, dtype=object, count=len(nodes))
    return result if shape is None else result.reshape(shape)


def reduce_pairwise(combine: Callable[[Node, Node], Node], terms: list[Node], empty: Node) -> Node:
    """Reduce by combining one half of the terms with the other, repeatedly.

    This rounds less than a sequential reduction, and each halving is a loop.
    """
    while len(terms) > 1:
        half = len(terms) // 2
        terms = [*map(combine, terms[:half], terms[half:]), *terms[2 * half :]]
    return terms[0] if terms else empty
