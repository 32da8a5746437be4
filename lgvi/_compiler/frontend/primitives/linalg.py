"""Lowers dense linear algebra: products, and unrolled factorisations for small solves."""

from collections.abc import Callable, Mapping
from functools import partial, reduce

import numpy as np
from jax.extend.core import JaxprEqn

from ....typing import Given
from ... import eigen
from ...arrays.blocks import Blocks, blockwise
from ...arrays.ranges import common_refinement, singletons
from ...arrays.reshaping import reshape
from ...graph import Graph, array
from ...limits import check_nodes
from ..subjaxprs import shape_of
from .adapters import Rule, constants
from .elementwise import map_nodes, promote, result_type, scalar_rule
from .reductions import lower_reduction

Params = Mapping[str, Given]  # of an equation


def _dot_general(g: Graph, eqn: JaxprEqn, x: Blocks, y: Blocks) -> Blocks:
    """Lower to a sum of products, whose loops follow the layout of the larger operand."""
    (left, right), (left_batch, right_batch) = eqn.params["dimension_numbers"]
    shared = dict(zip([*right, *right_batch], [*left, *left_batch], strict=True))
    labels = list(range(x.ndim)), [shared.get(a, x.ndim + a) for a in range(y.ndim)]
    smaller, larger = labels if x.size <= y.size else labels[::-1]
    order = [*(label for label in smaller if label not in larger), *larger]

    def align(z: Blocks, own: list[int]) -> Blocks:
        z = z.transpose([own.index(label) for label in order if label in own])
        sizes = iter(z.shape)
        return reshape(z, tuple(next(sizes) if label in own else 1 for label in order))

    def product(a: np.ndarray, b: np.ndarray) -> np.ndarray:
        check_nodes(np.broadcast(a, b).size / 4)  # many may be zeros
        a, b = promote(g, eqn, a, b)
        dtype = result_type(eqn)
        return a * b if dtype == np.float64 else map_nodes(scalar_rule(g, eqn, "mul", dtype), a, b)

    terms = blockwise(product, *map(align, (x, y), labels))
    totals = lower_reduction(g, eqn, "add", terms, [order.index(label) for label in left])
    kept = [label for label in order if label not in left]
    free = [label for label in (*labels[0], *labels[1]) if label not in shared.values()]
    return totals.transpose([kept.index(label) for label in (*left_batch, *free)])


def _batched(function: Callable[..., tuple[np.ndarray, ...]]) -> Rule:
    """Map a function of matrices over a batch. A long batch is one matrix of array nodes."""

    def rule(g: Graph, eqn: JaxprEqn, *stacks: Blocks) -> Blocks | list[Blocks]:
        batch = [
            reduce(common_refinement, partition)
            for partition in zip(*(x.axes[:-2] for x in stacks), strict=True)
        ]
        cells = [x.refine([*batch, *map(singletons, x.shape[-2:])]).blocks for x in stacks]
        axes = [[*batch, *map(singletons, shape_of(x)[len(batch) :])] for x in eqn.outvars]
        results = [Blocks(own, np.empty(tuple(map(len, own)), object)) for own in axes]
        for index in g.budgeted(list(np.ndindex(*map(len, batch)))):
            parts = function(g, eqn.params, *(stack[index].copy() for stack in cells))
            for result, part in zip(results, parts, strict=True):
                result.blocks[index] = part
        return results if eqn.primitive.multiple_results else results[0]

    return rule


def _eigh(g: Graph, eqn: JaxprEqn, a: Blocks) -> list[Blocks]:
    return _batched(eigen.decompose)(g, eqn, Blocks.from_nodes(a.scalars()))


def _lu(g: Graph, params: Params, a: np.ndarray) -> tuple[np.ndarray, ...]:
    """Factorise with partial pivoting as LAPACK does, swapping rows by selects."""
    rows = np.column_stack([a, constants(g, np.arange(len(a)))])  # each row carries its origin
    pivots = []
    for k in g.budgeted(range(min(a.shape)), tapering=True):
        pivot, largest = g.word(k), abs(rows[k, k])
        for i in range(k + 1, len(a)):
            larger = g.apply("lt", largest, abs(rows[i, k]))
            pivot = g.select(larger, g.word(i), pivot)
            largest = g.select(larger, abs(rows[i, k]), largest)
        for i in range(k + 1, len(a)):
            swaps = array([g.apply("ieq", pivot, g.word(i))])
            rows[[k, i]] = map_nodes(g.select, swaps, rows[[i, k]], rows[[k, i]])
        pivots.append(pivot)
        divisor = g.select(g.apply("eq", rows[k, k], g.zero), g.one, rows[k, k])
        rows[k + 1 :, k] /= array([divisor])
        rows[k + 1 :, k + 1 : -1] -= np.outer(rows[k + 1 :, k], rows[k, k + 1 : -1])
    return rows[:, :-1], array(pivots), rows[:, -1]


def _cholesky(g: Graph, params: Params, a: np.ndarray) -> tuple[np.ndarray]:
    lower = np.full(a.shape, g.zero, dtype=object)
    for i in g.budgeted(range(len(a))):
        for j in range(i + 1):
            rest = a[i, j] - g.sum(lower[i, :j] * lower[j, :j])
            lower[i, j] = g.apply("sqrt", rest) if i == j else rest / lower[j, j]
    positive = (g.apply("lt", g.zero, pivot) for pivot in lower.diagonal())
    definite = array([reduce(partial(g.apply, "and"), positive, g.one)])
    return (map_nodes(g.select, definite, lower, constants(g, np.tril(np.full(a.shape, np.nan)))),)


def _triangular_solve(g: Graph, params: Params, a: np.ndarray, b: np.ndarray) -> tuple[np.ndarray]:
    lower = params["lower"]
    if params["transpose_a"] == params["left_side"]:  # x·a = b is aᵀ·xᵀ = bᵀ
        a, lower = a.T, not lower
    x = b if params["left_side"] else b.T
    for i in g.budgeted(range(len(a))[:: 1 if lower else -1]):
        solved = slice(i) if lower else slice(i + 1, None)
        for j in range(x.shape[1]):
            rest = x[i, j] - g.sum(a[i, solved] * x[solved, j])
            x[i, j] = rest if params["unit_diagonal"] else rest / a[i, i]
    return (b,)


RULES: dict[str, Rule] = {
    "dot_general": _dot_general,
    "lu": _batched(_lu),
    "eigh": _eigh,
    "cholesky": _batched(_cholesky),
    "triangular_solve": _batched(_triangular_solve),
}
