"""Writes one piece: straight-line code, or a nest of loops whose innermost is a vector loop.

Where vectors do not fill the last axis, the loop begins with one that ends on the last entry. That
overlaps others, so it is masked wherever doing an entry twice would matter. A program with lanes
takes the entries in the same order, one by one, and so rounds its sums alike.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from ..nodes import Node
from .access import Access, Simd
from .instructions import Instructions, vector_type
from .memory import Memory, Place
from .passes import Piece
from .values import Values

_SHORT_BODY = 64  # operations


class Context(NamedTuple):
    """What the pieces of a program share."""

    memory: Memory
    simd: Simd
    header: dict[str, None]
    outputs: Mapping[Node, Sequence[Node]]  # of each sweep, those that are needed
    masks: Mapping[Node, Node]  # for a variable, the flag of the lanes that may change it


class Nest:
    def __init__(self, piece: Piece, context: Context) -> None:
        self._piece, self._context, self._memory = piece, context, context.memory
        self._lanes, self._length = context.simd.lanes, piece.domain[-1] if piece.domain else 1
        self._ways = _ways(piece, context.simd.width)  # the partial sums of a sum
        self._step = self._ways if self._lanes == 1 else 1  # entries at a time
        self._full = self._length - self._length % self._ways
        self._code = Instructions(context.header, self._step * self._lanes)
        self._emit = self._code.emit
        self._access = Access(self._code, self._memory, self._lanes, len(piece.domain))
        self._values = Values(self._code, self._access, self._memory)
        self._read = {arg for node in piece.nodes for arg in node.args}
        self._is_new = ""  # the entries of the vector that no other turn takes, if some may be

    def lines(self) -> list[str]:
        domain, lines = self._piece.domain, self._code.lines
        self._code.begin("entry")
        if not domain:
            self._values.run(self._piece.nodes, self._deliver)
            return lines
        last = len(domain) - 1
        sums = [x for x in self._piece.nodes if x.op == "sum" and x.detail == last]
        self._totals = {node: f"%total{i}" for i, node in enumerate(sums)}
        T = vector_type(self._ways * self._lanes)
        lines += [f"{total} = alloca {T}" for total in self._totals.values()]
        before = "entry"
        for axis in range(last):
            lines += [f"br label %axis{axis}", f"axis{axis}:"]
            lines.append(f"%i{axis} = phi i64 [0, %{before}], [%next{axis}, %end{axis + 1}]")
            before = f"axis{axis}"
        lines += [f"store {T} zeroinitializer, ptr {total}" for total in self._totals.values()]
        self._innermost(before)
        self._access.bases = {}
        for node in sums:
            self._finish_sum(node)
        for axis in reversed(range(last)):
            lines.append(f"%next{axis} = add i64 %i{axis}, 1")
            done = self._emit(f"icmp eq i64 %next{axis}, {domain[axis]}")
            lines += [f"br i1 {done}, label %end{axis}, label %axis{axis}", f"end{axis}:"]
        return lines

    def _innermost(self, before: str) -> None:
        code, k, length, step = self._code, self._access.indices[-1], self._length, self._step
        is_backwards = self._piece.is_sweep and self._piece.nodes[0].detail[1]
        has_tail = self._full < length
        first = length - step if is_backwards or (has_tail and step > 1) else self._full % length
        code.lines.append("br label %body")
        code.begin("body")
        code.lines.append(f"{k} = phi i64 [{first}, %{before}], [%next, %again]")
        if has_tail and step > 1:
            bits = ", ".join(f"i1 {int(first + i >= self._full)}" for i in range(step))
            self._is_new = self._emit(f"phi {code.B} [<{bits}>, %{before}], [splat (i1 1), %again]")
        if self._piece.is_sweep:
            self._sweeps(before)
        else:
            self._values.run(self._piece.nodes, self._deliver)
        code.lines += ["br label %again", "again:"]
        ahead = self._emit(f"add i64 {k}, {-1 if is_backwards else step}")
        wraps = self._emit(f"icmp eq i64 {ahead}, {length}") if has_tail else "false"
        code.lines.append(f"%next = select i1 {wraps}, i64 0, i64 {ahead}")
        done = self._emit(f"icmp eq i64 {ahead}, {-1 if is_backwards else self._full}")
        end = f"end{len(self._access.indices) - 1}"
        code.lines += [f"br i1 {done}, label %{end}, label %body", f"{end}:"]

    def _deliver(self, node: Node) -> None:
        if node.op == "sum":
            self._accumulate(node)
            return
        values, variable, mask = self._values, self._memory.overwrites.get(node), ""
        value = values.number(node)
        if variable and (variable in self._read or self._lanes > 1):
            old = values.number(variable)  # now, for whatever reads it later in the piece
            mask = values.flag(self._context.masks[variable]) if self._lanes > 1 else self._is_new
            value = self._code.select(mask, value, old) if mask else value
        self._access.store(self._memory.place(node), value, is_blend=bool(mask))

    def _sweeps(self, before: str) -> None:
        """Several share the loop, so that each runs while the others wait."""
        code, turns = self._code, {}
        for i, sweep in enumerate(self._piece.nodes):
            turns[sweep] = turn = Values(code, self._access, self._memory)
            for j, x in enumerate(sweep.detail[0].carry):
                sources = f"[zeroinitializer, %{before}], [%carry{i}.{j}, %again]"
                turn.numbers[x] = self._emit(f"phi {code.T} {sources}")
        for i, (sweep, turn) in enumerate(turns.items()):
            recurrence, entries = sweep.detail[0], map(self._values.number, sweep.args)
            turn.numbers.update(zip(recurrence.operands, entries, strict=True))
            for node in recurrence.nodes:
                turn.compute(node)
            outputs = list(map(turn.number, recurrence.outputs))
            for j in range(len(recurrence.carry)):
                code.lines.append(f"%carry{i}.{j} = bitcast {code.T} {outputs[j]} to {code.T}")
            for output in self._context.outputs[sweep]:
                self._access.store(self._memory.place(output), outputs[output.detail])

    def _accumulate(self, node: Node) -> None:
        code, term, axis = self._code, self._values.number(node.args[0]), node.detail
        if self._is_new:
            term = code.select(self._is_new, term, "zeroinitializer")
        if node not in self._totals:
            memory, offset, strides = self._memory.place(node)
            place = Place(memory, offset, (*strides[:axis], 0, *strides[axis:]))
            starts = self._emit(f"icmp eq i64 %i{axis}, 0")
            old = self._access.load(place)
            old = self._emit(f"select i1 {starts}, {code.T} zeroinitializer, {code.T} {old}")
            self._access.store(place, code.operation("add", [old, term]))
            return
        address = self._totals[node]
        if self._step < self._ways:
            k, ways = self._access.indices[-1], self._ways
            in_tail = self._emit(f"icmp sge i64 {k}, {self._full}")
            shift = self._emit(f"select i1 {in_tail}, i64 {-self._length % ways}, i64 0")
            way = self._emit(f"urem i64 {self._emit(f'add i64 {k}, {shift}')}, {ways}")
            address = self._emit(f"getelementptr {code.T}, ptr {address}, i64 {way}")
        total = code.operation("add", [self._emit(f"load {code.T}, ptr {address}, align 8"), term])
        code.lines.append(f"store {code.T} {total}, ptr {address}, align 8")

    def _finish_sum(self, node: Node) -> None:
        width = self._ways * self._lanes
        total = self._emit(f"load {vector_type(width)}, ptr {self._totals[node]}")
        while width > self._lanes:
            T, width = vector_type(width), width // 2
            halves = [self._emit(_slice(T, total, first, width)) for first in (0, width)]
            total = self._emit(f"fadd {vector_type(width)} {halves[0]}, {halves[1]}")
        memory, offset, strides = self._memory.place(node)
        (address,) = self._access.addresses(Place(memory, offset, (*strides, 0)))
        self._code.lines.append(f"store {vector_type(width)} {total}, ptr {address}, align 8")


def _ways(piece: Piece, width: int) -> int:
    """A short body mostly waits for its own results, unless it has two vectors to work on."""
    length = piece.domain[-1] if piece.domain else 1
    if piece.is_sweep or length < width:
        return 1
    return 2 * width if len(piece.nodes) <= _SHORT_BODY and length >= 16 * width else width


def _slice(T: str, vector: str, first: int, count: int) -> str:
    if count == 1:
        return f"extractelement {T} {vector}, i32 {first}"
    order = ", ".join(f"i32 {first + i}" for i in range(count))
    return f"shufflevector {T} {vector}, {T} poison, <{count} x i32> <{order}>"
