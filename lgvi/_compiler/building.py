"""From a graph to machine code that can be called, by way of the cache."""

import hashlib
from collections.abc import Callable
from functools import partial

import numpy as np
from jax.extend.core import JaxprEqn

from .arrays import ranges
from .arrays.blocks import Blocks
from .backend import machine
from .backend.access import Simd
from .backend.cache import cached
from .backend.codegen import generate
from .frontend.primitives.printing import deliver
from .graph import Graph, new_graph
from .nodes import Node

Build = Callable[[Graph], tuple[list[Blocks], Blocks]]  # gives the inputs and the output


class Program:
    """Machine code, and the equations that it hands back to JAX to print."""

    def __init__(self, binary: machine.Binary, lanes: int, printers: list[JaxprEqn]) -> None:
        self.machine, self._printers = machine.MachineCode(binary, lanes), printers

    def bound(self, work: np.ndarray) -> Callable[[], None]:
        return partial(self, work, None, 1) if self._printers else self.machine.bound(work)

    def of(self, x: np.ndarray, size: int) -> np.ndarray:
        """The output, which has this size, for one input."""
        with self.machine.borrowed() as work:
            work[: len(x), 0] = x
            self(work, None, 1)
            return work[len(x) : len(x) + size, 0].copy()

    def __call__(self, work: np.ndarray, rows: np.ndarray | None, lanes_in_use: int) -> None:
        def show(first: int) -> None:
            for lane in np.flatnonzero(work[first, :lanes_in_use]):
                deliver(self._printers, work[first + 1 :, lane])

        self.machine(work, rows, show if self._printers else None)


def key_of(name: str, lanes: int) -> str:
    return hashlib.sha256(repr((name, lanes, machine.processor())).encode()).hexdigest()


def compiled(name: str, build: Build, lanes: int = 1) -> Program:
    """Without a name it is built anew, and not kept."""
    printers: list[JaxprEqn] = []

    def make() -> machine.Binary:
        with new_graph() as graph:
            (given, output), simd = build(graph), Simd(lanes, machine.processor().lanes)
            cells = [node for x in given for node in x.cells.flat]
            source = generate(graph, cells, in_memory(graph, output), simd)
            printers.extend(graph.printers)
        return machine.assemble(source)

    binary = cached(key_of(name, lanes), make, lambda: not printers) if name else make()
    return Program(binary, lanes, printers)


def inputs(graph: Graph, size: int) -> Blocks:
    return Blocks.fresh(graph, "input", [ranges.whole(size)])


def in_memory(graph: Graph, x: Blocks) -> Node:
    """A join that is no other's, so that it can be given any place."""
    parts = x.parts()
    nodes, places = tuple(node for _, node in parts), tuple(place for place, _ in parts)
    return Node(graph, "join", nodes, (x.size,), places)
