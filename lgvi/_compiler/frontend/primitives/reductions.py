"""Reductions along axes, running totals, and sorting."""

import itertools
import math
from collections.abc import Callable, Sequence
from functools import partial, reduce

import numpy as np
from jax.extend.core import JaxprEqn

from ...arrays import sums
from ...arrays.blocks import Blocks, extent, mapped, shared_axes
from ...arrays.sweeps import running_sum
from ...arrays.views import spread
from ...graph import Graph, array
from ...nodes import Node
from .adapters import Rule, constants
from .elementwise import each, operand_type, result_type, scalar


def reduced(g: Graph, equation: JaxprEqn, name: str, x: Blocks, axes: Sequence[int]) -> Blocks:
    """Combine values of the result's type by the primitive of that name."""
    dtype = result_type(equation)
    combine, empty = scalar(g, equation, name, dtype), constants(g, _identity(name, dtype)).item()
    if dtype == np.float64 and name == "add" and not g.keeps_signs:
        return sums.total(g, x, axes)
    if dtype == np.float32:  # its round-off is large enough to see, so keep to XLA's usual order
        return _over_axes(lambda terms: reduce(combine, terms, empty), x, axes)
    if dtype.kind == "b" and name in ("and", "or") and not x.is_unrolled:
        return _counted(g, x, axes, name == "and")
    return sums.reduced(x, axes, combine, empty)


def _counted(g: Graph, x: Blocks, axes: Sequence[int], wants_all: bool) -> Blocks:
    """`any`, or `all`, by a sum: that takes only one loop."""
    found = sums.total(g, mapped(partial(g.apply, "not"), x) if wants_all else x, axes)
    return mapped(partial(g.apply, "eq" if wants_all else "ne", g.zero), found)


def _identity(name: str, dtype: np.dtype) -> np.ndarray:
    if name not in ("max", "min"):
        return np.array({"mul": 1, "and": -1}.get(name, 0)).astype(dtype)
    if dtype.kind in "iu":
        return np.array(np.iinfo(dtype).min if name == "max" else np.iinfo(dtype).max, dtype)
    low, high = (False, True) if dtype.kind == "b" else (-math.inf, math.inf)
    return np.array(low if name == "max" else high, dtype)


def _over_axes(function: Callable[[list[Node]], Node], x: Blocks, axes: Sequence[int]) -> Blocks:
    """With those axes unrolled."""
    kept, x = [axis for axis in range(x.ndim) if axis not in axes], x.unrolled_along(*axes)
    counts = tuple(x.cells.shape[axis] for axis in kept)
    size = math.prod(x.shape[axis] for axis in axes)
    rows = x.cells.transpose([*kept, *axes]).reshape(math.prod(counts), size)
    return Blocks([x.axes[a] for a in kept], array([function(list(row)) for row in rows], counts))


def _reduce(name: str) -> Rule:
    return lambda g, equation, x: reduced(g, equation, name, x, equation.params["axes"])


def _arg_extreme(comparison: str) -> Rule:
    """The first extreme, or the first NaN."""

    def rule(g: Graph, equation: JaxprEqn, x: Blocks) -> Blocks:
        beats = scalar(g, equation, comparison, operand_type(equation))
        equal = scalar(g, equation, "eq", operand_type(equation))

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
    def rule(g: Graph, equation: JaxprEqn, x: Blocks) -> Blocks:
        axis, order = equation.params["axis"], -1 if equation.params["reverse"] else 1
        is_long = len(x.axes[axis]) < x.shape[axis]
        if is_long and name == "add" and result_type(equation) == np.float64 and not g.keeps_signs:
            return _running_sums(x, axis, equation.params["reverse"])
        combine = partial(each, scalar(g, equation, name, result_type(equation)))
        x = x.unrolled_along(axis)
        totals = list(itertools.accumulate(np.moveaxis(x.cells, axis, 0)[::order, None], combine))
        if not totals:
            return x
        return Blocks(x.axes, np.moveaxis(np.concatenate(totals)[::order], 0, axis))

    return rule


def _running_sums(x: Blocks, axis: int, backwards: bool) -> Blocks:
    def cell(*box: range) -> Node:
        """The axis goes last, and then back."""
        order = [*(a for a in range(x.ndim) if a != axis), axis]
        terms, long = x.sliced(*box).transposed(order), [a for a, r in enumerate(box) if len(r) > 1]
        totals = running_sum(terms.node(), extent([box[a] for a in order]), backwards)
        return spread(totals, extent(box), [long.index(a) for a in order if a in long])

    axes = [(range(n),) if a == axis else x.axes[a] for a, n in enumerate(x.shape)]
    return Blocks.filled(axes, cell)


def _sort(g: Graph, equation: JaxprEqn, *operands: Blocks) -> list[Blocks]:
    """A bubble sort, which is stable and has no branches."""
    axis, keys = equation.params["dimension"], range(equation.params["num_keys"])
    orders = [scalar(g, equation, "le_to", operand_type(equation, k)) for k in keys]
    axes = shared_axes([x.unrolled_along(axis) for x in operands])
    layers = np.stack([np.moveaxis(x.refined(axes).cells, axis, 0) for x in operands], axis=1)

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
    return [Blocks(axes, np.moveaxis(layers[:, k], 0, axis)) for k in range(len(operands))]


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
