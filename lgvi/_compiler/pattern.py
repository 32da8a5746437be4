"""The sparsity of a JAX function's Jacobian, read off its graph."""

import math
from collections.abc import Callable

import jax
import numpy as np

from .algebra.derivatives import jacobian
from .frontend.census import is_large_and_full, require_room_for
from .frontend.interpreter import record
from .graph import UnsupportedError, array, new_graph


def sparsity(function: Callable[[jax.Array], jax.Array], size: int) -> list[list[int]] | None:
    """For each output, the inputs that it has a derivative in; None if that cannot be told.

    It holds for any values of the tracers that the function closes over. A large Jacobian with few
    zeros also gives None, since finding them would take long and gain nothing.
    """
    closed = jax.make_jaxpr(function)(jax.ShapeDtypeStruct((size,), np.float64))
    try:
        require_room_for(closed)
        if is_large_and_full(closed):
            return None
        with new_graph() as g:

            def unknown(shape: tuple[int, ...]) -> np.ndarray:
                return array([g.fresh("input") for _ in range(math.prod(shape))], shape)

            constants = [
                unknown(value.shape) if isinstance(value, jax.core.Tracer) else g.constants(value)
                for value in closed.consts
            ]
            (y,) = record(g, closed, [x := unknown((size,))], constants)
            return [list(row) for row in jacobian(g, list(y), list(x))]
    except UnsupportedError:
        return None
