"""Programs as data, a Hypothesis strategy that draws them, and two ways to run them.

One traces the program whole, for the native compiler. The other has JAX run one operation at a
time, and Python do the control flow, so that XLA compiles each operation only once.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from hypothesis import strategies as st
from jax import lax
from operation_catalog import FAMILIES, OPERATIONS, SIZES

INTEGER_TYPES = ["int64", "int32", "uint32", "uint64", "int8", "uint8", "int16", "uint16"]
TYPES = ["float64"] * 7 + ["float32"] * 2 + ["bool", *INTEGER_TYPES]
# What a branch or a loop may do. They keep the dtype, and do not blow up round-off.
BODY_OPERATIONS = ["add", "sub", "max", "neg", "roll", "set_one"]


class Data(NamedTuple):
    """A literal operand: numbers that are repeated to fill a vector."""

    numbers: list
    is_constant: bool  # or else an input


class Control(NamedTuple):
    """A branch or loop that the second operand steers. A part is another, or an operation."""

    kind: str
    parts: tuple


class Line(NamedTuple):
    """One line, whose operands are `Data` or count back to earlier lines, and are converted."""

    action: str | Control
    dtype: str
    index_type: str
    operands: tuple


class RandomProgram(NamedTuple):
    lines: list[Line]
    size: int
    lanes: int
    keeps_nans: bool


_EDGES = [
    sign * 2**bits + off
    for bits in (7, 8, 15, 16, 31, 32, 53, 63)
    for off in (-1, 0, 1)
    for sign in (1, -1)
]
_FLOATS = st.one_of(
    st.sampled_from([0.0, -0.0, 1.0, -1.0, 2.0, 0.5, np.nan, np.inf, -np.inf]),
    st.integers(-24, 24).map(lambda n: n / 2),
    st.integers(-(10**6), 10**6).map(lambda n: n / 99991),
    st.sampled_from([*map(float, _EDGES), 1e300, -1e-300, 1e39, 16777217.0, 0.49999999999999994]),
)
_INTEGERS = st.integers(-11, 11) | st.sampled_from([*_EDGES, 63, 64]) | st.integers(0, 2**64 - 1)
_NUMBERS = st.lists(_FLOATS, min_size=1, max_size=9) | st.lists(_INTEGERS, min_size=1, max_size=9)
_OPERANDS = st.integers(0, 2) | st.builds(Data, _NUMBERS, st.booleans())
_CONTROLS = st.recursive(
    st.sampled_from(BODY_OPERATIONS),
    lambda part: (
        st.builds(Control, st.sampled_from(["cond", "switch"]), st.tuples(part, part))
        | st.builds(Control, st.sampled_from(["while", "fori", "scan", "endless"]), st.tuples(part))
    ),
    max_leaves=3,
)


@functools.cache
def _actions(kind):
    families = [[name for name, op in family.items() if kind in op.kinds] for family in FAMILIES]
    choices = [st.sampled_from(names) for names in families if names]
    return st.one_of(*choices, *([] if kind == "b" else [_CONTROLS]))


@st.composite
def _lines(draw):
    dtype = draw(st.sampled_from(TYPES))
    action, index_type = draw(_actions(np.dtype(dtype).kind)), draw(st.sampled_from(INTEGER_TYPES))
    return Line(action, dtype, index_type, draw(st.tuples(_OPERANDS, _OPERANDS, _OPERANDS)))


def _program(lines, size, *options):
    """Build a program, widening the index types that JAX would refuse as too small."""
    if size > 127:
        lines = [line._replace(index_type=line.index_type.replace("8", "16")) for line in lines]
    return RandomProgram(lines, size, *options)


PROGRAMS = st.builds(
    _program,
    st.lists(_lines(), min_size=2, max_size=8),
    *map(st.sampled_from, (SIZES, [1, 4], [False, True])),
)


def vector(given, size, lane):
    """Expand a literal to a vector. Each lane gets its inputs in another order."""
    is_integer = isinstance(given.numbers[0], int)
    numbers = (
        np.array([n % 2**64 for n in given.numbers], "u8").view("i8")
        if is_integer
        else given.numbers
    )
    return np.roll(np.resize(numbers, size), 0 if given.is_constant else lane)


def operands_of(line, number):
    """Return the operands, with a literal for any that counts back past the first line."""
    spare = Data([-0.0, 0.0, 1.5, -2.0, np.inf, 3.0, np.nan], is_constant=False)
    return [spare if isinstance(x, int) and x >= number else x for x in line.operands]


def types_of(line):
    return line.dtype, line.dtype, line.index_type


def _trips(b):
    return jnp.clip(b[1].astype("i4"), -1, 3)


def trace(action, a, b, i):
    if isinstance(action, str):
        return OPERATIONS[action].function(a, b, i)
    first, *others = [lambda a, part=part: trace(part, a, b, i) for part in action.parts]

    def repeat(a, count):
        return lax.while_loop(lambda c: c[0] != count, lambda c: (c[0] + 1, first(c[1])), (0, a))[1]

    match action.kind:
        case "cond":
            return lax.cond(b[0] > 0, first, *others, a)
        case "switch":
            return lax.switch(_trips(b), [first, *others, lambda a: a], a)
        case "while":
            return repeat(a, jnp.maximum(_trips(b), 0))
        case "endless":  # it would be, but for the condition
            return lax.cond(_trips(b) >= 0, lambda a: repeat(a, _trips(b)), lambda a: a, a)
        case "fori":
            return lax.fori_loop(0, 2, lambda _, a: first(a), a)
    return lax.scan(lambda a, _: (first(a), a), a, length=3, reverse=True)[1][0]


_compiled = functools.cache(lambda name: jax.jit(OPERATIONS[name].function, keep_unused=True))
_compiled_trips = jax.jit(_trips)
convert = jax.jit(lax.convert_element_type, static_argnums=1)


def interpret(action, a, b, i):
    if isinstance(action, str):
        return np.asarray(_compiled(action)(a, b, i if reads(action)[2] else np.zeros(a.size, int)))
    count = int(_compiled_trips(b))
    parts = {
        "cond": [action.parts[0 if b[0] > 0 else -1]],
        "switch": action.parts[max(count, 0) :][:1],
        **dict.fromkeys(["while", "endless"], action.parts * count),
        **dict.fromkeys(["fori", "scan"], action.parts * 2),
    }
    for part in parts[action.kind]:
        a = interpret(part, a, b, i)
    return a


@functools.cache
def reads(action):
    """Return which of the three operands the action reads."""
    if not isinstance(action, str):
        return True, True, True
    operation = OPERATIONS[action]
    a = np.zeros(9, float if "f" in operation.kinds else "u4")
    jaxpr = jax.make_jaxpr(operation.function)(a, a, np.zeros(9, int)).jaxpr
    read = [*jaxpr.outvars, *(x for equation in jaxpr.eqns for x in equation.invars)]
    return tuple(any(x is variable for x in read) for variable in jaxpr.invars)
