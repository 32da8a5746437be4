"""Whole programs as data, a strategy that draws them, and two ways to run them.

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
from vocabulary import FAMILIES, OPERATIONS, SIZES

INTEGER_TYPES = ["int64", "int32", "uint32", "uint64", "int8", "uint8", "int16", "uint16"]
TYPES = ["float64"] * 7 + ["float32"] * 2 + ["bool", *INTEGER_TYPES]
# What a branch or a loop may do. They keep the dtype, and do not blow up round-off.
STEPS = ["add", "sub", "max", "neg", "roll", "set_one"]


class Given(NamedTuple):
    """Numbers that are repeated to fill a vector."""

    numbers: list
    is_constant: bool  # or else an input


class Flow(NamedTuple):
    """Control flow, which the second operand steers. Each part is a `Flow` or a step's name."""

    kind: str
    parts: tuple


class Line(NamedTuple):
    """An operand is `Given`, or counts back to an earlier line. It is converted to its type."""

    action: str | Flow
    dtype: str
    index_type: str
    operands: tuple


class Program(NamedTuple):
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
_OPERANDS = st.integers(0, 2) | st.builds(Given, _NUMBERS, st.booleans())
_FLOWS = st.recursive(
    st.sampled_from(STEPS),
    lambda part: (
        st.builds(Flow, st.sampled_from(["cond", "switch"]), st.tuples(part, part))
        | st.builds(Flow, st.sampled_from(["while", "fori", "scan", "endless"]), st.tuples(part))
    ),
    max_leaves=3,
)


@functools.cache
def _actions(kind):
    families = [[name for name, op in family.items() if kind in op.kinds] for family in FAMILIES]
    choices = [st.sampled_from(names) for names in families if names]
    return st.one_of(*choices, *([] if kind == "b" else [_FLOWS]))


@st.composite
def _lines(draw):
    dtype = draw(st.sampled_from(TYPES))
    action, index_type = draw(_actions(np.dtype(dtype).kind)), draw(st.sampled_from(INTEGER_TYPES))
    return Line(action, dtype, index_type, draw(st.tuples(_OPERANDS, _OPERANDS, _OPERANDS)))


def _program(lines, size, *options):
    """JAX refuses an index whose type cannot hold the size."""
    if size > 127:
        lines = [line._replace(index_type=line.index_type.replace("8", "16")) for line in lines]
    return Program(lines, size, *options)


PROGRAMS = st.builds(
    _program,
    st.lists(_lines(), min_size=2, max_size=8),
    *map(st.sampled_from, (SIZES, [1, 4], [False, True])),
)


def vector(given, size, lane):
    """Each lane gets its inputs in another order."""
    is_whole = isinstance(given.numbers[0], int)
    numbers = (
        np.array([n % 2**64 for n in given.numbers], "u8").view("i8") if is_whole else given.numbers
    )
    return np.roll(np.resize(numbers, size), 0 if given.is_constant else lane)


def operands_of(line, number):
    """With those that count back too far replaced."""
    spare = Given([-0.0, 0.0, 1.5, -2.0, np.inf, 3.0, np.nan], is_constant=False)
    return [spare if isinstance(x, int) and x >= number else x for x in line.operands]


def types_of(line):
    return line.dtype, line.dtype, line.index_type


def _turns(b):
    return jnp.clip(b[1].astype("i4"), -1, 3)


def traced(action, a, b, i):
    if isinstance(action, str):
        return OPERATIONS[action].function(a, b, i)
    first, *others = [lambda a, part=part: traced(part, a, b, i) for part in action.parts]

    def repeat(a, turns):
        return lax.while_loop(lambda c: c[0] != turns, lambda c: (c[0] + 1, first(c[1])), (0, a))[1]

    match action.kind:
        case "cond":
            return lax.cond(b[0] > 0, first, *others, a)
        case "switch":
            return lax.switch(_turns(b), [first, *others, lambda a: a], a)
        case "while":
            return repeat(a, jnp.maximum(_turns(b), 0))
        case "endless":  # it would be, but for the condition
            return lax.cond(_turns(b) >= 0, lambda a: repeat(a, _turns(b)), lambda a: a, a)
        case "fori":
            return lax.fori_loop(0, 2, lambda _, a: first(a), a)
    return lax.scan(lambda a, _: (first(a), a), a, length=3, reverse=True)[1][0]


_compiled = functools.cache(lambda name: jax.jit(OPERATIONS[name].function, keep_unused=True))
_compiled_turns = jax.jit(_turns)
convert = jax.jit(lax.convert_element_type, static_argnums=1)


def stepped(action, a, b, i):
    if isinstance(action, str):
        return np.asarray(_compiled(action)(a, b, i if uses(action)[2] else np.zeros(a.size, int)))
    turns = int(_compiled_turns(b))
    parts = {
        "cond": [action.parts[0 if b[0] > 0 else -1]],
        "switch": action.parts[max(turns, 0) :][:1],
        **dict.fromkeys(["while", "endless"], action.parts * turns),
        **dict.fromkeys(["fori", "scan"], action.parts * 2),
    }
    for part in parts[action.kind]:
        a = stepped(part, a, b, i)
    return a


@functools.cache
def uses(action):
    """Which of the three operands it reads."""
    if not isinstance(action, str):
        return True, True, True
    operation = OPERATIONS[action]
    a = np.zeros(9, float if "f" in operation.kinds else "u4")
    jaxpr = jax.make_jaxpr(operation.function)(a, a, np.zeros(9, int)).jaxpr
    read = [*jaxpr.outvars, *(x for equation in jaxpr.eqns for x in equation.invars)]
    return tuple(any(x is variable for x in read) for variable in jaxpr.invars)
