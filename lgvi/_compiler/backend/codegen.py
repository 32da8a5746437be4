"""Writes a graph as LLVM IR: `void run(ptr work, ptr rows, ptr print)`.

LLVM's time grows faster than linearly with the length of a function, so straight-line code is cut
into pieces, each a function. Values pass between pieces through slots in the array `work`.

With several lanes, each slot holds that many doubles, and the program runs that many times at
once. A loop then goes on while any lane needs it, and leaves the other lanes' variables alone.
"""

from collections import defaultdict
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from ..._memory import gigabytes, memory_limit
from .. import eigen
from ..graph import Graph, Loop
from ..limits import TooLargeError
from ..nodes import Node
from . import inverses
from .access import Simd
from .instructions import Instructions
from .memory import Memory, in_place_updates
from .nests import Context, Nest
from .passes import Piece, is_in_step, operations_of, steps_of
from .schedule import Home, Schedule, schedule

# Long pieces run a little faster, but a large program cannot afford the time that LLVM takes.
_LONG_PIECE, _SHORT_PIECE, _LARGE_PROGRAM = 1100, 300, 40_000
_MOST_SLOTS = 2**31  # a gather's table holds them in 32 bits


class Source(NamedTuple):
    text: str
    operations: int
    slots: int  # the inputs come first in `work`, the output next, and then what is kept
    kept: int  # how many slots must last from one call to the next


def generate(graph: Graph, inputs: list[Node], output: Node, simd: Simd) -> Source:
    """The output is a join."""
    return _Module(graph, inputs, output, simd).source()


def _longest_piece(plan: Schedule, home: Home) -> int:
    """What runs seldom gives way first."""
    is_seldom = home is None or home.keeps
    size = sum(map(len, plan.nodes.values())) if is_seldom else len(plan.nodes[home])
    return _SHORT_PIECE if size > _LARGE_PROGRAM else _LONG_PIECE


class _Module:
    """Lays out the pieces, and the function that calls them in their loops."""

    def __init__(self, graph: Graph, inputs: list[Node], output: Node, simd: Simd) -> None:
        self._graph, self._lanes = graph, simd.lanes
        self._plan = plan = schedule(graph, output)
        self._steps = {
            home: steps_of(nodes, _longest_piece(plan, home), plan.repeated)
            for home, nodes in plan.nodes.items()
        }

        self._memory = memory = Memory(graph, plan)
        keepers = [loop for loop in plan.live if loop.keeps]
        kept = [loop.variables[i] for loop in keepers for i in plan.live[loop][1:]]
        memory.pin([*inputs, output, *kept])
        self._kept = sum(node.size for node in kept)
        self._first_kept, self._spare = memory.zero - self._kept, 0
        for loop in plan.live:
            memory.overwrites |= in_place_updates(graph, loop, plan, self._steps, simd.lanes > 1)
        masks = {x: loop.variables[0] for loop in plan.live for x in loop.variables}
        outputs = defaultdict(list)
        for node in (x for nodes in plan.nodes.values() for x in nodes if x.op == "output"):
            outputs[node.args[0]].append(node)
        self._header = {"declare void @llvm.memcpy.p0.p0.i64(ptr, ptr, i64, i1)": None}
        self._context = Context(memory, simd, self._header, outputs, masks)

        self._pieces: list[Piece] = []
        self._last_call = 0
        self._code = Instructions(self._header, simd.lanes)
        self._main, self._emit = self._code.lines, self._code.emit
        self._main += ["%cursor = alloca ptr", "store ptr %rows, ptr %cursor"]
        zero = self._address("%work", memory.zero)
        self._main.append(f"store {self._code.T} zeroinitializer, ptr {zero}, align 8")
        self._block(None)

    def _address(self, base: str, slot: int) -> str:
        return self._emit(f"getelementptr double, ptr {base}, i64 {slot * self._lanes}")

    def _slot(self, node: Node) -> int:
        return self._memory.place(node).offset

    def _call(self, piece: Piece) -> None:
        """A little scalar code joins the scalar piece before it, if nothing comes between."""
        before = self._pieces[-1] if self._last_call == len(self._main) else None
        if before and not (before.domain or piece.domain) and len(piece.nodes) < _SHORT_PIECE / 2:
            before.nodes.extend(piece.nodes)
            return
        self._main.append(f"call void @piece{len(self._pieces)}(ptr %work)")
        self._pieces.append(piece)
        self._last_call = len(self._main)

    def _assign(self, values: Mapping[Node, Node], masked: bool) -> None:
        """Copy these values to these variables."""
        copies = [self._graph.fresh("copy", x, shape=to.shape) for to, x in values.items()]
        for copy, variable in zip(copies, values, strict=True):
            self._memory.share(copy, variable, masked)
        for step in steps_of(copies, _SHORT_PIECE)[::-1]:
            self._call(step)  # type: ignore[arg-type]

    def _block(self, home: Home) -> None:
        for step in self._steps[home]:
            if isinstance(step, Piece):
                self._call(Piece(step.domain, list(step.nodes)))
            elif step.op == "loop":
                self._loop(self._graph.loops[step], home, f"loop{step.index}")
            elif step.op == "print":
                self._print(self._slot(step.args[0]), f"print{step.index}")
            elif step.op == "exchange":
                self._exchange(self._slot(step.args[0]), f"exchange{step.index}")
            elif step.op == "inverse":
                self._invert(step)
            else:
                self._decompose(step)

    def _loop(self, loop: Loop, home: Home, name: str) -> None:
        flag, entry = loop.variables[0], loop.starts[0]
        live = [i for i in self._plan.live[loop][1:] if loop.variables[i] is not loop.fed]
        if self._lanes > 1 and home:
            entry = self._graph.fresh("and", home.variables[0], entry)
            self._call(Piece((), [entry]))
        starts = {} if loop.keeps else {loop.variables[i]: loop.starts[i] for i in live}
        self._assign(starts | {flag: entry}, masked=False)

        self._main += [f"br label %{name}.test", f"{name}.test:"]
        more = self._any(self._slot(flag))
        self._main += [f"br i1 {more}, label %{name}.body, label %{name}.end", f"{name}.body:"]
        if loop.fed:
            self._copy(loop.fed, self._own(loop.fed), self._next_in_rows(loop.fed))
        self._block(loop)
        for row in loop.row:
            self._copy(row, self._next_in_rows(row), self._own(row))
        updates = {loop.variables[i]: loop.updates[i] for i in live}
        done = self._memory.overwrites
        self._assign({to: x for to, x in updates.items() if done.get(x) is not to}, masked=True)
        self._assign({flag: loop.updates[0]}, masked=True)  # last, as it is the others' mask
        self._main += [f"br label %{name}.test", f"{name}.end:"]

    def _print(self, first: int, name: str) -> None:
        """The table starts with the guard."""
        wanted = self._any(first)
        self._main += [f"br i1 {wanted}, label %{name}, label %{name}.end", f"{name}:"]
        self._main += [f"call void %print(i64 {first})", f"br label %{name}.end", f"{name}.end:"]

    def _exchange(self, flag: int, name: str) -> None:
        """Slot by slot, in the lanes where the flag holds."""
        if not self._kept:
            return
        self._spare = self._spare or self._memory.reserve(self._kept)
        kind, mask = self._code.T, self._held(flag)
        starts = [self._address("%work", slot) for slot in (self._first_kept, self._spare)]
        wanted = self._any(flag)
        self._main += [f"br i1 {wanted}, label %{name}, label %{name}.end", f"{name}:"]
        self._main += [f"br label %{name}.slot", f"{name}.slot:"]
        i = self._emit(f"phi i64 [0, %{name}], [%{name}.next, %{name}.slot]")
        places = [self._emit(f"getelementptr double, ptr {x}, i64 {i}") for x in starts]
        values = [self._emit(f"load {kind}, ptr {place}, align 8") for place in places]
        for place, own, other in zip(places, values, values[::-1], strict=True):
            new = self._code.select(mask, other, own)
            self._main.append(f"store {kind} {new}, ptr {place}, align 8")
        self._main.append(f"%{name}.next = add i64 {i}, {self._lanes}")
        more = self._emit(f"icmp ult i64 %{name}.next, {self._kept * self._lanes}")
        self._main += [f"br i1 {more}, label %{name}.slot, label %{name}.end", f"{name}.end:"]

    def _decompose(self, node: Node) -> None:
        order = eigen.order_of(node)
        self._header[eigen.DECLARATION] = None
        self._header[eigen.routine(node.op, order, self._lanes)] = None
        self._for_each_lane(f"{node.op}{order}", node)

    def _invert(self, node: Node) -> None:
        order = node.shape[0]
        routine = inverses.routine(order, self._lanes)
        self._header |= dict.fromkeys((*inverses.DECLARATIONS, routine))
        scratch = self._memory.reserve(-(-inverses.scratch_for(order) // self._lanes))
        self._for_each_lane(f"inverse{order}", node, self._address("%work", scratch))

    def _for_each_lane(self, routine: str, node: Node, *others: str) -> None:
        """Call it with the memory of the node's argument, and the node's own."""
        starts = [self._own(part) for part in (node.args[0], node)]
        for lane in range(self._lanes):
            own = [self._emit(f"getelementptr double, ptr {x}, i64 {lane}") for x in starts]
            arguments = ", ".join(f"ptr {x}" for x in (*own, *others))
            self._main.append(f"call void @{routine}({arguments})")

    def _held(self, slot: int) -> str:
        value = self._emit(f"load {self._code.T}, ptr {self._address('%work', slot)}, align 8")
        return self._code.operation("ne", [value, "zeroinitializer"])

    def _any(self, slot: int) -> str:
        return self._code.any(self._held(slot))

    def _own(self, node: Node) -> str:
        return self._address("%work", self._slot(node))

    def _next_in_rows(self, node: Node) -> str:
        place = self._emit("load ptr, ptr %cursor")
        self._main.append(f"store ptr {self._address(place, node.size)}, ptr %cursor")
        return place

    def _copy(self, node: Node, target: str, source: str) -> None:
        arguments = f"ptr {target}, ptr {source}, i64 {8 * self._lanes * node.size}, i1 false"
        self._main.append(f"call void @llvm.memcpy.p0.p0.i64({arguments})")

    def _give_places(self) -> None:
        """To whatever is read from outside its own piece, so that it is stored."""
        for piece in self._pieces:
            own = set(piece.nodes)
            for node in piece.nodes:
                for arg in node.args:
                    if arg.value is None and not (arg in own and is_in_step(node, arg)):
                        self._memory.place(arg)
        size, limit = 8 * self._lanes * self._memory.size, min(memory_limit() // 2, 8 * _MOST_SLOTS)
        if size > limit:
            raise TooLargeError(
                f"arrays of {gigabytes(size)} (its limit here is {gigabytes(limit)})"
            )

    def source(self) -> Source:
        self._give_places()
        lines = []
        for i, piece in enumerate(self._pieces):
            lines.append(f"define internal void @piece{i}(ptr %work) #0 {{")
            lines += [*Nest(piece, self._context).lines(), "ret void", "}"]
        lines.append("define void @run(ptr %work, ptr %rows, ptr %print) #0 {")
        lines += [*self._main, "ret void", "}", "attributes #0 = { noinline nounwind }"]
        lines += map(_table, self._memory.tables, self._memory.tables.values())
        operations = sum(operations_of(node) for piece in self._pieces for node in piece.nodes)
        return Source("\n".join([*self._header, *lines]), operations, self._memory.size, self._kept)


def _table(name: str, values: np.ndarray) -> str:
    """As bytes, which LLVM reads far faster than numbers."""
    text = values.tobytes().hex("\\")
    return f'{name} = private constant [{values.nbytes} x i8] c"\\{text}", align 32'
