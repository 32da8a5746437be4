"""The eigenvalues and eigenvectors of a small symmetric matrix.

The code calls the LAPACK routine that JAX calls, so even the signs of the vectors agree. An "eigh"
node takes a table of the lower triangle. Its entries are the values, and then each vector.
"""

import functools
import math
from collections.abc import Mapping, Sequence

import numpy as np

from ..typing import Given
from .floats import is_finite
from .graph import Graph, array
from .libraries import EIGENSOLVER
from .nodes import Node

LARGEST = 12  # the derivative grows as the fifth power of the order
_TIED = 1e-12  # a relative gap below which a vector's derivative would be all round-off


def order_of(eigh: Node) -> int:
    return math.isqrt(2 * len(eigh.args[0].args))


def _triangle(order: int) -> list[tuple[int, int]]:
    return [(i, j) for i in range(order) for j in range(i + 1)]


def _entries(g: Graph, eigh: Node) -> tuple[np.ndarray, np.ndarray]:
    n = order_of(eigh)
    entries = array([g.intern("entry", eigh, g.constant(float(k))) for k in range(n + n * n)])
    return entries[:n], entries[n:].reshape(n, n).T


def decompose(
    g: Graph, params: Mapping[str, Given], a: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The vectors and the values. They are NaN if the matrix is not finite."""
    lower = [(a if params["lower"] else a.T)[place] for place in _triangle(len(a))]
    finite = functools.reduce(functools.partial(g.apply, "and"), (is_finite(g, x) for x in lower))
    table = g.intern("table", *(g.select(finite, x, g.zero) for x in lower))
    values, vectors = _entries(g, g.intern("eigh" if params["lower"] else "eigh_upper", table))
    unless = np.frompyfunc(lambda x: g.select(finite, x, g.constant(math.nan)), 1, 1)
    return unless(vectors), unless(values)


def slopes(g: Graph, entry: Node) -> Sequence[Node]:
    """The derivatives of an entry in the table's entries, by first-order perturbation."""
    eigh, n = entry.args[0], order_of(entry.args[0])
    (w, V), k = _entries(g, eigh), int(entry.args[1].value or 0)
    if k < n:
        i, left = k, V[:, k]
    else:
        i, row = divmod(k - n, n)
        weights = array([V[row, j] * _inverse_gap(g, w[i], w[j]) for j in range(n)])
        left = array([g.total(V[a] * weights) for a in range(n)])
    return [
        left[a] * V[a, i] if a == b else left[a] * V[b, i] + left[b] * V[a, i]
        for a, b in _triangle(n)
    ]


def _inverse_gap(g: Graph, a: Node, b: Node) -> Node:
    """Zero for a tie. That leaves Newton's method a Jacobian that it can start with."""
    if a is b:
        return g.zero
    apart = g.apply("lt", g.constant(_TIED) * (abs(a) + abs(b)), abs(a - b))
    return g.select(apart, g.one / (a - b), g.zero)


def routine(op: str, n: int, lanes: int) -> str:
    """LLVM IR for `void <op><n>(ptr table, ptr entries)`, which serves one lane."""
    sizes = {"n": n, "doubles": 1 + 6 * n + 2 * n * n, "integers": 3 + 5 * n, "info": 0}
    lines = [f"define internal void @{op}{n}(ptr %table, ptr %entries) #0 {{"]
    for name, value in sizes.items():
        lines += [f"%{name} = alloca i32", f"store i32 {value}, ptr %{name}"]
    for name, letter in {"job": "V", "side": "L" if op == "eigh" else "U"}.items():
        lines += [f"%{name} = alloca i8", f"store i8 {ord(letter)}, ptr %{name}"]
    lines += [
        f"%w = alloca [{n + n * n} x double]",
        f"%a = getelementptr double, ptr %w, i64 {n}",
        f"%work = alloca [{sizes['doubles']} x double]",
        f"%iwork = alloca [{sizes['integers']} x i32]",
    ]

    def move(source: str, i: int, target: str, j: int) -> None:
        name = f"%v{len(lines)}"
        lines.append(f"{name}.from = getelementptr double, ptr %{source}, i64 {i}")
        lines.append(f"{name}.to = getelementptr double, ptr %{target}, i64 {j}")
        lines.extend(
            [f"{name} = load double, ptr {name}.from", f"store double {name}, ptr {name}.to"]
        )

    for k, (i, j) in enumerate(_triangle(n)):
        move("table", k * lanes, "a", i + n * j if op == "eigh" else j + n * i)
    arguments = ("job", "side", "n", "a", "n", "w", "work", "doubles", "iwork", "integers", "info")
    lines.append(f"call void @{EIGENSOLVER}({', '.join(f'ptr %{name}' for name in arguments)})")
    for k in range(n + n * n):
        move("w", k, "entries", k * lanes)
    return "\n".join([*lines, "ret void", "}"])


DECLARATION = f"declare void @{EIGENSOLVER}({', '.join(['ptr'] * 11)}) nounwind"
OPERATIONS = ("eigh", "eigh_upper")
