"""JAX's elementwise primitives, on each dtype, and the conversions between dtypes."""

import operator
from collections.abc import Callable
from functools import partial

import numpy as np
from jax.extend.core import JaxprEqn

from ...floats import BOOLEANS, FLOATS, power, round_away
from ...graph import Graph, array
from ...limits import UnsupportedError
from ...nodes import Node
from .adapters import Rule, constants, entrywise
from .integers import Integers, is_boolean

_SHIFTS = ("shift_left", "shift_right_logical", "shift_right_arithmetic")


def each(function: Callable[..., Node], *arrays: np.ndarray) -> np.ndarray:
    return np.asarray(np.frompyfunc(function, len(arrays), 1)(*arrays), dtype=object)


def lacking(equation: JaxprEqn, how: str = "") -> UnsupportedError:
    return UnsupportedError(f"the JAX primitive '{equation.primitive.name}' {how}".strip())


def operand_type(equation: JaxprEqn, i: int = 0) -> np.dtype:
    return equation.invars[i].aval.dtype  # type: ignore[attr-defined]


def result_type(equation: JaxprEqn) -> np.dtype:
    return equation.outvars[0].aval.dtype  # type: ignore[attr-defined]


def scalar(g: Graph, equation: JaxprEqn, name: str, dtype: np.dtype) -> Callable[..., Node]:
    """What the primitive of that name does to single values of the dtype."""
    kind = getattr(dtype, "kind", "key")
    if kind in "iu" and (found := Integers(g, dtype).primitives().get(name)):
        return found
    table = {"f": FLOATS, "b": BOOLEANS}.get(kind, {})
    if name not in table:
        raise lacking(equation, f"on values of type {dtype}")
    function = partial(table[name], g)
    return (lambda *args: g.single(function(*args))) if dtype == np.float32 else function


def converted(g: Graph, x: np.ndarray, source: np.dtype, target: np.dtype) -> np.ndarray:
    if source == target or (source.kind in "bf" and target == np.float64):
        return x
    if target.kind == "b":
        is_zero = partial(g.apply, "ieq", g.word(0))
        if source.kind == "f":
            return each(lambda a: g.apply("ne", a, g.zero), x)
        return each(lambda a: a.args[0] if is_boolean(a) else g.apply("not", is_zero(a)), x)
    if target.kind == "f":
        if source.kind in "bf":
            return each(g.single, x)
        return each(partial(Integers(g, source).to_float, single=target == np.float32), x)
    if source.kind == "b":
        return each(lambda a: g.select(a, g.word(1), g.word(0)), x)
    if source.kind == "f":
        return each(Integers(g, target).from_float, x)
    return x if np.can_cast(source, target) else each(Integers(g, target).wrapped, x)


def as_doubles(g: Graph, equation: JaxprEqn, i: int, x: np.ndarray) -> np.ndarray:
    """Operand i, which is an index. Rounding cannot bring one that is out of range into it."""
    return converted(g, x, operand_type(equation, i), np.dtype(float))


def as_results(g: Graph, equation: JaxprEqn, *args: np.ndarray) -> list[np.ndarray]:
    """The operands in the type of the result, for the primitives that take a mix."""
    target = result_type(equation)
    return [converted(g, x, operand_type(equation, i), target) for i, x in enumerate(args)]


def _elementwise(g: Graph, equation: JaxprEqn, *args: np.ndarray) -> np.ndarray:
    return each(scalar(g, equation, equation.primitive.name, operand_type(equation)), *args)


def _arithmetic(on_doubles: Callable[..., np.ndarray] | None) -> Rule:
    """NumPy can call the nodes' own operators, which is quicker than `each`."""

    def rule(g: Graph, equation: JaxprEqn, *args: np.ndarray) -> np.ndarray:
        dtype, operands = result_type(equation), as_results(g, equation, *args)
        if on_doubles and dtype == np.float64:
            return on_doubles(*operands)
        return each(scalar(g, equation, equation.primitive.name, dtype), *operands)

    return rule


def _integer_pow(g: Graph, equation: JaxprEqn, x: np.ndarray) -> np.ndarray:
    n, dtype = equation.params["y"], result_type(equation)
    one, multiply = constants(g, np.ones((), dtype)).item(), scalar(g, equation, "mul", dtype)
    if n < 0 and dtype == np.float64:  # so that all powers share one division
        x, n = array([one], ()) / x, -n
    result = each(lambda a: power(a, abs(n), one, multiply), x)
    return each(partial(scalar(g, equation, "div", dtype), one), result) if n < 0 else result


def _round(g: Graph, equation: JaxprEqn, x: np.ndarray) -> np.ndarray:
    to_even = equation.params["rounding_method"].name == "TO_NEAREST_EVEN"
    return each(partial(g.apply, "rint") if to_even else partial(round_away, g), x)


def _bitcast(g: Graph, equation: JaxprEqn, x: np.ndarray) -> np.ndarray:
    source, target = operand_type(equation), result_type(equation)
    if source == target:
        return x
    if source.itemsize != target.itemsize or "b" in (source.kind, target.kind):
        raise lacking(equation, f"from {source} to {target}")
    if source.kind == "f" and source.itemsize < 4:
        raise lacking(equation, f"on values of type {source}")
    precision = "double" if source.itemsize == 8 else "single"
    if source.kind == "f":
        x = each(partial(g.apply, f"{precision}_bits"), x)
    if target.kind == "f":
        return each(partial(g.apply, f"as_{precision}"), x)
    return each(Integers(g, target).wrapped, x)


def choose(g: Graph, position: np.ndarray, *cases: np.ndarray) -> np.ndarray:
    """The position is a double, and a boolean if there are two cases."""
    if len(cases) == 2:
        return each(g.select, position, cases[1], cases[0])
    return each(lambda position, *entries: g.take(position, entries), position, *cases)


def position_among(g: Graph, equation: JaxprEqn, which: np.ndarray, count: int) -> np.ndarray:
    """The first operand as `choose` wants it."""
    position = as_doubles(g, equation, 0, which)
    if count != 2 or operand_type(equation).kind == "b":
        return position
    return each(
        lambda a, word: a if is_boolean(word) else g.apply("lt", g.zero, a), position, which
    )


def _select_n(g: Graph, equation: JaxprEqn, which: np.ndarray, *cases: np.ndarray) -> np.ndarray:
    return choose(g, position_among(g, equation, which, len(cases)), *cases)


RULES = entrywise(
    {
        **dict.fromkeys([*FLOATS, *BOOLEANS, *_SHIFTS, "population_count", "clz"], _elementwise),
        "add": _arithmetic(operator.add),
        "mul": _arithmetic(operator.mul),
        "div": _arithmetic(operator.truediv),
        "pow": _arithmetic(None),
        "round": _round,
        "integer_pow": _integer_pow,
        "convert_element_type": lambda g, equation, x: as_results(g, equation, x)[0],
        "bitcast_convert_type": _bitcast,
        "select_n": _select_n,
    }
)
