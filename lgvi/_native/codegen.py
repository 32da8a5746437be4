"""Writes a schedule as LLVM IR: `void run(ptr work, ptr rows)`.

LLVM's time grows faster than linearly with the length of a function, so straight-line code is cut
into pieces, each a function. Values pass between pieces through slots in the array `work`.
"""

import struct
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from .graph import LIBM, PREDICATES, Graph, Loop, Node
from .schedule import schedule

_PIECE_LENGTH = 400
_INTRINSICS = ("sqrt", "fabs", "floor", "ceil", "trunc", "rint", "maximum", "minimum")
_ARITY = {"atan2": 2, "pow": 2, "fmod": 2, "maximum": 2, "minimum": 2}
_FUNCTIONS = {op: op for op in LIBM} | {op: f"llvm.{op}.f64" for op in _INTRINSICS}
_INSTRUCTIONS = {
    **{op: f"f{op} double {{}}, {{}}" for op in ("add", "sub", "mul", "div")},
    **{op: f"fcmp o{op} double {{}}, {{}}" for op in ("lt", "le", "eq")},
    "ne": "fcmp une double {}, {}",
    "neg": "fneg double {}",
    "copy": "bitcast double {} to double",
    **{
        op: f"call double @{name}({', '.join(['double {}'] * _ARITY.get(op, 1))})"
        for op, name in _FUNCTIONS.items()
    },
}
_LOGIC = {"and": "and i1 {}, {}", "or": "or i1 {}, {}", "not": "xor i1 {}, true"}


class Source(NamedTuple):
    text: str
    operations: int
    slots: int  # the inputs come first in `work`, and the outputs next


@dataclass
class _Piece:
    """Computes `nodes`, and then writes `stores` to slots and `row` to the current row."""

    nodes: Sequence[Node] = ()
    stores: Sequence[tuple[int, Node]] = ()
    row: Sequence[tuple[int, Node]] = ()
    own: set[Node] = field(init=False)

    def __post_init__(self) -> None:
        self.own = set(self.nodes)

    def operands(self) -> Iterator[Node]:
        yield from (arg for node in self.nodes for arg in node.args)
        yield from (node for _, node in (*self.stores, *self.row))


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
        self._copy(list(enumerate(outputs, len(inputs))))

    def _slot(self, node: Node) -> int:
        if node not in self._slots:
            if node.op == "result":
                loop, i = self._graph.carried[node]
                self._slots[node] = self._slot(loop.variables[i])
            else:
                self._slots[node] = self._size
                self._size += len(node.args) if node.op == "table" else 1
        return self._slots[node]

    def _call(self, piece: _Piece, row: str = "null") -> None:
        self._main.append(f"call void @piece{len(self._pieces)}(ptr %work, ptr {row})")
        self._pieces.append(piece)

    def _compute(self, nodes: Sequence[Node]) -> None:
        for first in range(0, len(nodes), _PIECE_LENGTH):
            self._call(_Piece(nodes[first : first + _PIECE_LENGTH]))

    def _copy(self, stores: Sequence[tuple[int, Node]]) -> None:
        for first in range(0, len(stores), _PIECE_LENGTH):
            self._call(_Piece(stores=stores[first : first + _PIECE_LENGTH]))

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
                self._copy(list(enumerate(node.args, self._slot(node))))
        self._compute(straight)

    def _loop(self, loop: Loop, name: str) -> None:
        slots = {i: self._slot(loop.variables[i]) for i in self._schedule.live[loop]}
        self._copy([(slot, loop.starts[i]) for i, slot in slots.items()])
        self._main += [
            f"br label %{name}.test",
            f"{name}.test:",
            f"%{name}.slot = getelementptr double, ptr %work, i64 {slots[0]}",
            f"%{name}.flag = load double, ptr %{name}.slot",
            f"%{name}.more = fcmp une double %{name}.flag, 0.0",
            f"br i1 %{name}.more, label %{name}.body, label %{name}.end",
            f"{name}.body:",
        ]
        self._block(loop)
        if loop.row:
            self._main += [
                f"%{name}.row = load ptr, ptr %cursor",
                f"%{name}.next = getelementptr double, ptr %{name}.row, i64 {len(loop.row)}",
                f"store ptr %{name}.next, ptr %cursor",
            ]
            row = list(enumerate(loop.row))
            for first in range(0, len(row), _PIECE_LENGTH):
                self._call(_Piece(row=row[first : first + _PIECE_LENGTH]), f"%{name}.row")
        self._copy([(slot, loop.updates[i]) for i, slot in slots.items()])
        self._main += [f"br label %{name}.test", f"{name}.end:"]

    def source(self) -> Source:
        for piece in self._pieces:
            for node in piece.operands():
                if node.value is None and node not in piece.own:
                    self._slot(node)
        lines = [
            f"declare double @{name}({', '.join(['double'] * _ARITY.get(op, 1))}) #1"
            for op, name in _FUNCTIONS.items()
        ]
        for i, piece in enumerate(self._pieces):
            lines.append(
                f"define internal void @piece{i}(ptr noalias %work, ptr noalias %row) #0 {{"
            )
            lines += [*_Writer(self._slots).write(piece), "ret void", "}"]
        lines += ["define void @run(ptr %work, ptr %rows) #0 {", *self._main, "ret void", "}"]
        lines += [
            "attributes #0 = { noinline nounwind }",
            "attributes #1 = { nounwind memory(none) }",
        ]
        return Source("\n".join(lines), sum(len(piece.nodes) for piece in self._pieces), self._size)


class _Writer:
    """The instructions of one piece. A predicate is an i1 here, and a double in its slot."""

    def __init__(self, slots: dict[Node, int]) -> None:
        self._slots = slots
        self._lines: list[str] = []
        self._numbers: dict[Node, str] = {}
        self._flags: dict[Node, str] = {}

    def write(self, piece: _Piece) -> list[str]:
        for node in piece.nodes:
            names = self._flags if node.op in PREDICATES else self._numbers
            names[node] = self._emit(self._instruction(node))
            if node in self._slots:
                self._store("%work", self._slots[node], node)
        for base, stores in (("%work", piece.stores), ("%row", piece.row)):
            for slot, node in stores:
                self._store(base, slot, node)
        return self._lines

    def _emit(self, instruction: str) -> str:
        name = f"%v{len(self._lines)}"
        self._lines.append(f"{name} = {instruction}")
        return name

    def _address(self, base: str, slot: int | str) -> str:
        return self._emit(f"getelementptr double, ptr {base}, i64 {slot}")

    def _store(self, base: str, slot: int, node: Node) -> None:
        self._lines.append(f"store double {self._number(node)}, ptr {self._address(base, slot)}")

    def _number(self, node: Node) -> str:
        if node not in self._numbers:
            if node.value is not None:
                name = "0x" + struct.pack(">d", node.value).hex()
            elif node in self._flags:
                name = self._emit(f"uitofp i1 {self._flags[node]} to double")
            else:
                name = self._emit(f"load double, ptr {self._address('%work', self._slots[node])}")
            self._numbers[node] = name
        return self._numbers[node]

    def _flag(self, node: Node) -> str:
        if node not in self._flags:
            self._flags[node] = self._emit(f"fcmp une double {self._number(node)}, 0.0")
        return self._flags[node]

    def _instruction(self, node: Node) -> str:
        if node.op in _INSTRUCTIONS:
            return _INSTRUCTIONS[node.op].format(*map(self._number, node.args))
        if node.op in _LOGIC:
            return _LOGIC[node.op].format(*map(self._flag, node.args))
        if node.op == "select":
            condition, (a, b) = self._flag(node.args[0]), map(self._number, node.args[1:])
            return f"select i1 {condition}, double {a}, double {b}"
        if node.op == "single":
            narrow = self._emit(f"fptrunc double {self._number(node.args[0])} to float")
            return f"fpext float {narrow} to double"
        return self._look_up(*node.args)

    def _look_up(self, position: Node, table: Node) -> str:
        """The position is clamped, NaN included, so that no input can read outside the table."""
        x, last = self._number(position), f"{len(table.args) - 1}.0"
        for comparison, end in (("ogt", "0.0"), ("olt", last)):
            inside = self._emit(f"fcmp {comparison} double {x}, {end}")
            x = self._emit(f"select i1 {inside}, double {x}, double {end}")
        start = self._address("%work", self._slots[table])
        return f"load double, ptr {self._address(start, self._emit(f'fptosi double {x} to i64'))}"
