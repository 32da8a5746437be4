"""The eigenvalues and eigenvectors of a small symmetric matrix, and their derivatives.

The code calls LAPACK's dsyevd, as JAX does, so that the vectors get the same signs. The last bits
may differ, since JAX 0.12 has its own build of LAPACK. An "eigh" node takes a table of the lower
triangle. Its entries are the eigenvalues, followed by each eigenvector.
"""

import functools
import math
from collections.abc import Mapping, Sequence

import numpy as np

from ..typing import Given
from .float_lowering import is_finite
from .graph import Graph, Node, array

OPERATIONS = ("eigh", "eigh_upper")
MAX_ORDER = 12  # the derivative's code grows as the fifth power of the order
_DEGENERATE_GAP = 1e-12  # a relative gap below which a vector's derivative would be all round-off


def matrix_order(eigh: Node) -> int:
    return math.isqrt(2 * len(eigh.args[0].args))


def lower_triangle(order: int) -> list[tuple[int, int]]:
    return [(i, j) for i in range(order) for j in range(i + 1)]


def _eigenpairs(g: Graph, eigh: Node) -> tuple[np.ndarray, np.ndarray]:
    n = matrix_order(eigh)
    entries = array([g.intern("eigh_entry", eigh, g.constant(float(k))) for k in range(n + n * n)])
    return entries[:n], entries[n:].reshape(n, n).T


def decompose(g: Graph, params: Mapping[str, Given], a: np.ndarray) -> tuple[np.ndarray, ...]:
    """Return the eigenvectors and the eigenvalues, which are NaN if the matrix is not finite."""
    lower = [(a if params["lower"] else a.T)[place] for place in lower_triangle(len(a))]
    finite = functools.reduce(functools.partial(g.apply, "and"), (is_finite(g, x) for x in lower))
    table = g.intern("table", *(g.select(finite, x, g.zero) for x in lower))
    values, vectors = _eigenpairs(g, g.intern("eigh" if params["lower"] else "eigh_upper", table))
    nan_unless_finite = np.frompyfunc(lambda x: g.select(finite, x, g.constant(math.nan)), 1, 1)
    return nan_unless_finite(vectors), nan_unless_finite(values)


def partials(g: Graph, entry: Node) -> Sequence[Node]:
    """Differentiate one entry of the result in the matrix's entries, by perturbation theory."""
    eigh, n = entry.args[0], matrix_order(entry.args[0])
    (w, V), k = _eigenpairs(g, eigh), int(entry.args[1].value or 0)
    if k < n:
        i, left = k, V[:, k]
    else:
        i, row = divmod(k - n, n)
        weights = array([V[row, j] * _inverse_gap(g, w[i], w[j]) for j in range(n)])
        left = array([g.sum(V[a] * weights) for a in range(n)])
    return [
        left[a] * V[a, i] if a == b else left[a] * V[b, i] + left[b] * V[a, i]
        for a, b in lower_triangle(n)
    ]


def _inverse_gap(g: Graph, a: Node, b: Node) -> Node:
    """Return 1/(a − b), or 0 for a repeated eigenvalue, so that Newton's method can start."""
    if a is b:
        return g.zero
    apart = g.apply("lt", g.constant(_DEGENERATE_GAP) * (abs(a) + abs(b)), abs(a - b))
    return g.select(apart, g.one / (a - b), g.zero)
