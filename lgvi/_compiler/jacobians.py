"""The sparsity pattern and the sparse Jacobian of a JAX function, read off its graph."""

from collections.abc import Callable

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr

from .algebra.autodiff import jacobian
from .algebra.gradients import Matrix, count_entries, extra_shape, key_columns
from .arrays import ranges
from .arrays.blocks import Blocks, block_shape
from .arrays.reshaping import concatenate
from .driver import compile_cached, input_vector
from .frontend.lowering import lower
from .graph import Graph, array, new_graph
from .limits import UnsupportedError, check_entries


def sparsity(function: Callable[[jax.Array], jax.Array], size: int) -> np.ndarray | None:
    """Return the rows and columns of the Jacobian's structural nonzeros, or None if unsupported.

    The pattern holds for any values of the tracers that the function closes over. An entry may
    appear more than once.
    """
    closed = jax.make_jaxpr(function)(jax.ShapeDtypeStruct((size,), np.float64))
    try:
        with new_graph() as g:
            constants = [
                Blocks.fresh(g, "input", ranges.default_axes(value.shape))
                if isinstance(value, jax.core.Tracer)
                else Blocks.constant(g, value)
                for value in closed.consts
            ]
            x = input_vector(g, size)
            matrix = jacobian(g, lower(g, closed, [x], constants)[0], x)
            entries = _coordinates(matrix)
    except UnsupportedError:
        return None
    return entries[:, entries[1] >= 0]


class CompiledJacobian:
    """The compiled Jacobian of a jaxpr `(x, others) -> y` with respect to the vector x."""

    def __init__(self, jaxpr: ClosedJaxpr) -> None:
        sizes = [aval.size for aval in jaxpr.in_avals]

        def build(g: Graph) -> tuple[list[Blocks], Blocks]:
            args = [input_vector(g, size) for size in sizes]
            matrix = jacobian(g, lower(g, jaxpr, args)[0], args[0])
            self._pattern, values = _coordinates(matrix), [input_vector(g, 0)]
            for r, row in matrix.items():
                for key, d in row.items():
                    shape = extra_shape(key) + block_shape([r])
                    term = Blocks([(range(n),) for n in shape], array([d], (1,) * len(shape)))
                    values.append(Blocks.vector({range(term.size): term.flatten()}))
            return args, concatenate(values, 0)

        self._code = compile_cached("", build)

    def __call__(self, x: np.ndarray, others: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the values and their coordinates in COO form, where duplicates add up."""
        values = self._code.evaluate(np.concatenate([x, others]), self._pattern.shape[1])
        is_entry = self._pattern[1] >= 0
        return values[is_entry], self._pattern[:, is_entry]


def _coordinates(matrix: Matrix) -> np.ndarray:
    """Return the row and the column of each stored entry. Padding has the column −1."""
    check_entries(count_entries(matrix))
    found = [np.empty((2, 0), int)]
    for r, row in matrix.items():
        for key in row:
            pair = np.broadcast_arrays(ranges.indices(r), key_columns(key, block_shape([r])))
            found.append(np.reshape(pair, (2, -1)))
    return np.concatenate(found, axis=1)
