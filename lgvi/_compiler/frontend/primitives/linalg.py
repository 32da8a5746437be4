"""Dense linear algebra, unrolled: products, and the factorisations behind small solves."""

import math
import operator
from collections.abc import Callable, Mapping
from functools import partial, reduce
from typing import Any

import numpy as np
from jax.extend.core import JaxprEqn

from ....typing import Given
from ... import eigen
from ...graph import Graph, array
from ..calls import shape_of
from .elementwise import Rule, as_results, each, result_type, scalar
from .reductions import reducer


def _dot_general(g: Graph, equation: JaxprEqn, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    summed_axes, batch_axes = equation.params["dimension_numbers"]

    def as_stack_of_rows(z: np.ndarray, side: int) -> np.ndarray:
        batch, summed = batch_axes[side], summed_axes[side]
        free = [axis for axis in range(z.ndim) if axis not in (*batch, *summed)]
        sizes = [math.prod(z.shape[axis] for axis in axes) for axes in (batch, free, summed)]
        return z.transpose([*batch, *free, *summed]).reshape(sizes)

    x, y = as_results(g, equation, x, y)
    dtype = result_type(equation)
    if dtype == np.float64:
        multiply, total = operator.mul, g.total
    else:
        multiply = partial(each, scalar(g, equation, "mul", dtype))
        total = reducer(g, equation, "add")  # type: ignore[assignment]
    pairs = zip(as_stack_of_rows(x, 0), as_stack_of_rows(y, 1), strict=True)
    rows = [(a, right) for left, right in pairs for a in left]
    sums = [total(multiply(a, b)) for a, right in g.paced(rows) for b in right]
    return array(sums, shape_of(equation.outvars[0]))


def _for_each_matrix(function: Callable[..., tuple[np.ndarray, ...]]) -> Rule:
    def rule(g: Graph, equation: JaxprEqn, *stacks: np.ndarray) -> Any:
        results = [np.empty(shape_of(variable), np.object_) for variable in equation.outvars]
        for index in g.paced(list(np.ndindex(*stacks[0].shape[:-2]))):
            parts = function(g, equation.params, *(stack[index].copy() for stack in stacks))
            for result, part in zip(results, parts, strict=True):
                result[index] = part
        return results if equation.primitive.multiple_results else results[0]

    return rule


def _lu(g: Graph, params: Mapping[str, Given], a: np.ndarray) -> tuple[np.ndarray, ...]:
    """Partial pivoting as in LAPACK, with each exchange of rows made by selection."""
    rows = np.column_stack([a, g.constants(np.arange(len(a)))])  # each row carries its origin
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
    return (each(g.select, definite, lower, g.constants(np.tril(np.full(a.shape, np.nan)))),)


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
    "eigh": _for_each_matrix(eigen.decompose),
    "cholesky": _for_each_matrix(_cholesky),
    "triangular_solve": _for_each_matrix(_triangular_solve),
}
