"""Writes a graph as LLVM IR: `void run(ptr work, ptr rows, ptr print)`.

LLVM's time grows faster than linearly with the length of a function, so straight-line code is cut
into pieces, each a function. Values pass between pieces through slots in the array `work`.

With several lanes, each slot holds that many doubles, and the program runs that many times at
once. A loop then goes on while any lane needs it, and leaves the other lanes' variables alone.
"""

from collections.abc import Sequence
from typing import NamedTuple

from .. import eigen
from ..graph import Graph, Loop, Node
from .instructions import Simd, Writer, is_in_register, vector_type
from .schedule import Home, schedule
from .strips import Pass, Vectors, passes

# Long pieces run a little faster, but a large program cannot afford the time that LLVM takes.
_LONG_PIECE, _SHORT_PIECE, _LARGE_PROGRAM = 1100, 300, 15_000


class Source(NamedTuple):
    text: str
    operations: int
    slots: int  # the inputs come first in `work`, and the outputs next
    kept: list[int]  # the slots that must last from one call to the next


def generate(graph: Graph, inputs: list[Node], outputs: list[Node], simd: Simd) -> Source:
    return _Module(graph, inputs, outputs, simd).source()


class _Module:
    """Lays out the slots, the pieces, and the function that calls the pieces in their loops."""

    def __init__(self, graph: Graph, inputs: list[Node], outputs: list[Node], simd: Simd) -> None:
        self._graph, self._simd, self._lanes = graph, simd, simd.lanes
        self._schedule = schedule(graph, outputs)
        self._vectors = Vectors(graph)
        self._vectors.add(inputs)
        self._passes = passes(self._schedule, self._vectors)
        size = sum(len(strips) for block in self._passes.values() for strips in block)
        self._piece_length = _SHORT_PIECE if size > _LARGE_PROGRAM else _LONG_PIECE
        self._starts = {id(inputs): 0}  # of vectors
        self._slots: dict[Node, int] = {}  # of other nodes
        self._size = len(inputs) + len(outputs)
        self._kept: list[int] = []
        self._pieces: list[Pass] = []
        self._main = ["%cursor = alloca ptr", "store ptr %rows, ptr %cursor"]
        self._header = {"declare void @llvm.memcpy.p0.p0.i64(ptr, ptr, i64, i1)": None}
        self._last_call = 0
        self._block(None)
        self._copy(self._schedule.outputs, len(inputs))

    def _reserve(self, count: int) -> int:
        first = self._size if count < 8 else -(-self._size // 8) * 8  # on a cache line
        self._size = first + count
        return first

    def _start(self, vector: Sequence[Node]) -> int:
        if id(vector) not in self._starts:
            self._starts[id(vector)] = self._reserve(len(vector))
        return self._starts[id(vector)]

    def _slot(self, node: Node) -> int:
        if node not in self._slots:
            if node.op == "table":
                return self._start(node.args)
            if vector := self._vectors.of[node.index]:
                return self._start(vector) + self._vectors.position[node.index]
            if node.op == "result":
                loop, i = self._graph.carried[node]
                return self._slot(loop.variables[i])
            if node.op == "entry":
                return self._slot(node.args[0]) + int(node.args[1].value or 0)
            order = eigen.order_of(node) if node.op in eigen.OPERATIONS else 0
            self._slots[node] = self._reserve(order * (order + 1) or 1)
        return self._slots[node]

    def _is_stored(self, node: Node) -> bool:
        return node in self._slots or id(self._vectors.of[node.index]) in self._starts

    def _emit(self, instruction: str) -> str:
        name = f"%v{len(self._main)}"
        self._main.append(f"{name} = {instruction}")
        return name

    def _address(self, base: str, slot: int) -> str:
        return self._emit(f"getelementptr double, ptr {base}, i64 {slot * self._lanes}")

    def _compute(self, strips: Pass) -> None:
        """Scalar code joins the piece before it, if that is scalar and nothing comes between."""
        for strip in strips:
            piece = self._pieces[-1] if self._last_call == len(self._main) else []
            joins = len(strip) == 1 or strip is not strips[0]
            if not (joins and 0 < len(piece) < self._piece_length and len(piece[0]) == len(strip)):
                self._main.append(f"call void @piece{len(self._pieces)}(ptr %work)")
                self._pieces.append(piece := [])
                self._last_call = len(self._main)
            piece.append(strip)

    def _copy(self, nodes: Sequence[Node], first: int) -> None:
        self._store({first + i: ("copy", node) for i, node in enumerate(nodes)})

    def _store(self, operations: dict[int, tuple]) -> None:
        """Compute into given slots."""
        slots = {self._graph.fresh(*operations[slot]): slot for slot in sorted(operations)}
        self._slots |= slots
        strips = list(self._vectors.strips(slots, slots.__getitem__))
        for length in sorted({len(strip) for strip in strips}):
            self._compute([strip for strip in strips if len(strip) == length])

    def _block(self, home: Home) -> None:
        for strips in self._passes[home]:
            if len(strips[0]) > 1:
                self._compute(strips)
                continue
            for (node,) in strips:
                if node.op == "loop":
                    self._loop(self._graph.loops[node], home, f"loop{node.index}")
                elif node.op == "table":
                    self._copy(node.args, self._slot(node))
                elif node.op == "print":
                    self._print(self._slot(node.args[0]), f"print{node.index}")
                elif node.op in eigen.OPERATIONS:
                    self._decompose(node)
                elif node.op not in ("result", "entry") and self._vectors.of[node.index] is None:
                    self._compute([(node,)])

    def _loop(self, loop: Loop, home: Home, name: str) -> None:
        flag, masked = loop.variables[0], self._lanes > 1
        slots = {i: self._slot(loop.variables[i]) for i in self._schedule.live[loop][1:]}
        starts: dict[int, tuple] = {slot: ("copy", loop.starts[i]) for i, slot in slots.items()}
        if loop.keeps:
            self._kept, starts = [*self._kept, *starts], {}
        entry = ("and", home.variables[0]) if masked and home else ("copy",)
        self._store(starts | {self._slot(flag): (*entry, loop.starts[0])})

        self._main += [f"br label %{name}.test", f"{name}.test:"]
        more = self._any(self._slot(flag))
        self._main += [f"br i1 {more}, label %{name}.body, label %{name}.end", f"{name}.body:"]
        self._block(loop)
        if loop.row:
            self._record(loop.row)

        def update(i: int) -> tuple:
            new, old = loop.updates[i], loop.variables[i]
            return ("select", flag, new, old) if masked else ("copy", new)

        # The flag goes last, as it is the mask of the others.
        self._store({slot: update(i) for i, slot in slots.items()})
        self._store({self._slot(flag): update(0)})
        self._main += [f"br label %{name}.test", f"{name}.end:"]

    def _print(self, first: int, name: str) -> None:
        """The table starts with the guard."""
        wanted = self._any(first)
        self._main += [f"br i1 {wanted}, label %{name}, label %{name}.end", f"{name}:"]
        self._main += [f"call void %print(i64 {first})", f"br label %{name}.end", f"{name}.end:"]

    def _decompose(self, node: Node) -> None:
        order = eigen.order_of(node)
        self._header[eigen.DECLARATION] = None
        self._header[eigen.routine(node.op, order, self._lanes)] = None
        starts = [self._address("%work", self._slot(part)) for part in (node.args[0], node)]
        for lane in range(self._lanes):
            table, entries = (
                self._emit(f"getelementptr double, ptr {x}, i64 {lane}") for x in starts
            )
            self._main.append(f"call void @{node.op}{order}(ptr {table}, ptr {entries})")

    def _any(self, slot: int) -> str:
        lanes, address = self._lanes, self._address("%work", slot)
        value = self._emit(f"load {vector_type(lanes)}, ptr {address}, align 8")
        held = self._emit(f"fcmp une {vector_type(lanes)} {value}, zeroinitializer")
        if lanes == 1:
            return held
        return self._emit(
            f"icmp ne i{lanes} {self._emit(f'bitcast <{lanes} x i1> {held} to i{lanes}')}, 0"
        )

    def _record(self, row: Sequence[Node]) -> None:
        first = self._reserve(len(row))
        self._copy(row, first)
        target, source = self._emit("load ptr, ptr %cursor"), self._address("%work", first)
        self._main.append(f"store ptr {self._address(target, len(row))}, ptr %cursor")
        arguments = f"ptr {target}, ptr {source}, i64 {8 * self._lanes * len(row)}, i1 false"
        self._main.append(f"call void @llvm.memcpy.p0.p0.i64({arguments})")

    def source(self) -> Source:
        for piece in self._pieces:
            own = {strip[0]: strip for strip in piece}
            for strip in piece:
                for i, arg in enumerate(strip[0].args):
                    if arg.value is None and not is_in_register(strip, i, own):
                        self._slot(arg)
        header, lines = self._header, []
        for i, piece in enumerate(self._pieces):
            lines.append(f"define internal void @piece{i}(ptr %work) #0 {{")
            writer = Writer(self._slot, header, self._simd, len(piece[0]))
            lines += [*writer.write(piece, self._is_stored), "ret void", "}"]
        lines += [
            "define void @run(ptr %work, ptr %rows, ptr %print) #0 {",
            *self._main,
            "ret void",
            "}",
        ]
        lines.append("attributes #0 = { noinline nounwind }")
        operations = sum(map(len, self._pieces))
        return Source("\n".join([*header, *lines]), operations, self._size, self._kept)
