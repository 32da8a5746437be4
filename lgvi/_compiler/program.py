"""The two things that can be compiled: a function, and a loop that records rows."""

import hashlib
import json
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple, Self

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, JaxprEqn

from .backend import machine
from .backend.cache import cached, fetch, store
from .backend.codegen import generate
from .backend.instructions import Simd
from .frontend.census import require_room_for
from .frontend.digest import digest
from .frontend.interpreter import record
from .frontend.primitives.elementwise import converted
from .frontend.primitives.printing import deliver
from .graph import Graph, Node, array, new_graph

Build = Callable[[Graph], tuple[list[Node], list[Node]]]  # gives the inputs and the outputs


class CompiledFunction:
    """A map from a vector of `size` doubles to an array of doubles."""

    def __init__(self, function: Callable[[jax.Array], jax.Array], size: int) -> None:
        jaxpr = jax.make_jaxpr(function)(jax.ShapeDtypeStruct((size,), np.float64))
        self._size, (self._result,) = size, jaxpr.out_avals

        def build(graph: Graph) -> tuple[list[Node], list[Node]]:
            x = _inputs(graph, size)
            (y,) = record(graph, jaxpr, [array(x)])
            return x, list(converted(graph, y, self._result.dtype, np.dtype(float)).flat)

        self._code = _compiled(f"function {digest(jaxpr)}", jaxpr, build, lanes=1)

    def in_place(self) -> tuple[np.ndarray, np.ndarray, Callable[[], None]]:
        """New memory for the argument and for the flat result, and a call that works on them."""
        work, size = self._code.machine.workspace(), self._size
        return work[:size, 0], work[size : size + self._result.size, 0], self._code.bound(work)

    def __call__(self, x: np.ndarray) -> np.ndarray:
        argument, result, run = self.in_place()
        argument[:] = np.reshape(x, self._size)
        run()
        return result.reshape(self._result.shape).copy()


compile_function = CompiledFunction


class Call(NamedTuple):
    constants: np.ndarray
    carry: np.ndarray
    kept: np.ndarray | None = None  # what the call before left


class Outcome(NamedTuple):
    carry: np.ndarray
    rows: np.ndarray
    kept: np.ndarray | None = None


class CompiledLoop:
    """The repetition of `(constants, carry) -> (carry, row, go_on)`, on vectors of doubles.

    Whatever depends on the constants alone is computed once a call. As many calls as there are
    lanes run at once, each to the bit as it would alone.
    """

    def __init__(self, jaxpr: ClosedJaxpr, lanes: int = 1) -> None:
        constant_count, carry_size = (aval.size for aval in jaxpr.in_avals)
        self._width, self._name = jaxpr.out_avals[1].size, digest(jaxpr)

        def build(graph: Graph) -> tuple[list[Node], list[Node]]:
            constants, carry = _inputs(graph, constant_count), _inputs(graph, carry_size)
            limit = graph.fresh("input")
            loop = graph.open_loop([graph.apply("lt", graph.zero, limit), graph.zero, *carry])
            graph.align(variables := array(loop.variables[2:]))
            with graph.inside(loop):
                after, row, go_on = record(graph, jaxpr, [array(constants), variables])
            loop.row, count = list(row), loop.variables[1] + graph.one
            more = graph.apply("and", go_on.item(), graph.apply("lt", count, limit))
            return [*constants, *carry, limit], graph.close_loop(loop, [more, count, *after])[1:]

        self._code = _compiled(f"loop {self._name}", jaxpr, build, lanes)

    def keep_as(self, description: str, notes: str) -> None:
        """So that it can be recalled by a description that determines its jaxpr."""
        entry = json.dumps([self._name, self._width, notes]).encode()
        store(_key(digest(description), self._code.machine.lanes), machine.Binary(entry, 0, []))

    @classmethod
    def recalled(cls, description: str, lanes: int) -> tuple[Self, str] | None:
        """With its notes, if it is still in the cache."""
        if (entry := fetch(_key(digest(description), lanes))) is None:
            return None
        loop = cls.__new__(cls)
        loop._name, loop._width, notes = json.loads(entry.code)
        if (binary := fetch(_key(f"loop {loop._name}", lanes))) is None:
            return None
        loop._code = _Program(binary, lanes, [])
        return loop, notes

    def __call__(self, calls: Sequence[Call], max_rows: int) -> list[Outcome]:
        code = self._code.machine
        mark = float(int(self._name[:12], 16))  # tells this program's kept values from another's
        work, rows = code.workspace(), np.empty((max_rows, self._width, code.lanes))
        for lane in range(code.lanes):
            constants, carry, kept = calls[lane % len(calls)]  # a spare lane repeats a call
            inputs = np.concatenate([constants, carry, [max_rows]])
            fits = kept is not None and len(kept) == len(code.kept) + 1 and kept[-1] == mark
            work[: len(inputs), lane] = inputs
            work[code.kept, lane] = kept[:-1] if fits else np.nan  # type: ignore[index]
        self._code(work, rows, len(calls))
        outputs = work[len(inputs) : len(inputs) + 1 + len(carry)]
        return [
            Outcome(
                outputs[1:, lane].copy(),
                rows[: int(outputs[0, lane]), :, lane],
                np.append(work[code.kept, lane], mark),
            )
            for lane in range(len(calls))
        ]


class _Program:
    """Machine code, and the equations that it hands back to JAX to print."""

    def __init__(self, binary: machine.Binary, lanes: int, printers: list[JaxprEqn]) -> None:
        self.machine, self._printers = machine.MachineCode(binary, lanes), printers

    def bound(self, work: np.ndarray) -> Callable[[], None]:
        return partial(self, work, None, 1) if self._printers else self.machine.bound(work)

    def __call__(self, work: np.ndarray, rows: np.ndarray | None, lanes_in_use: int) -> None:
        def show(first: int) -> None:
            for lane in np.flatnonzero(work[first, :lanes_in_use]):
                deliver(self._printers, work[first + 1 :, lane])

        self.machine(work, rows, show if self._printers else None)


def _key(name: str, lanes: int) -> str:
    return hashlib.sha256(repr((name, lanes, machine.processor())).encode()).hexdigest()


def _compiled(name: str, jaxpr: ClosedJaxpr, build: Build, lanes: int) -> _Program:
    printers: list[JaxprEqn] = []

    def make() -> machine.Binary:
        require_room_for(jaxpr)
        with new_graph() as graph:
            source = generate(graph, *build(graph), Simd(lanes, machine.processor().lanes))
            printers.extend(graph.printers)
        return machine.assemble(source)

    return _Program(cached(_key(name, lanes), make, lambda: not printers), lanes, printers)


def _inputs(graph: Graph, size: int) -> list[Node]:
    return [graph.fresh("input") for _ in range(size)]
