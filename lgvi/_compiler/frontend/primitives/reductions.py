"""Reductions along axes, running totals, and sorting."""

import itertools
import math
from collections.abc import Callable, Sequence
from functools import partial, reduce

import numpy as np
from jax.extend.core import JaxprEqn

from ...graph import Graph, Node, array, reduce_pairwise
from .elementwise import Rule, each, operand_type, result_type, scalar


def reducer(g: Graph, equation: JaxprEqn, name: str) -> Callable[[Sequence[Node]], Node]:
    """Combine values of the result's type by the primitive of that name."""
    dtype = result_type(equation)
    combine, empty = scalar(g, equation, name, dtype), g.constants(_identity(name, dtype)).item()
    if dtype == np.float32:  # its round-off is large enough to see, so keep to XLA's usual order
        return lambda terms: reduce(combine, terms, empty)
    return lambda terms: reduce_pairwise(combine, list(terms), empty)


def _identity(name: str, dtype: np.dtype) -> np.ndarray:
    if name not in ("max", "min"):
        return np.array({"mul": 1, "and": -1}.get(name, 0)).astype(dtype)
    if dtype.kind in "iu":
        return np.array(np.iinfo(dtype).min if name == "max" else np.iinfo(dtype).max, dtype)
    low, high = (False, True) if dtype.kind == "b" else (-math.inf, math.inf)
    return np.array(low if name == "max" else high, dtype)


def _over_axes(
    function: Callable[[list[Node]], Node], x: np.ndarray, axes: Sequence[int]
) -> np.ndarray:
    kept = [axis for axis in range(x.ndim) if axis not in axes]
    shape = tuple(x.shape[axis] for axis in kept)
    size = math.prod(x.shape[axis] for axis in axes)
    rows = x.transpose([*kept, *axes]).reshape(math.prod(shape), size)
    return array([function(list(row)) for row in rows], shape)


def _reduce(name: str) -> Rule:
    return lambda g, equation, x: _over_axes(reducer(g, equation, name), x, equation.params["axes"])


def _arg_extreme(comparison: str) -> Rule:
    """The first extreme, or the first NaN."""

    def rule(g: Graph, equation: JaxprEqn, x: np.ndarray) -> np.ndarray:
        beats, equal = (
            scalar(g, equation, op, operand_type(equation)) for op in (comparison, "eq")
        )

        def position(row: list[Node]) -> Node:
            best, where = row[0], g.word(0)
            for i, entry in enumerate(row[1:], 1):
                wins = g.apply("or", beats(entry, best), g.apply("not", equal(entry, entry)))
                wins = g.apply("and", wins, equal(best, best))
                best, where = g.select(wins, entry, best), g.select(wins, g.word(i), where)
            return where

        return _over_axes(position, x, equation.params["axes"])

    return rule


def _cumulative(name: str) -> Rule:
    def rule(g: Graph, equation: JaxprEqn, x: np.ndarray) -> np.ndarray:
        axis, order = equation.params["axis"], -1 if equation.params["reverse"] else 1
        combine = partial(each, scalar(g, equation, name, result_type(equation)))
        sums = list(itertools.accumulate(np.moveaxis(x, axis, 0)[::order, None], combine))
        return np.moveaxis(np.concatenate(sums)[::order], 0, axis) if sums else x

    return rule


def _sort(g: Graph, equation: JaxprEqn, *operands: np.ndarray) -> list[np.ndarray]:
    """A bubble sort, which is stable and has no branches."""
    axis, keys = equation.params["dimension"], range(equation.params["num_keys"])
    orders = [scalar(g, equation, "le_to", operand_type(equation, k)) for k in keys]
    layers = np.stack([np.moveaxis(x, axis, 0) for x in operands], axis=1)

    def in_order(*pairs: Node) -> Node:
        result = g.one
        for k in reversed(keys):
            a, b = pairs[k], pairs[len(keys) + k]
            if result is not g.one:  # the later keys matter only in a tie
                result = g.apply("or", result, g.apply("not", orders[k](b, a)))
            result = g.apply("and", result, orders[k](a, b))
        return result

    for last in g.paced(range(len(layers))[::-1], tapering=True):
        for i in range(last):
            stays = each(in_order, *(layers[j, k : k + 1] for j in (i, i + 1) for k in keys))
            layers[[i, i + 1]] = each(g.select, stays, layers[[i, i + 1]], layers[[i + 1, i]])
    return [np.moveaxis(layers[:, k], 0, axis) for k in range(len(operands))]


RULES: dict[str, Rule] = {
    "reduce_sum": _reduce("add"),
    "reduce_prod": _reduce("mul"),
    **{f"reduce_{name}": _reduce(name) for name in ("max", "min", "and", "or", "xor")},
    "argmax": _arg_extreme("gt"),
    "argmin": _arg_extreme("lt"),
    "cumsum": _cumulative("add"),
    "cumprod": _cumulative("mul"),
    "cummax": _cumulative("max"),
    "cummin": _cumulative("min"),
    "sort": _sort,
}
