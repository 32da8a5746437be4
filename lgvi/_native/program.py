"""The two things that can be compiled: a function, and a loop that records rows."""

import gc
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import jax
import numpy as np

from .codegen import generate
from .graph import Graph, array
from .interpreter import evaluate
from .machine import MachineCode


def compile_function(
    function: Callable[[jax.Array], jax.Array], size: int
) -> Callable[[np.ndarray], np.ndarray]:
    """Compile a map from a vector of `size` doubles to an array of doubles."""
    jaxpr = _trace(function, size)
    with _new_graph() as graph:
        x = _inputs(graph, size)
        (y,) = evaluate(graph, jaxpr, [x])
        code, shape, count = MachineCode(generate(graph, list(x), list(y.flat))), y.shape, y.size
    return lambda x: code(np.reshape(x, size))[:count].reshape(shape)


def compile_loop(
    jaxpr: Any,
) -> Callable[[np.ndarray, np.ndarray, int], tuple[np.ndarray, np.ndarray]]:
    """Compile the repetition of `(constants, carry) -> (carry, row, go_on)`, on vectors of doubles.

    The result maps `(constants, carry, max_rows)` to the last carry and the rows. Whatever depends
    on the constants alone is computed once a call.
    """
    constant_count, carry_size = (aval.size for aval in jaxpr.in_avals)
    with _new_graph() as graph:
        constants, carry = _inputs(graph, constant_count), _inputs(graph, carry_size)
        limit = graph.fresh("input")
        loop = graph.open_loop([graph.apply("lt", graph.zero, limit), graph.zero, *carry])
        after, row, go_on = evaluate(graph, jaxpr, [constants, array(loop.variables[2:])])
        loop.row, count = list(row), loop.variables[1] + graph.one
        more = graph.apply("and", go_on.item(), graph.apply("lt", count, limit))
        outputs = graph.close_loop(loop, [more, count, *after])[1:]
        code, width = MachineCode(generate(graph, [*constants, *carry, limit], outputs)), row.size

    def run(
        constants: np.ndarray, carry: np.ndarray, max_rows: int
    ) -> tuple[np.ndarray, np.ndarray]:
        rows = np.empty((max_rows, width))
        inputs = [
            constants.reshape(constant_count),
            carry.reshape(carry_size),
            np.array([max_rows]),
        ]
        outputs = code(np.concatenate(inputs), rows)
        return outputs[1 : 1 + carry_size].copy(), rows[: int(outputs[0])]

    return run


def _trace(function: Callable[..., Any], size: int) -> Any:
    return jax.make_jaxpr(function)(jax.ShapeDtypeStruct((size,), np.float64))


def _inputs(graph: Graph, size: int) -> np.ndarray:
    return array([graph.fresh("input") for _ in range(size)])


@contextmanager
def _new_graph() -> Iterator[Graph]:
    """Pause the garbage collector, which would spend half the time searching the growing graph."""
    was_enabled = gc.isenabled()
    gc.disable()
    graph = Graph()
    try:
        yield graph
    finally:
        graph.clear()
        if was_enabled:
            gc.enable()
