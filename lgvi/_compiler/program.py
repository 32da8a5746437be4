"""What can be compiled: a function, a loop that records rows, and a scan over a table."""

import json
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple, Self

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr

from .arrays.blocks import Blocks, cellwise, extent
from .arrays.loops import ArrayLoop
from .arrays.ranges import consecutive
from .arrays.reshaping import concatenated, reshaped
from .backend import machine
from .backend.cache import fetch, store
from .building import Program, compiled, in_memory, inputs, key_of
from .frontend.digest import digest
from .frontend.interpreter import record
from .frontend.primitives.elementwise import converted
from .graph import Graph

_DOUBLE = np.dtype(float)
_QUICK = 60_000  # nodes, which take about a second


class CompiledFunction:
    """A jaxpr, as a map from one vector of all its arguments to one of all its results.

    If it is a `mere_value`, it keeps NaNs as JAX does, and is refused unless it compiles quickly.
    """

    def __init__(self, jaxpr: ClosedJaxpr, name: str = "", mere_value: bool = False) -> None:
        """The name is the jaxpr's digest, if that is known."""
        self._size, self._results = sum(x.size for x in jaxpr.in_avals), jaxpr.out_avals

        def build(graph: Graph) -> tuple[list[Blocks], Blocks]:
            if mere_value:
                graph.absorbs_zeros, graph.unrolls_scans, graph.room = False, False, _QUICK
            x = inputs(graph, self._size)
            windows = consecutive(aval.size for aval in jaxpr.in_avals)
            args = [
                _as(graph, reshaped(x.sliced(r), aval.shape), _DOUBLE, aval.dtype)
                for r, aval in zip(windows, jaxpr.in_avals, strict=True)
            ]
            results = zip(record(graph, jaxpr, args), self._results, strict=True)
            flat = [reshaped(_as(graph, y, aval.dtype, _DOUBLE), (y.size,)) for y, aval in results]
            return [x], concatenated([inputs(graph, 0), *flat], 0)

        self._code = compiled(f"function {name or digest(jaxpr)} {mere_value}", build)

    def in_place(self) -> tuple[np.ndarray, np.ndarray, Callable[[], None]]:
        """New memory for the arguments and for the results, and a call that works on them."""
        work, size = self._code.machine.workspace(), self._size
        end = size + sum(aval.size for aval in self._results)
        return work[:size, 0], work[size:end, 0], self._code.bound(work)

    def __call__(self, x: np.ndarray) -> np.ndarray:
        return self._code.of(x, sum(aval.size for aval in self._results))


def compile_function(
    function: Callable[[jax.Array], jax.Array], size: int
) -> Callable[[np.ndarray], np.ndarray]:
    """A map from a vector of `size` doubles to an array of doubles."""
    jaxpr = jax.make_jaxpr(function)(jax.ShapeDtypeStruct((size,), np.float64))
    flat = CompiledFunction(jaxpr)
    return lambda x: flat(np.reshape(x, size)).reshape(jaxpr.out_avals[0].shape)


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
        self._width, self._name = jaxpr.out_avals[1].size, digest(jaxpr)
        self._code = compiled(f"loop {self._name}", partial(_repeated, jaxpr), lanes)

    def keep_as(self, description: str, notes: str) -> None:
        """So that it can be recalled by a description that determines its jaxpr."""
        entry = json.dumps([self._name, self._width, notes]).encode()
        store(key_of(digest(description), self._code.machine.lanes), machine.Binary(entry, 0, 0))

    @classmethod
    def recalled(cls, description: str, lanes: int) -> tuple[Self, str] | None:
        """With its notes, if it is still in the cache."""
        if (entry := fetch(key_of(digest(description), lanes))) is None:
            return None
        loop = cls.__new__(cls)
        loop._name, loop._width, notes = json.loads(entry.code)
        if (binary := fetch(key_of(f"loop {loop._name}", lanes))) is None:
            return None
        loop._code = Program(binary, lanes, [])
        return loop, notes

    def __call__(self, calls: Sequence[Call], max_rows: int) -> list[Outcome]:
        code, (constants, carry, _) = self._code.machine, calls[0]
        mark = float(int(self._name[:12], 16))  # tells this program's kept values from another's
        given, rows = len(constants) + len(carry) + 1, np.empty((max_rows, self._width, code.lanes))
        with code.borrowed() as work:
            outputs = work[given : given + 1 + len(carry)]
            memory = work[given + len(outputs) :][: code.kept]
            for lane in range(code.lanes):
                constants, carry, kept = calls[lane % len(calls)]  # a spare lane repeats a call
                fits = kept is not None and len(kept) == code.kept + 1 and kept[-1] == mark
                work[:given, lane] = np.concatenate([constants, carry, [max_rows]])
                memory[:, lane] = kept[:-1] if fits else np.nan  # type: ignore[index]
            self._code(work, rows, len(calls))
            return [
                Outcome(
                    outputs[1:, lane].copy(),
                    rows[: int(outputs[0, lane]), :, lane],
                    np.append(memory[:, lane], mark),
                )
                for lane in range(len(calls))
            ]


class CompiledScan:
    """`(constants, carry, given) -> (carry, found)` for each row of a table, on vectors of doubles.

    A row holds what is given, and then room for what is found.
    """

    def __init__(self, jaxpr: ClosedJaxpr) -> None:
        self.given, self.found = jaxpr.in_avals[2].size, jaxpr.out_avals[1].size
        self._code = compiled(f"scan {digest(jaxpr)}", partial(_repeated, jaxpr))

    def table(self, rows: int) -> np.ndarray:
        return np.empty((rows, self.given + self.found))

    def __call__(self, constants: np.ndarray, carry: np.ndarray, table: np.ndarray) -> np.ndarray:
        """Fill the table in, and give the last carry. No call leaves anything to the next."""
        assert table.flags.c_contiguous and table.shape[1] == self.given + self.found
        code, given = self._code.machine, len(constants) + len(carry) + 1
        with code.borrowed() as work:
            after = work[given + 1 :, 0]
            work[:given, 0] = np.concatenate([constants, carry, [len(table)]])
            after[len(carry) : len(carry) + code.kept] = np.nan
            self._code(work, table, 1)
            return after[: len(carry)].copy()


def _repeated(jaxpr: ClosedJaxpr, graph: Graph) -> tuple[list[Blocks], Blocks]:
    """The loop of either kind. It gives the number of its turns, and the last carry."""
    constants, carry = (inputs(graph, aval.size) for aval in jaxpr.in_avals[:2])
    limit = Blocks.fresh(graph, "input", [])
    turns = graph.apply("lt", graph.zero, limit.item())
    arrays = ArrayLoop(graph, turns, [Blocks.of(graph.zero), carry])
    args = [constants, arrays.variables[1]]
    for aval in jaxpr.in_avals[2:]:
        arrays.loop.fed = graph.fresh("variable", shape=extent([range(aval.size)]))
        args.append(Blocks.vector({range(aval.size): arrays.loop.fed}))
    with graph.inside(arrays.loop):
        after, row, *go_on = record(graph, jaxpr, args)
    arrays.loop.row, count = [in_memory(graph, row)], arrays.variables[0].item() + graph.one
    more = graph.apply("lt", count, limit.item())
    more = graph.apply("and", go_on[0].item(), more) if go_on else more
    total, last = arrays.close(more, [Blocks.of(count), after])
    return [constants, carry, limit], concatenated([reshaped(total, (1,)), last], 0)


def _as(graph: Graph, x: Blocks, source: np.dtype, target: np.dtype) -> Blocks:
    return cellwise(partial(converted, graph, source=source, target=target), x)
