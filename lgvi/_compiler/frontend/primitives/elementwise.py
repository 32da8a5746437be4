"""Lowers JAX's elementwise primitives on each dtype, and the conversions between dtypes."""

import operator
from collections.abc import Callable
from functools import partial

import numpy as np
from jax.extend.core import JaxprEqn

from ...arrays.blocks import Blocks, blockwise
from ...float_lowering import BOOLEAN_RULES, FLOAT_RULES, power, round_away
from ...graph import Graph, Node, array
from ...limits import UnsupportedError
from .adapters import Rule, constants
from .integers import IntegerType, is_boolean

_SHIFTS = ("shift_left", "shift_right_logical", "shift_right_arithmetic")
_BIT_COUNTS = ("population_count", "clz")


def map_nodes(function: Callable[..., Node], *arrays: np.ndarray) -> np.ndarray:
    return np.asarray(np.frompyfunc(function, len(arrays), 1)(*arrays), dtype=object)


def unsupported(eqn: JaxprEqn, how: str = "") -> UnsupportedError:
    """Return the error that names an unsupported primitive, and how it was used."""
    return UnsupportedError(f"the JAX primitive '{eqn.primitive.name}' {how}".strip())


def operand_type(eqn: JaxprEqn, i: int = 0) -> np.dtype:
    return eqn.invars[i].aval.dtype  # type: ignore[attr-defined]


def result_type(eqn: JaxprEqn) -> np.dtype:
    return eqn.outvars[0].aval.dtype  # type: ignore[attr-defined]


def scalar_rule(g: Graph, eqn: JaxprEqn, name: str, dtype: np.dtype) -> Callable[..., Node]:
    """Return the function that lowers the named primitive on single values of this dtype."""
    kind = getattr(dtype, "kind", "key")
    if kind in "iu" and (found := IntegerType(g, dtype).primitives().get(name)):
        return found
    table = {"f": FLOAT_RULES, "b": BOOLEAN_RULES}.get(kind, {})
    if name not in table:
        raise unsupported(eqn, f"on values of type {dtype}")
    function = partial(table[name], g)
    return (lambda *args: g.to_single(function(*args))) if dtype == np.float32 else function


def convert(g: Graph, x: np.ndarray, source: np.dtype, target: np.dtype) -> np.ndarray:
    """Convert an object array of nodes from one dtype to another."""
    if source == target or (source.kind in "bf" and target == np.float64):
        return x
    if target.kind == "b":
        is_zero = partial(g.apply, "ieq", g.word(0))
        if source.kind == "f":
            return map_nodes(lambda a: g.apply("ne", a, g.zero), x)
        return map_nodes(lambda a: a.args[0] if is_boolean(a) else g.apply("not", is_zero(a)), x)
    if target.kind == "f":
        if source.kind in "bf":
            return map_nodes(g.to_single, x)
        return map_nodes(partial(IntegerType(g, source).to_float, single=target == np.float32), x)
    if source.kind == "b":
        return map_nodes(lambda a: g.select(a, g.word(1), g.word(0)), x)
    if source.kind == "f":
        return map_nodes(IntegerType(g, target).from_float, x)
    return x if np.can_cast(source, target) else map_nodes(IntegerType(g, target).wrap, x)


def index_to_double(g: Graph, eqn: JaxprEqn, i: int, x: np.ndarray) -> np.ndarray:
    """Convert operand i, an index, to doubles. Rounding cannot bring one into range."""
    return convert(g, x, operand_type(eqn, i), np.dtype(float))


def promote(g: Graph, eqn: JaxprEqn, *args: np.ndarray) -> list[np.ndarray]:
    """Convert the operands to the result's type, for the primitives that take mixed types."""
    target = result_type(eqn)
    return [convert(g, x, operand_type(eqn, i), target) for i, x in enumerate(args)]


def _elementwise(g: Graph, eqn: JaxprEqn, *args: np.ndarray) -> np.ndarray:
    return map_nodes(scalar_rule(g, eqn, eqn.primitive.name, operand_type(eqn)), *args)


def _arithmetic(on_doubles: Callable[..., np.ndarray] | None) -> Rule:
    """Return a rule that lets NumPy call the nodes' operators on doubles, which is faster."""

    def rule(g: Graph, eqn: JaxprEqn, *args: np.ndarray) -> np.ndarray:
        dtype, operands = result_type(eqn), promote(g, eqn, *args)
        if on_doubles and dtype == np.float64:
            return on_doubles(*operands)
        return map_nodes(scalar_rule(g, eqn, eqn.primitive.name, dtype), *operands)

    return rule


def _integer_pow(g: Graph, eqn: JaxprEqn, x: np.ndarray) -> np.ndarray:
    n, dtype = eqn.params["y"], result_type(eqn)
    one, multiply = constants(g, np.ones((), dtype)).item(), scalar_rule(g, eqn, "mul", dtype)
    if n < 0 and dtype == np.float64:  # so that all powers share one division
        x, n = array([one], ()) / x, -n
    result = map_nodes(lambda a: power(a, abs(n), one, multiply), x)
    return map_nodes(partial(scalar_rule(g, eqn, "div", dtype), one), result) if n < 0 else result


def _round(g: Graph, eqn: JaxprEqn, x: np.ndarray) -> np.ndarray:
    to_even = eqn.params["rounding_method"].name == "TO_NEAREST_EVEN"
    return map_nodes(partial(g.apply, "rint") if to_even else partial(round_away, g), x)


def _bitcast(g: Graph, eqn: JaxprEqn, x: np.ndarray) -> np.ndarray:
    source, target = operand_type(eqn), result_type(eqn)
    if source == target:
        return x
    if source.itemsize != target.itemsize or "b" in (source.kind, target.kind):
        raise unsupported(eqn, f"from {source} to {target}")
    if source.kind == "f" and source.itemsize < 4:
        raise unsupported(eqn, f"on values of type {source}")
    precision = "double" if source.itemsize == 8 else "single"
    if source.kind == "f":
        x = map_nodes(partial(g.apply, f"{precision}_bits"), x)
    if target.kind == "f":
        return map_nodes(partial(g.apply, f"as_{precision}"), x)
    return map_nodes(IntegerType(g, target).wrap, x)


def select_case(g: Graph, position: np.ndarray, *cases: np.ndarray) -> np.ndarray:
    """Select a case by its position, which is a double, or a boolean if there are two cases."""
    if len(cases) == 2:
        return map_nodes(g.select, position, cases[1], cases[0])
    return map_nodes(lambda position, *entries: g.take(position, entries), position, *cases)


def case_position(g: Graph, eqn: JaxprEqn, which: np.ndarray, count: int) -> np.ndarray:
    """Convert the equation's first operand to the position that `select_case` takes."""
    position = index_to_double(g, eqn, 0, which)
    if count != 2 or operand_type(eqn).kind == "b":
        return position
    is_positive = partial(g.apply, "lt", g.zero)
    return map_nodes(lambda a, word: a if is_boolean(word) else is_positive(a), position, which)


def _select_n(g: Graph, eqn: JaxprEqn, which: np.ndarray, *cases: np.ndarray) -> np.ndarray:
    return select_case(g, case_position(g, eqn, which, len(cases)), *cases)


def _on_blocks(rule: Rule, g: Graph, eqn: JaxprEqn, *args: Blocks) -> Blocks:
    """Apply a rule on object arrays to the blocks, as it treats an array node like a scalar one."""
    return blockwise(partial(rule, g, eqn), *args)


_NODE_RULES: dict[str, Rule] = {
    **dict.fromkeys([*FLOAT_RULES, *BOOLEAN_RULES, *_SHIFTS, *_BIT_COUNTS], _elementwise),
    "add": _arithmetic(operator.add),
    "mul": _arithmetic(operator.mul),
    "div": _arithmetic(operator.truediv),
    "pow": _arithmetic(None),
    "round": _round,
    "integer_pow": _integer_pow,
    "convert_element_type": lambda g, eqn, x: promote(g, eqn, x)[0],
    "bitcast_convert_type": _bitcast,
    "select_n": _select_n,
}
RULES = {name: partial(_on_blocks, rule) for name, rule in _NODE_RULES.items()}
