"""Writes a schedule as LLVM IR: `void run(ptr work, ptr rows)`.

LLVM's time grows faster than linearly with the length of a function, so straight-line code is cut
into pieces, each a function. Values pass between pieces through slots in the array `work`.
"""

from collections.abc import Sequence
from typing import NamedTuple

from .graph import Graph, Loop, Node
from .instructions import DECLARATIONS, Writer
from .schedule import schedule

_PIECE_LENGTH = 400
_SHORTEST_BLOCK_COPY = 16


class Source(NamedTuple):
    text: str
    operations: int
    slots: int  # the inputs come first in `work`, and the outputs next


class _Piece(NamedTuple):
    """Computes `nodes`, and then copies values to places in its target."""

    nodes: Sequence[Node] = ()
    copies: Sequence[tuple[int, Node]] = ()


def generate(graph: Graph, inputs: Sequence[Node], outputs: Sequence[Node]) -> Source:
    return _Module(graph, inputs, outputs).source()


class _Module:
    """Lays out the slots, the pieces, and the function that calls the pieces in their loops."""

    def __init__(self, graph: Graph, inputs: Sequence[Node], outputs: Sequence[Node]) -> None:
        self._graph, self._schedule = graph, schedule(graph, outputs)
        self._slots = {node: i for i, node in enumerate(inputs)}
        self._size = len(inputs) + len(outputs)
        self._pieces: list[_Piece] = []
        self._main = ["%cursor = alloca ptr", "store ptr %rows, ptr %cursor"]
        self._block(None)
        self._copy(outputs, "%work", len(inputs))

    def _slot(self, node: Node) -> int:
        if node not in self._slots:
            if node.op == "result":
                loop, i = self._graph.carried[node]
                self._slots[node] = self._slot(loop.variables[i])
            else:
                self._slots[node] = self._size
                self._size += len(node.args) if node.op == "table" else 1
        return self._slots[node]

    def _emit(self, instruction: str) -> str:
        name = f"%v{len(self._main)}"
        self._main.append(f"{name} = {instruction}")
        return name

    def _address(self, base: str, slot: int) -> str:
        return self._emit(f"getelementptr double, ptr {base}, i64 {slot}")

    def _call(self, piece: _Piece, target: str = "null") -> None:
        self._main.append(f"call void @piece{len(self._pieces)}(ptr %work, ptr {target})")
        self._pieces.append(piece)

    def _compute(self, nodes: Sequence[Node]) -> None:
        for first in range(0, len(nodes), _PIECE_LENGTH):
            self._call(_Piece(nodes[first : first + _PIECE_LENGTH]))

    def _copy(self, nodes: Sequence[Node], target: str, first: int) -> None:
        """Write values to consecutive places. Those in consecutive slots go as one block."""
        runs: list[list[tuple[int, Node]]] = []
        next_slot = None
        for place, node in enumerate(nodes, first):
            slot = None if node.value is not None else self._slot(node)
            if slot is None or slot != next_slot:
                runs.append([])
            runs[-1].append((place, node))
            next_slot = None if slot is None else slot + 1
        singles = [copy for run in runs if len(run) < _SHORTEST_BLOCK_COPY for copy in run]
        for i in range(0, len(singles), _PIECE_LENGTH):
            self._call(_Piece(copies=singles[i : i + _PIECE_LENGTH]), target)
        for run in runs:
            if len(run) >= _SHORTEST_BLOCK_COPY:
                place, node = run[0]
                to, source = self._address(target, place), self._address("%work", self._slot(node))
                arguments = f"ptr {to}, ptr {source}, i64 {8 * len(run)}, i1 false"
                self._main.append(f"call void @llvm.memcpy.p0.p0.i64({arguments})")

    def _block(self, home: Loop | None) -> None:
        straight: list[Node] = []
        for node in self._schedule.blocks[home]:
            if node.op not in ("loop", "table"):
                straight.append(node)
                continue
            self._compute(straight)
            straight = []
            if node.op == "loop":
                self._loop(self._graph.loops[node], f"loop{node.index}")
            else:
                self._copy(node.args, "%work", self._slot(node))
        self._compute(straight)

    def _loop(self, loop: Loop, name: str) -> None:
        live = self._schedule.live[loop]
        first = min(self._slot(loop.variables[i]) for i in live)  # they are new, so consecutive
        self._copy([loop.starts[i] for i in live], "%work", first)
        self._main += [f"br label %{name}.test", f"{name}.test:"]
        flag = self._emit(f"load double, ptr {self._address('%work', first)}")
        more = self._emit(f"fcmp une double {flag}, 0.0")
        self._main += [f"br i1 {more}, label %{name}.body, label %{name}.end", f"{name}.body:"]
        self._block(loop)
        if loop.row:
            row = self._emit("load ptr, ptr %cursor")
            self._main.append(f"store ptr {self._address(row, len(loop.row))}, ptr %cursor")
            self._copy(loop.row, row, 0)
        self._copy([loop.updates[i] for i in live], "%work", first)
        self._main += [f"br label %{name}.test", f"{name}.end:"]

    def source(self) -> Source:
        for piece in self._pieces:
            own = set(piece.nodes)
            for node in piece.nodes:
                for arg in node.args:
                    if arg.value is None and arg not in own:
                        self._slot(arg)
        lines = [*DECLARATIONS, "declare void @llvm.memcpy.p0.p0.i64(ptr, ptr, i64, i1)"]
        for i, piece in enumerate(self._pieces):
            lines.append(f"define internal void @piece{i}(ptr %work, ptr %target) #0 {{")
            lines += [*Writer(self._slots).write(*piece), "ret void", "}"]
        lines += ["define void @run(ptr %work, ptr %rows) #0 {", *self._main, "ret void", "}"]
        lines.append("attributes #0 = { noinline nounwind }")
        return Source("\n".join(lines), sum(len(piece.nodes) for piece in self._pieces), self._size)
