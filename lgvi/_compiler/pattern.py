"""The Jacobian of a JAX function as a sparse matrix, read off its graph."""

from collections.abc import Callable

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr

from .algebra.derivatives import jacobian
from .algebra.gradients import Matrix, columns_of, entries_of, extra_of
from .arrays import ranges
from .arrays.blocks import Blocks, extent
from .arrays.reshaping import concatenated
from .building import compiled, inputs
from .frontend.interpreter import record
from .graph import Graph, array, new_graph
from .limits import UnsupportedError, require_entries


def sparsity(function: Callable[[jax.Array], jax.Array], size: int) -> np.ndarray | None:
    """The rows and the columns of the entries that may not be zero; None if they cannot be told.

    It holds for any values of the tracers that the function closes over. An entry may come twice.
    """
    closed = jax.make_jaxpr(function)(jax.ShapeDtypeStruct((size,), np.float64))
    try:
        with new_graph() as g:
            constants = [
                Blocks.fresh(g, "input", ranges.natural(value.shape))
                if isinstance(value, jax.core.Tracer)
                else Blocks.constant(g, value)
                for value in closed.consts
            ]
            x = inputs(g, size)
            matrix = jacobian(g, record(g, closed, [x], constants)[0], x)
            entries = _entries(matrix)
    except UnsupportedError:
        return None
    return entries[:, entries[1] >= 0]


class CompiledJacobian:
    """Of a jaxpr that maps two vectors to one, in the first."""

    def __init__(self, jaxpr: ClosedJaxpr) -> None:
        sizes = [aval.size for aval in jaxpr.in_avals]

        def build(g: Graph) -> tuple[list[Blocks], Blocks]:
            args = [inputs(g, size) for size in sizes]
            matrix = jacobian(g, record(g, jaxpr, args)[0], args[0])
            self._entries, slopes = _entries(matrix), [inputs(g, 0)]
            for r, row in matrix.items():
                for key, d in row.items():
                    shape = extra_of(key) + extent([r])
                    term = Blocks([(range(n),) for n in shape], array([d], (1,) * len(shape)))
                    slopes.append(Blocks.vector({range(term.size): term.flat()}))
            return args, concatenated(slopes, 0)

        self._code = compiled("", build)

    def __call__(self, x: np.ndarray, others: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The values of the entries, and their rows and columns. Entries that repeat add up."""
        values = self._code.of(np.concatenate([x, others]), self._entries.shape[1])
        is_entry = self._entries[1] >= 0
        return values[is_entry], self._entries[:, is_entry]


def _entries(matrix: Matrix) -> np.ndarray:
    require_entries(entries_of(matrix))
    found = [np.empty((2, 0), int)]
    for r, row in matrix.items():
        for key in row:
            pair = np.broadcast_arrays(ranges.indices(r), columns_of(key, extent([r])))
            found.append(np.reshape(pair, (2, -1)))
    return np.concatenate(found, axis=1)
