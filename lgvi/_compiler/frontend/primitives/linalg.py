"""Dense linear algebra: products, and the unrolled factorisations behind small solves."""

from collections.abc import Callable, Mapping
from functools import partial, reduce

import numpy as np
from jax.extend.core import JaxprEqn

from ....typing import Given
from ... import eigen
from ...arrays.blocks import Blocks, cellwise
from ...arrays.ranges import common, singles
from ...arrays.reshaping import reshaped
from ...graph import Graph, array
from ...limits import require_room
from ..calls import shape_of
from .adapters import Rule, constants
from .elementwise import as_results, each, result_type, scalar
from .reductions import reduced


def _dot_general(g: Graph, equation: JaxprEqn, x: Blocks, y: Blocks) -> Blocks:
    """The sum of a product, whose loops run along the axes of the larger operand as they lie."""
    (left, right), (left_batch, right_batch) = equation.params["dimension_numbers"]
    shared = dict(zip([*right, *right_batch], [*left, *left_batch], strict=True))
    labels = list(range(x.ndim)), [shared.get(a, x.ndim + a) for a in range(y.ndim)]
    smaller, larger = labels if x.size <= y.size else labels[::-1]
    order = [*(label for label in smaller if label not in larger), *larger]

    def laid_out(z: Blocks, own: list[int]) -> Blocks:
        z = z.transposed([own.index(label) for label in order if label in own])
        sizes = iter(z.shape)
        return reshaped(z, tuple(next(sizes) if label in own else 1 for label in order))

    def product(a: np.ndarray, b: np.ndarray) -> np.ndarray:
        require_room(np.broadcast(a, b).size / 4)  # many may be zeros
        a, b = as_results(g, equation, a, b)
        dtype = result_type(equation)
        return a * b if dtype == np.float64 else each(scalar(g, equation, "mul", dtype), a, b)

    terms = cellwise(product, *map(laid_out, (x, y), labels))
    totals = reduced(g, equation, "add", terms, [order.index(label) for label in left])
    kept = [label for label in order if label not in left]
    free = [label for label in (*labels[0], *labels[1]) if label not in shared.values()]
    return totals.transposed([kept.index(label) for label in (*left_batch, *free)])


def _for_each_matrix(function: Callable[..., tuple[np.ndarray, ...]]) -> Rule:
    """A long stack of matrices is one matrix of array nodes."""

    def rule(g: Graph, equation: JaxprEqn, *stacks: Blocks) -> Blocks | list[Blocks]:
        batch = [reduce(common, cuts) for cuts in zip(*(x.axes[:-2] for x in stacks), strict=True)]
        cells = [x.refined([*batch, *map(singles, x.shape[-2:])]).cells for x in stacks]
        axes = [[*batch, *map(singles, shape_of(x)[len(batch) :])] for x in equation.outvars]
        results = [Blocks(cuts, np.empty(tuple(map(len, cuts)), object)) for cuts in axes]
        for index in g.paced(list(np.ndindex(*map(len, batch)))):
            parts = function(g, equation.params, *(stack[index].copy() for stack in cells))
            for result, part in zip(results, parts, strict=True):
                result.cells[index] = part
        return results if equation.primitive.multiple_results else results[0]

    return rule


def _eigh(g: Graph, equation: JaxprEqn, a: Blocks) -> list[Blocks]:
    return _for_each_matrix(eigen.decompose)(g, equation, Blocks.of(a.scalars()))


def _lu(g: Graph, params: Mapping[str, Given], a: np.ndarray) -> tuple[np.ndarray, ...]:
    """Partial pivoting as in LAPACK, with each exchange of rows made by selection."""
    rows = np.column_stack([a, constants(g, np.arange(len(a)))])  # each row carries its origin
    pivots = []
    for k in g.paced(range(min(a.shape)), tapering=True):
        pivot, largest = g.word(k), abs(rows[k, k])
        for i in range(k + 1, len(a)):
            larger = g.apply("lt", largest, abs(rows[i, k]))
            pivot = g.select(larger, g.word(i), pivot)
            largest = g.select(larger, abs(rows[i, k]), largest)
        for i in range(k + 1, len(a)):
            exchange = array([g.apply("ieq", pivot, g.word(i))])
            rows[[k, i]] = each(g.select, exchange, rows[[i, k]], rows[[k, i]])
        pivots.append(pivot)
        divisor = g.select(g.apply("eq", rows[k, k], g.zero), g.one, rows[k, k])
        rows[k + 1 :, k] /= array([divisor])
        rows[k + 1 :, k + 1 : -1] -= np.outer(rows[k + 1 :, k], rows[k, k + 1 : -1])
    return rows[:, :-1], array(pivots), rows[:, -1]


def _cholesky(g: Graph, params: Mapping[str, Given], a: np.ndarray) -> tuple[np.ndarray]:
    lower = np.full(a.shape, g.zero, dtype=object)
    for i in g.paced(range(len(a))):
        for j in range(i + 1):
            rest = a[i, j] - g.total(lower[i, :j] * lower[j, :j])
            lower[i, j] = g.apply("sqrt", rest) if i == j else rest / lower[j, j]
    positive = (g.apply("lt", g.zero, pivot) for pivot in lower.diagonal())
    definite = array([reduce(partial(g.apply, "and"), positive, g.one)])
    return (each(g.select, definite, lower, constants(g, np.tril(np.full(a.shape, np.nan)))),)


def _triangular_solve(
    g: Graph, params: Mapping[str, Given], a: np.ndarray, b: np.ndarray
) -> tuple[np.ndarray]:
    lower = params["lower"]
    if params["transpose_a"] == params["left_side"]:  # x·a = b is aᵀ·xᵀ = bᵀ
        a, lower = a.T, not lower
    x = b if params["left_side"] else b.T
    for i in g.paced(range(len(a))[:: 1 if lower else -1]):
        solved = slice(i) if lower else slice(i + 1, None)
        for j in range(x.shape[1]):
            rest = x[i, j] - g.total(a[i, solved] * x[solved, j])
            x[i, j] = rest if params["unit_diagonal"] else rest / a[i, i]
    return (b,)


RULES: dict[str, Rule] = {
    "dot_general": _dot_general,
    "lu": _for_each_matrix(_lu),
    "eigh": _eigh,
    "cholesky": _for_each_matrix(_cholesky),
    "triangular_solve": _for_each_matrix(_triangular_solve),
}
