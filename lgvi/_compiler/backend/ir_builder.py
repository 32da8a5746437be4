"""Emits the LLVM instructions for the graph's operations, on vectors of one width."""

from collections.abc import Sequence

from ..libraries import LIBM
from ..operations import WORD_OPS, WordOp, to_bytes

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


class IRBuilder:
    """The lines of one LLVM function. `T` is its vector type of doubles, and `B` that of flags."""

    def __init__(self, header: dict[str, None], width: int) -> None:
        self._header, self.width = header, width
        self.T, self.B = vector_type(width), vector_type(width, "i1")
        self.lines: list[str] = []
        self.block = ""

    def begin_block(self, block: str) -> None:
        self.block = block
        self.lines.append(f"{block}:")

    def any(self, flags: str) -> str:
        if self.width == 1:
            return flags
        bits = self.emit(f"bitcast {self.B} {flags} to i{self.width}")
        return self.emit(f"icmp ne i{self.width} {bits}, 0")

    def emit(self, instruction: str) -> str:
        """Append an instruction, and return the name of its result."""
        name = f"%v{len(self.lines)}"
        self.lines.append(f"{name} = {instruction}")
        return name

    def literal(self, value: float) -> str:
        name = "0x" + to_bytes(value).hex()
        return name if self.width == 1 else f"splat (double {name})"

    def select(self, condition: str, if_true: str, if_false: str) -> str:
        return self.emit(f"select {self.B} {condition}, {self.T} {if_true}, {self.T} {if_false}")

    def operation(self, op: str, args: Sequence[str]) -> str:
        T = self.T
        if op in _LOGIC:
            return self.emit(_LOGIC[op].format(*args, B=self.B))
        if op in _INSTRUCTIONS:
            return self.emit(_INSTRUCTIONS[op].format(*args, T=T))
        if op in WORD_OPS:
            return self._word_operation(WORD_OPS[op], args)
        if op in _INTRINSICS:
            return self._intrinsic(op, args)
        if op in LIBM:
            lanes = zip(*map(self.unpack, args), strict=True)
            return self.pack([self._call(op, "double", lane) for lane in lanes])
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
                return self._cast("fpext", self._cast("fptrunc", args[0], "ds"), "sd")
        assert op in ("copy", "stop_gradient"), op
        return args[0]

    def _type(self, letter: str) -> str:
        return vector_type(self.width, _TYPES[letter])

    def _cast(self, instruction: str, value: str, letters: str) -> str:
        """Convert between the types that the two letters stand for in `_TYPES`."""
        source, target = map(self._type, letters)
        return self.emit(f"{instruction} {source} {value} to {target}")

    def _word_operation(self, operation: WordOp, args: Sequence[str]) -> str:
        """Emit an operation on words, which are held as doubles with the same bits in between."""
        source, target = operation.signature[0], operation.signature[-1]
        instruction = operation.instruction
        if source != "d":
            cast = "bitcast" if source == "w" else "fptrunc"
            args = [self._cast(cast, arg, "d" + source) for arg in args]
        if instruction.startswith("@"):
            result = self._intrinsic(instruction[1:], args, source + target)
        elif len(args) == 2:
            result = self.emit(f"{instruction} {self._type(source)} {args[0]}, {args[1]}")
        elif (instruction, target) == ("bitcast", "s"):
            result = self._cast("bitcast", self._cast("trunc", args[0], "wh"), "hs")
        elif (instruction, source) == ("bitcast", "s"):
            result = self._cast("zext", self._cast("bitcast", args[0], "sh"), "hw")
        else:
            result = self._cast(instruction, args[0], source + target)
        if target in "df":
            return result
        return self._cast("bitcast" if target == "w" else "fpext", result, target + "d")

    def _intrinsic(self, name: str, args: Sequence[str], letters: str = "dd") -> str:
        """Call an intrinsic. The letters are the types of its operands and of its result."""
        vector = "" if self.width == 1 else f"v{self.width}"
        suffixes = [vector + {"d": "f64", "w": "i64"}[x] for x in dict.fromkeys(letters[::-1])]
        name = ".".join(["llvm", name, *suffixes])
        return self._call(name, self._type(letters[0]), args, self._type(letters[1]))

    def _call(self, name: str, T: str, args: Sequence[str], result: str = "double") -> str:
        types = ", ".join([T] * len(args))
        self._header[f"declare {result} @{name}({types}) nounwind memory(none)"] = None
        return self.emit(f"call {result} @{name}({', '.join(f'{T} {arg}' for arg in args)})")

    def unpack(self, vector: str) -> list[str]:
        if self.width == 1:
            return [vector]
        return [self.emit(f"extractelement {self.T} {vector}, i32 {i}") for i in range(self.width)]

    def pack(self, scalars: Sequence[str]) -> str:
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
