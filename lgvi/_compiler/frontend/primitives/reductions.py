"""Lowers reductions along axes, cumulative operations, and sorting."""

import itertools
import math
from collections.abc import Sequence
from functools import partial, reduce

import numpy as np
from jax.extend.core import JaxprEqn

from ...arrays import reductions
from ...arrays.array_ops import broadcast_node
from ...arrays.blocks import Blocks, block_shape, common_axes, map_blocks
from ...arrays.recurrences import prefix_sum
from ...graph import Graph, Node, array
from .adapters import Rule, constants
from .elementwise import map_nodes, operand_type, result_type, scalar_rule


def lower_reduction(g: Graph, eqn: JaxprEqn, name: str, x: Blocks, axes: Sequence[int]) -> Blocks:
    """Reduce values of the result's type over some axes, by the primitive of that name."""
    dtype = result_type(eqn)
    combine, empty = scalar_rule(g, eqn, name, dtype), constants(g, _identity(name, dtype)).item()
    if dtype == np.float64 and name == "add" and not g.keeps_signs:
        return reductions.sum_axes(g, x, axes)
    if dtype == np.float32:  # its round-off is large enough to see, so keep to XLA's usual order
        return _reduce_unrolled(lambda terms: reduce(combine, terms, empty), x, axes)
    if dtype.kind == "b" and name in ("and", "or") and not x.is_unrolled:
        return _reduce_by_count(g, x, axes, name == "and")
    return reductions.reduce_axes(x, axes, combine, empty)


def _reduce_by_count(g: Graph, x: Blocks, axes: Sequence[int], wants_all: bool) -> Blocks:
    """Compute `any` or `all` by counting, which takes only one loop."""
    found = reductions.sum_axes(g, map_blocks(partial(g.apply, "not"), x) if wants_all else x, axes)
    return map_blocks(partial(g.apply, "eq" if wants_all else "ne", g.zero), found)


def _identity(name: str, dtype: np.dtype) -> np.ndarray:
    if name not in ("max", "min"):
        return np.array({"mul": 1, "and": -1}.get(name, 0)).astype(dtype)
    if dtype.kind in "iu":
        return np.array(np.iinfo(dtype).min if name == "max" else np.iinfo(dtype).max, dtype)
    low, high = (False, True) if dtype.kind == "b" else (-math.inf, math.inf)
    return np.array(low if name == "max" else high, dtype)


def _reduce_unrolled(function: reductions.ReduceList, x: Blocks, axes: Sequence[int]) -> Blocks:
    """Unroll the axes, and apply the function to each list of entries along them."""
    kept, x = [axis for axis in range(x.ndim) if axis not in axes], x.unroll(*axes)
    counts = tuple(x.blocks.shape[axis] for axis in kept)
    size = math.prod(x.shape[axis] for axis in axes)
    rows = x.blocks.transpose([*kept, *axes]).reshape(math.prod(counts), size)
    return Blocks([x.axes[a] for a in kept], array([function(list(row)) for row in rows], counts))


def _reduce(name: str) -> Rule:
    return lambda g, eqn, x: lower_reduction(g, eqn, name, x, eqn.params["axes"])


def _arg_extreme(comparison: str) -> Rule:
    """Return the rule for the position of the first extreme, or of the first NaN."""

    def rule(g: Graph, eqn: JaxprEqn, x: Blocks) -> Blocks:
        beats = scalar_rule(g, eqn, comparison, operand_type(eqn))
        equal = scalar_rule(g, eqn, "eq", operand_type(eqn))

        def position(row: list[Node]) -> Node:
            best, where = row[0], g.word(0)
            for i, entry in enumerate(row[1:], 1):
                wins = g.apply("or", beats(entry, best), g.apply("not", equal(entry, entry)))
                wins = g.apply("and", wins, equal(best, best))
                best, where = g.select(wins, entry, best), g.select(wins, g.word(i), where)
            return where

        return _reduce_unrolled(position, x, eqn.params["axes"])

    return rule


def _cumulative(name: str) -> Rule:
    def rule(g: Graph, eqn: JaxprEqn, x: Blocks) -> Blocks:
        axis, order = eqn.params["axis"], -1 if eqn.params["reverse"] else 1
        is_long = len(x.axes[axis]) < x.shape[axis]
        if is_long and name == "add" and result_type(eqn) == np.float64 and not g.keeps_signs:
            return _prefix_sums(x, axis, eqn.params["reverse"])
        combine = partial(map_nodes, scalar_rule(g, eqn, name, result_type(eqn)))
        x = x.unroll(axis)
        totals = list(itertools.accumulate(np.moveaxis(x.blocks, axis, 0)[::order, None], combine))
        if not totals:
            return x
        return Blocks(x.axes, np.moveaxis(np.concatenate(totals)[::order], 0, axis))

    return rule


def _prefix_sums(x: Blocks, axis: int, backwards: bool) -> Blocks:
    def block(*box: range) -> Node:
        """Move the axis last for the sweep, and then move it back."""
        order = [*(a for a in range(x.ndim) if a != axis), axis]
        terms, long = x.slice(*box).transpose(order), [a for a, r in enumerate(box) if len(r) > 1]
        totals = prefix_sum(terms.to_node(), block_shape([box[a] for a in order]), backwards)
        return broadcast_node(totals, block_shape(box), [long.index(a) for a in order if a in long])

    axes = [(range(n),) if a == axis else x.axes[a] for a, n in enumerate(x.shape)]
    return Blocks.tabulate(axes, block)


def _sort(g: Graph, eqn: JaxprEqn, *operands: Blocks) -> list[Blocks]:
    """Sort by a bubble-sort network, which is stable and has no branches."""
    axis, keys = eqn.params["dimension"], range(eqn.params["num_keys"])
    orders = [scalar_rule(g, eqn, "le_to", operand_type(eqn, k)) for k in keys]
    axes = common_axes([x.unroll(axis) for x in operands])
    layers = np.stack([np.moveaxis(x.refine(axes).blocks, axis, 0) for x in operands], axis=1)

    def in_order(*pairs: Node) -> Node:
        result = g.one
        for k in reversed(keys):
            a, b = pairs[k], pairs[len(keys) + k]
            if result is not g.one:  # the later keys matter only in a tie
                result = g.apply("or", result, g.apply("not", orders[k](b, a)))
            result = g.apply("and", result, orders[k](a, b))
        return result

    for last in g.budgeted(range(len(layers))[::-1], tapering=True):
        for i in range(last):
            stays = map_nodes(in_order, *(layers[j, k : k + 1] for j in (i, i + 1) for k in keys))
            layers[[i, i + 1]] = map_nodes(g.select, stays, layers[[i, i + 1]], layers[[i + 1, i]])
    return [Blocks(axes, np.moveaxis(layers[:, k], 0, axis)) for k in range(len(operands))]


_ARITHMETIC = {"sum": "add", "prod": "mul", "max": "max", "min": "min"}
RULES: dict[str, Rule] = {
    **{f"cum{name}": _cumulative(op) for name, op in _ARITHMETIC.items()},
    **{f"reduce_{name}": _reduce(op) for name, op in _ARITHMETIC.items()},
    **{f"reduce_{op}": _reduce(op) for op in ("and", "or", "xor")},
    "argmax": _arg_extreme("gt"),
    "argmin": _arg_extreme("lt"),
    "sort": _sort,
}
