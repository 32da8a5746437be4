"""The LLVM instructions for straight-line code."""

import struct
from collections.abc import Sequence

from .graph import LIBM, PREDICATES, Node

_INTRINSICS = ("sqrt", "fabs", "floor", "ceil", "trunc", "rint", "maximum", "minimum")
_ARITY = {"atan2": 2, "pow": 2, "fmod": 2, "maximum": 2, "minimum": 2}
_FUNCTIONS = {op: op for op in LIBM} | {op: f"llvm.{op}.f64" for op in _INTRINSICS}
_INSTRUCTIONS = {
    **{op: f"f{op} contract double {{}}, {{}}" for op in ("add", "sub", "mul", "div")},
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
DECLARATIONS = [
    f"declare double @{name}({', '.join(['double'] * _ARITY.get(op, 1))}) nounwind memory(none)"
    for op, name in _FUNCTIONS.items()
]


class Writer:
    """The instructions of one piece. A predicate is an i1 here, and a double in its slot."""

    def __init__(self, slots: dict[Node, int]) -> None:
        self._slots = slots
        self._lines: list[str] = []
        self._numbers: dict[Node, str] = {}
        self._flags: dict[Node, str] = {}

    def write(self, nodes: Sequence[Node], copies: Sequence[tuple[int, Node]]) -> list[str]:
        for node in nodes:
            names = self._flags if node.op in PREDICATES else self._numbers
            names[node] = self._emit(self._instruction(node))
            if node in self._slots:
                self._store("%work", self._slots[node], node)
        for place, node in copies:
            self._store("%target", place, node)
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
