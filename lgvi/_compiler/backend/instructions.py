"""The LLVM instructions of one piece: straight-line code, or one loop over strips."""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

from ..graph import Node
from ..libraries import LIBM
from ..operations import PREDICATES, WORDS, WordOperation, bytes_of
from .strips import Pass, Strip

_INTRINSICS = ("sqrt", "fabs", "floor", "ceil", "trunc", "rint", "maximum", "minimum")
_INSTRUCTIONS = {
    **{op: f"f{op} {{T}} {{}}, {{}}" for op in ("add", "sub", "mul", "div")},
    **{op: f"fcmp o{op} {{T}} {{}}, {{}}" for op in ("lt", "le", "eq")},
    "ne": "fcmp une {T} {}, {}",
    "neg": "fneg {T} {}",
}
_LOGIC = {"and": "and {B} {}, {}", "or": "or {B} {}, {}", "not": "icmp eq {B} {}, zeroinitializer"}
_TYPES = {"d": "double", "s": "float", "w": "i64", "h": "i32"}

Column = tuple[Node, Node]  # an operand of a strip, by its first and last entries


class Simd(NamedTuple):
    """LLVM splits vectors to suit the processor, so any sizes are correct."""

    lanes: int  # how many times the program runs at once
    width: int  # how many entries of a strip go at once, where it runs only once


def vector_type(width: int, kind: str = "double") -> str:
    return kind if width == 1 else f"<{width} x {kind}>"


def is_in_register(strip: Strip, i: int, own: Mapping[Node, Strip]) -> bool:
    """Whether an operand is one of the piece's own strips, which all have one length."""
    first = strip[0].args[i]
    return first in own and own[first][-1] is strip[-1].args[i]


def _literal(node: Node) -> str:
    return "0x" + bytes_of(node.value).hex()  # type: ignore[arg-type]


class Writer:
    """A predicate is an i1 here, and a double in its slot."""

    def __init__(
        self, slot: Callable[[Node], int], header: dict[str, None], simd: Simd, length: int
    ) -> None:
        self._slot, self._header, self._lanes, self._length = slot, header, simd.lanes, length
        self._step = simd.width if length > 1 and simd.lanes == 1 else 1  # entries at a time
        self._width = self._step * simd.lanes
        self._T, self._B = vector_type(self._width), vector_type(self._width, "i1")
        self._lines: list[str] = []
        self._numbers: dict[Column, str] = {}
        self._flags: dict[Column, str] = {}
        self._bases: dict[int, str] = {0: "%work"}  # by stride

    def write(self, piece: Pass, is_stored: Callable[[Node], bool]) -> list[str]:
        if self._length > 1:
            self._lines += ["entry:", "br label %body", "body:"]
            self._lines.append("%k = phi i64 [0, %entry], [%next, %body]")
        for strip in piece:
            column = strip[0], strip[-1]
            (self._flags if strip[0].op in PREDICATES else self._numbers)[column] = self._of(strip)
            if is_stored(strip[0]):
                self._store(column)
        if self._length > 1:
            # The last turn steps back to end on the last entry, and so repeats a few.
            last = self._length - self._step
            ahead = self._emit(f"add i64 %k, {self._step}")
            fits = self._emit(f"icmp slt i64 {ahead}, {last}")
            self._lines.append(f"%next = select i1 {fits}, i64 {ahead}, i64 {last}")
            done = self._emit(f"icmp eq i64 %k, {last}")
            self._lines += [f"br i1 {done}, label %end, label %body", "end:"]
        return self._lines

    def _emit(self, instruction: str) -> str:
        name = f"%v{len(self._lines)}"
        self._lines.append(f"{name} = {instruction}")
        return name

    def _of(self, strip: Strip) -> str:
        op, T = strip[0].op, self._T
        columns = list(zip(strip[0].args, strip[-1].args, strict=True))
        if op == "take":
            return self._look_up(self._number(columns[0]), strip[0].args[1])
        if op in _LOGIC:
            return self._emit(_LOGIC[op].format(*map(self._flag, columns), B=self._B))
        args = [
            self._flag(column) if (op, i) == ("select", 0)
            else self._number(column) if column[0].value is None
            else self._constants([node.args[i] for node in strip])
            for i, column in enumerate(columns)
        ]  # fmt: skip
        if op in _INSTRUCTIONS:
            return self._emit(_INSTRUCTIONS[op].format(*args, T=T))
        if op in WORDS:
            return self._on_words(WORDS[op], args)
        if op in _INTRINSICS:
            return self._intrinsic(op, args)
        if op in LIBM:
            lanes = zip(*map(self._split, args), strict=True)
            return self._joined([self._call(op, "double", lane) for lane in lanes])
        match op:
            case "fma":
                return self._intrinsic("fmuladd", args)
            case "fms":
                return self._intrinsic("fmuladd", [*args[:2], self._emit(f"fneg {T} {args[2]}")])
            case "fnma":
                return self._intrinsic("fmuladd", [self._emit(f"fneg {T} {args[0]}"), *args[1:]])
            case "select":
                return self._emit(f"select {self._B} {args[0]}, {T} {args[1]}, {T} {args[2]}")
            case "single":
                return self._recast("fpext", self._recast("fptrunc", args[0], "ds"), "sd")
        assert op in ("copy", "frozen"), op
        return args[0]

    def _type(self, letter: str) -> str:
        return vector_type(self._width, _TYPES[letter])

    def _recast(self, instruction: str, value: str, letters: str) -> str:
        source, target = map(self._type, letters)
        return self._emit(f"{instruction} {source} {value} to {target}")

    def _on_words(self, operation: WordOperation, args: Sequence[str]) -> str:
        """Between operations a word travels as the double with the same bits."""
        given, wanted = operation.signature[0], operation.signature[-1]
        instruction = operation.instruction
        if given != "d":
            cast = "bitcast" if given == "w" else "fptrunc"
            args = [self._recast(cast, arg, "d" + given) for arg in args]
        if instruction.startswith("@"):
            result = self._intrinsic(instruction[1:], args, given, wanted)
        elif len(args) == 2:
            result = self._emit(f"{instruction} {self._type(given)} {args[0]}, {args[1]}")
        elif (instruction, wanted) == ("bitcast", "s"):
            result = self._recast("bitcast", self._recast("trunc", args[0], "wh"), "hs")
        elif (instruction, given) == ("bitcast", "s"):
            result = self._recast("zext", self._recast("bitcast", args[0], "sh"), "hw")
        else:
            result = self._recast(instruction, args[0], given + wanted)
        if wanted in "df":
            return result
        return self._recast("bitcast" if wanted == "w" else "fpext", result, wanted + "d")

    def _intrinsic(
        self, name: str, args: Sequence[str], given: str = "d", wanted: str = "d"
    ) -> str:
        vector = "" if self._width == 1 else f"v{self._width}"
        suffixes = [vector + {"d": "f64", "w": "i64"}[x] for x in dict.fromkeys(wanted + given)]
        name = ".".join(["llvm", name, *suffixes])
        return self._call(name, self._type(given), args, self._type(wanted))

    def _call(self, name: str, T: str, args: Sequence[str], result: str = "double") -> str:
        types = ", ".join([T] * len(args))
        self._header[f"declare {result} @{name}({types}) nounwind memory(none)"] = None
        return self._emit(f"call {result} @{name}({', '.join(f'{T} {arg}' for arg in args)})")

    def _split(self, vector: str) -> list[str]:
        if self._width == 1:
            return [vector]
        return [
            self._emit(f"extractelement {self._T} {vector}, i32 {i}") for i in range(self._width)
        ]

    def _joined(self, scalars: Sequence[str]) -> str:
        if self._width == 1:
            return scalars[0]
        vector = "poison"
        for i, scalar in enumerate(scalars):
            vector = self._emit(f"insertelement {self._T} {vector}, double {scalar}, i32 {i}")
        return vector

    def _splat(self, scalar: str) -> str:
        if self._width == 1:
            return scalar
        first = self._emit(f"insertelement {self._T} poison, double {scalar}, i32 0")
        order = f"{vector_type(self._width, 'i32')} zeroinitializer"
        return self._emit(f"shufflevector {self._T} {first}, {self._T} poison, {order}")

    def _constants(self, nodes: Sequence[Node]) -> str:
        if all(node is nodes[0] for node in nodes):
            return self._number((nodes[0], nodes[0]))
        name, entries = f"@table{len(self._header)}", (f"double {_literal(n)}" for n in nodes)
        self._header[
            f"{name} = private constant [{len(nodes)} x double] [{', '.join(entries)}]"
        ] = None
        address = self._emit(f"getelementptr double, ptr {name}, i64 %k")
        value = self._emit(f"load {vector_type(self._step)}, ptr {address}, align 8")
        return value if self._step > 1 else self._splat(value)

    def _addresses(self, column: Column) -> tuple[list[str], int]:
        """One address where a whole vector lies, or else one for each entry. And the stride."""
        first, last = map(self._slot, column)
        stride = (last - first) // max(self._length - 1, 1)
        if stride not in self._bases:
            offset = self._emit(f"mul i64 %k, {stride * self._lanes}")
            self._bases[stride] = self._emit(f"getelementptr double, ptr %work, i64 {offset}")
        slots = [first + i * stride for i in range(1 if stride in (0, 1) else self._step)]
        return [
            self._emit(f"getelementptr double, ptr {self._bases[stride]}, i64 {slot * self._lanes}")
            for slot in slots
        ], stride

    def _load(self, column: Column) -> str:
        addresses, stride = self._addresses(column)
        if self._step == 1 or stride == 1:
            return self._emit(f"load {self._T}, ptr {addresses[0]}, align 8")
        scalars = [self._emit(f"load double, ptr {address}") for address in addresses]
        return self._joined(scalars) if stride else self._splat(*scalars)

    def _store(self, column: Column) -> None:
        value, (addresses, _) = self._number(column), self._addresses(column)
        T, values = (self._T, [value]) if len(addresses) == 1 else ("double", self._split(value))
        for value, address in zip(values, addresses, strict=True):
            self._lines.append(f"store {T} {value}, ptr {address}, align 8")

    def _number(self, column: Column) -> str:
        if column not in self._numbers:
            if column[0].value is not None:
                name = _literal(column[0])
                name = name if self._width == 1 else f"splat (double {name})"
            elif column in self._flags:
                name = self._emit(f"uitofp {self._B} {self._flags[column]} to {self._T}")
            else:
                name = self._load(column)
            self._numbers[column] = name
        return self._numbers[column]

    def _flag(self, column: Column) -> str:
        if column not in self._flags:
            number = self._number(column)
            self._flags[column] = self._emit(f"fcmp une {self._T} {number}, zeroinitializer")
        return self._flags[column]

    def _look_up(self, positions: str, table: Node) -> str:
        """The position is clamped, NaN included, so that no input can read outside the table."""
        entries, T = [], vector_type(self._lanes)
        for lane, x in enumerate(self._split(positions)):
            for comparison, end in (("ogt", "0.0"), ("olt", f"{len(table.args) - 1}.0")):
                inside = self._emit(f"fcmp {comparison} double {x}, {end}")
                x = self._emit(f"select i1 {inside}, double {x}, double {end}")
            first = self._slot(table) * self._lanes + lane
            start = self._emit(f"getelementptr double, ptr %work, i64 {first}")
            index = self._emit(f"fptosi double {x} to i64")
            address = self._emit(f"getelementptr {T}, ptr {start}, i64 {index}")
            entries.append(self._emit(f"load double, ptr {address}"))
        return self._joined(entries)
