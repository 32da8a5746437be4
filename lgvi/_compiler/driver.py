"""The compiler's driver: it turns a graph into callable machine code, by way of the cache."""

import hashlib
from collections.abc import Callable
from functools import partial

import numpy as np
from jax.extend.core import JaxprEqn

from .arrays import ranges
from .arrays.blocks import Blocks
from .backend import machine
from .backend.addressing import Simd
from .backend.cache import fetch_or_make
from .backend.codegen import generate
from .frontend.primitives.printing import run_print
from .graph import Graph, Node, new_graph

Build = Callable[[Graph], tuple[list[Blocks], Blocks]]  # returns the inputs and the output


class Executable:
    """Loaded machine code, with the print equations for which it calls back to JAX."""

    def __init__(
        self, binary: machine.ObjectCode, lanes: int, print_equations: list[JaxprEqn]
    ) -> None:
        self.machine, self._print_equations = machine.MachineCode(binary, lanes), print_equations

    def bind(self, work: np.ndarray) -> Callable[[], None]:
        """Return a function of no arguments that runs the code on this workspace."""
        return partial(self, work, None, 1) if self._print_equations else self.machine.bind(work)

    def evaluate(self, x: np.ndarray, size: int) -> np.ndarray:
        """Run the code on one input, and return its output of `size` doubles."""
        with self.machine.pooled_workspace() as work:
            work[: len(x), 0] = x
            self(work, None, 1)
            return work[len(x) : len(x) + size, 0].copy()

    def __call__(self, work: np.ndarray, rows: np.ndarray | None, lanes_in_use: int) -> None:
        def on_print(first: int) -> None:
            for lane in np.flatnonzero(work[first, :lanes_in_use]):
                run_print(self._print_equations, work[first + 1 :, lane])

        self.machine(work, rows, on_print if self._print_equations else None)


def cache_key(name: str, lanes: int) -> str:
    return hashlib.sha256(repr((name, lanes, machine.processor())).encode()).hexdigest()


def compile_cached(name: str, build: Build, lanes: int = 1) -> Executable:
    """Load the code of this name from the cache, or compile it. An empty name skips the cache."""
    print_equations: list[JaxprEqn] = []

    def compile_graph() -> machine.ObjectCode:
        with new_graph() as graph:
            (arguments, output), simd = build(graph), Simd(lanes, machine.processor().lanes)
            nodes = [node for x in arguments for node in x.blocks.flat]
            source = generate(graph, nodes, materialize(graph, output), simd)
            print_equations.extend(graph.print_equations)
        return machine.assemble(source)

    if not name:
        return Executable(compile_graph(), lanes, print_equations)
    binary = fetch_or_make(cache_key(name, lanes), compile_graph, lambda: not print_equations)
    return Executable(binary, lanes, print_equations)


def input_vector(graph: Graph, size: int) -> Blocks:
    return Blocks.fresh(graph, "input", [ranges.coarsest(size)])


def materialize(graph: Graph, x: Blocks) -> Node:
    """Return a flat copy of x in a node that nothing shares, so that it can be placed anywhere."""
    parts = x.parts()
    nodes, places = tuple(node for _, node in parts), tuple(place for place, _ in parts)
    return Node(graph, "concat", nodes, (x.size,), places)
