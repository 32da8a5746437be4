"""The LLVM instructions for operations on vectors of one width."""

from collections.abc import Sequence

from ..libraries import LIBM
from ..operations import WORDS, WordOperation, bytes_of

_INTRINSICS = ("sqrt", "fabs", "floor", "ceil", "trunc", "rint", "maximum", "minimum")
_INSTRUCTIONS = {
    **{op: f"f{op} {{T}} {{}}, {{}}" for op in ("add", "sub", "mul", "div")},
    **{op: f"fcmp o{op} {{T}} {{}}, {{}}" for op in ("lt", "le", "eq")},
    "ne": "fcmp une {T} {}, {}",
    "neg": "fneg {T} {}",
}
_LOGIC = {"and": "and {B} {}, {}", "or": "or {B} {}, {}", "not": "icmp eq {B} {}, zeroinitializer"}
_TYPES = {"d": "double", "s": "float", "w": "i64", "h": "i32"}
LOGIC = tuple(_LOGIC)


def vector_type(width: int, kind: str = "double") -> str:
    return kind if width == 1 else f"<{width} x {kind}>"


class Instructions:
    """Collects the lines of one function."""

    def __init__(self, header: dict[str, None], width: int) -> None:
        self._header, self.width = header, width
        self.T, self.B = vector_type(width), vector_type(width, "i1")
        self.lines: list[str] = []
        self.block = ""

    def begin(self, block: str) -> None:
        self.block = block
        self.lines.append(f"{block}:")

    def any(self, flags: str) -> str:
        if self.width == 1:
            return flags
        bits = self.emit(f"bitcast {self.B} {flags} to i{self.width}")
        return self.emit(f"icmp ne i{self.width} {bits}, 0")

    def emit(self, instruction: str) -> str:
        name = f"%v{len(self.lines)}"
        self.lines.append(f"{name} = {instruction}")
        return name

    def literal(self, value: float) -> str:
        name = "0x" + bytes_of(value).hex()
        return name if self.width == 1 else f"splat (double {name})"

    def select(self, condition: str, if_true: str, if_false: str) -> str:
        return self.emit(f"select {self.B} {condition}, {self.T} {if_true}, {self.T} {if_false}")

    def operation(self, op: str, args: Sequence[str]) -> str:
        T = self.T
        if op in _LOGIC:
            return self.emit(_LOGIC[op].format(*args, B=self.B))
        if op in _INSTRUCTIONS:
            return self.emit(_INSTRUCTIONS[op].format(*args, T=T))
        if op in WORDS:
            return self._on_words(WORDS[op], args)
        if op in _INTRINSICS:
            return self._intrinsic(op, args)
        if op in LIBM:
            lanes = zip(*map(self.split, args), strict=True)
            return self.joined([self._call(op, "double", lane) for lane in lanes])
        match op:
            case "fma":
                return self._intrinsic("fmuladd", args)
            case "fms":
                return self._intrinsic("fmuladd", [*args[:2], self.emit(f"fneg {T} {args[2]}")])
            case "fnma":
                return self._intrinsic("fmuladd", [self.emit(f"fneg {T} {args[0]}"), *args[1:]])
            case "select":
                return self.select(*args)
            case "single":
                return self._recast("fpext", self._recast("fptrunc", args[0], "ds"), "sd")
        assert op in ("copy", "frozen"), op
        return args[0]

    def _type(self, letter: str) -> str:
        return vector_type(self.width, _TYPES[letter])

    def _recast(self, instruction: str, value: str, letters: str) -> str:
        source, target = map(self._type, letters)
        return self.emit(f"{instruction} {source} {value} to {target}")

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
            result = self.emit(f"{instruction} {self._type(given)} {args[0]}, {args[1]}")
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
        vector = "" if self.width == 1 else f"v{self.width}"
        suffixes = [vector + {"d": "f64", "w": "i64"}[x] for x in dict.fromkeys(wanted + given)]
        name = ".".join(["llvm", name, *suffixes])
        return self._call(name, self._type(given), args, self._type(wanted))

    def _call(self, name: str, T: str, args: Sequence[str], result: str = "double") -> str:
        types = ", ".join([T] * len(args))
        self._header[f"declare {result} @{name}({types}) nounwind memory(none)"] = None
        return self.emit(f"call {result} @{name}({', '.join(f'{T} {arg}' for arg in args)})")

    def split(self, vector: str) -> list[str]:
        if self.width == 1:
            return [vector]
        return [self.emit(f"extractelement {self.T} {vector}, i32 {i}") for i in range(self.width)]

    def joined(self, scalars: Sequence[str]) -> str:
        if self.width == 1:
            return scalars[0]
        vector = "poison"
        for i, scalar in enumerate(scalars):
            vector = self.emit(f"insertelement {self.T} {vector}, double {scalar}, i32 {i}")
        return vector

    def splat(self, scalar: str) -> str:
        if self.width == 1:
            return scalar
        first = self.emit(f"insertelement {self.T} poison, double {scalar}, i32 0")
        order = f"{vector_type(self.width, 'i32')} zeroinitializer"
        return self.emit(f"shufflevector {self.T} {first}, {self.T} poison, {order}")
