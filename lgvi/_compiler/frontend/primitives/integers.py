"""Lowers JAX's integers of every width to words that are sign- or zero-extended to 64 bits."""

from collections.abc import Callable

import numpy as np

from ...graph import Graph, Node
from ...operations import WORD_BITS


def is_boolean(word: Node) -> bool:
    """Return whether the word is a converted boolean, which is then its first argument."""
    return word.op == "select" and (word.args[1].value, word.args[2].value) == (1, 0)


class IntegerType:
    """The arithmetic of one integer dtype. Like XLA's, it wraps and has no undefined cases."""

    def __init__(self, g: Graph, dtype: np.dtype) -> None:
        self._g, self._bits, self._is_signed = g, 8 * dtype.itemsize, dtype.kind == "i"
        self._range = np.iinfo(dtype)

    def primitives(self) -> dict[str, Callable[..., Node]]:
        g, less, equal = self._g, self._less, self._equal
        return {
            **dict.fromkeys(("add", "add_any"), self._add),
            "sub": self._subtract,
            "mul": self._multiply,
            "div": self._divide,
            "rem": lambda x, y: g.apply("isub", x, g.apply("imul", self._divide(x, y), y)),
            "neg": self._negate,
            "abs": lambda x: g.select(less(x, g.word(0)), self._negate(x), x),
            "square": lambda x: self._multiply(x, x),
            "sign": lambda x: self._clamp(g.word(-1 if self._is_signed else 0), x, g.word(1)),
            "max": lambda x, y: g.select(less(x, y), y, x),
            "min": lambda x, y: g.select(less(x, y), x, y),
            "clamp": self._clamp,
            "and": lambda x, y: g.apply("iand", x, y),
            "or": lambda x, y: g.apply("ior", x, y),
            "xor": lambda x, y: g.apply("ixor", x, y),
            "not": lambda x: self.wrap(g.apply("ixor", x, g.word(-1))),
            "shift_left": lambda x, n: self._shift("shl", x, n),
            "shift_right_logical": lambda x, n: self._shift("lshr", self.zero_extend(x), n),
            "shift_right_arithmetic": self._arithmetic_shift,
            "population_count": lambda x: g.apply("popcount", self.zero_extend(x)),
            "clz": self._leading_zeros,
            "eq": equal,
            "ne": lambda x, y: g.apply("not", equal(x, y)),
            **dict.fromkeys(("lt", "lt_to"), less),
            **dict.fromkeys(("le", "le_to"), lambda x, y: g.apply("not", less(y, x))),
            "gt": lambda x, y: less(y, x),
            "ge": lambda x, y: g.apply("not", less(x, y)),
        }

    def wrap(self, x: Node) -> Node:
        """Truncate a word to this type's width, and extend it again."""
        return self._sign_extend(x) if self._is_signed else self.zero_extend(x)

    def zero_extend(self, x: Node) -> Node:
        if self._bits == WORD_BITS:
            return x
        return self._g.apply("iand", x, self._g.word(2**self._bits - 1))

    def _sign_extend(self, x: Node) -> Node:
        spare = self._g.word(WORD_BITS - self._bits)
        return self._g.apply("ashr", self._g.apply("shl", x, spare), spare) if spare.value else x

    def from_float(self, x: Node) -> Node:
        """Truncate towards zero, saturating at the ends of the range. NaN gives 0."""
        g = self._g
        if self._bits == WORD_BITS:
            return g.apply("to_signed" if self._is_signed else "to_unsigned", x)
        x = g.apply("maximum", x, g.constant(float(self._range.min)))
        return g.apply("to_signed", g.apply("minimum", x, g.constant(float(self._range.max))))

    def to_float(self, x: Node, single: bool = False) -> Node:
        g = self._g
        if is_boolean(x):
            return x.args[0]  # it was a boolean, as the index of a `cond` is
        source = "unsigned" if self._range.max >= 2**63 else "signed"
        return g.apply(f"single_from_{source}" if single else f"from_{source}", x)

    def _less(self, x: Node, y: Node) -> Node:
        return self._g.apply("slt" if self._is_signed else "ult", x, y)

    def _equal(self, x: Node, y: Node) -> Node:
        return self._g.apply("ieq", x, y)

    def _clamp(self, low: Node, x: Node, high: Node) -> Node:
        x = self._g.select(self._less(x, low), low, x)
        return self._g.select(self._less(high, x), high, x)

    def _add(self, x: Node, y: Node) -> Node:
        if x.value == 0 or y.value == 0:
            return y if x.value == 0 else x
        return self.wrap(self._g.apply("iadd", x, y))

    def _subtract(self, x: Node, y: Node) -> Node:
        return x if y.value == 0 else self.wrap(self._g.apply("isub", x, y))

    def _negate(self, x: Node) -> Node:
        return self._subtract(self._g.word(0), x)

    def _multiply(self, x: Node, y: Node) -> Node:
        if x.value == 0 or y.value == 0:
            return self._g.word(0)
        if x.value == 1 or y.value == 1:
            return y if x.value == 1 else x
        return self.wrap(self._g.apply("imul", x, y))

    def _divide(self, x: Node, y: Node) -> Node:
        """Divide as XLA does: x / 0 has all bits set, and neither that nor MIN / −1 traps."""
        g = self._g
        by_zero = self._equal(y, g.word(0))
        negates = self._equal(y, g.word(-1)) if self._is_signed else g.zero
        divisor = g.select(g.apply("or", by_zero, negates), g.word(1), y)
        quotient = g.apply("sdiv" if self._is_signed else "udiv", x, divisor)
        quotient = g.select(negates, self._negate(x), quotient)
        return g.select(by_zero, self.wrap(g.word(-1)), quotient)

    def _shift_amount(self, n: Node) -> tuple[Node, Node]:
        """Return whether n is less than the width, and n clamped to a valid shift."""
        fits = self._g.apply("ult", n, self._g.word(self._bits))
        return fits, self._g.select(fits, n, self._g.word(self._bits - 1))

    def _shift(self, op: str, x: Node, n: Node) -> Node:
        fits, n = self._shift_amount(n)
        return self._g.select(fits, self.wrap(self._g.apply(op, x, n)), self._g.word(0))

    def _arithmetic_shift(self, x: Node, n: Node) -> Node:
        return self.wrap(self._g.apply("ashr", self._sign_extend(x), self._shift_amount(n)[1]))

    def _leading_zeros(self, x: Node) -> Node:
        g, x = self._g, self.zero_extend(x)
        for places in (1, 2, 4, 8, 16, 32):  # sets every bit below the highest
            x = g.apply("ior", x, g.apply("lshr", x, g.word(places)))
        return g.apply("isub", g.word(self._bits), g.apply("popcount", x))
