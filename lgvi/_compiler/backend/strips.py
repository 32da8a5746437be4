"""Finds the loops in straight-line code: like operations on evenly spaced operands.

A strip is a list of such nodes, and a lone node is a strip of one. The values of a strip lie side
by side, as a vector, so strips beget strips: a model's repeated elements come out as loops, and
the odd ones at its ends as scalar code.
"""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from operator import attrgetter
from typing import Any

import numpy as np

from ..graph import SHORTEST_VECTOR, Graph, Node
from .schedule import Home, Schedule

Strip = Sequence[Node]
Pass = list[Strip]  # strips of one length, which one loop computes in this order

_NEVER_IN_STRIPS = frozenset(
    ("loop", "result", "table", "take", "print", "eigh", "eigh_upper", "entry")
)
_LONGEST_PERIOD = 9  # the entries of a rotation


class Vectors:
    """Where each node lies, if it lies in a vector."""

    def __init__(self, graph: Graph) -> None:
        self._graph = graph
        self.of: list[Strip | None] = [None] * len(graph.nodes)
        self.position = [0] * len(graph.nodes)
        # What operands must share in a strip. Constants may differ, as they can go in a table.
        self._source = [node.index if node.value is None else -1 for node in graph.nodes]
        for vector in graph.vectors:
            self.add(vector)

    def add(self, vector: Strip) -> None:
        of, position, source, name = self.of, self.position, self._source, -id(vector)
        for place, node in enumerate(vector):
            i = node.index
            of[i], position[i], source[i] = vector, place, name

    def adopt(self, node: Node) -> None:
        """A loop's result lies where its variable does, and a table's entry in the table."""
        vector, place = None, 0
        if node.op == "result":
            loop, number = self._graph.carried[node]
            j = loop.variables[number].index
            vector, place = self.of[j], self.position[j]
        elif node.op == "take" and node.args[0].value is not None:
            vector, place = node.args[1].args, int(node.args[0].value)
        if vector:
            i = node.index
            self.of[i], self.position[i], self._source[i] = vector, place, -id(vector)

    def strips(
        self, nodes: Iterable[Node], target: Callable[[Node], int] | None = None
    ) -> Iterator[Strip]:
        """Split independent nodes into strips. Their targets, if given, are evenly spaced too."""
        source, position = self._source, self.position
        alike: dict[tuple[Any, ...], list[Node]] = defaultdict(list)
        for node in nodes:
            alike[node.op, *[source[arg.index] for arg in node.args]].append(node)
        for (op, *sources), members in alike.items():
            left = np.arange(len(members))
            if len(members) >= SHORTEST_VECTOR and op not in _NEVER_IN_STRIPS:
                places = [
                    [position[node.args[i].index] for node in members]
                    for i, name in enumerate(sources)
                    if name < -1
                ]
                if places or (target and sources == [-1]):
                    places += [list(map(target, members))] if target else []
                    runs, left = _even_runs(np.transpose(places))
                    yield from ([members[i] for i in run.tolist()] for run in runs)
            yield from ((members[i],) for i in left)


def _even_runs(places: np.ndarray) -> tuple[list[np.ndarray], np.ndarray]:
    """Runs of evenly spaced rows, and the rest. Runs may interleave, as x, y and z do."""
    runs, is_left = [], np.ones(len(places), bool)
    for period in range(1, _LONGEST_PERIOD + 1):
        left = np.flatnonzero(is_left)
        for offset in range(period if len(left) >= period * SHORTEST_VECTOR else 0):
            rows = left[offset::period]
            strides = np.diff(places[rows], axis=0)
            turns = 1 + np.flatnonzero((strides[1:] != strides[:-1]).any(axis=1))
            for first, last in zip([0, *turns], [*turns, len(strides)], strict=True):
                first += not is_left[rows[first]]
                if last + 1 - first >= SHORTEST_VECTOR and strides[first].any():
                    runs.append(rows[first : last + 1])
                    is_left[runs[-1]] = False
    return runs, np.flatnonzero(is_left)


def passes(plan: Schedule, vectors: Vectors) -> dict[Home, list[Pass]]:
    """The nodes of each block, in an order in which they can be computed."""
    strips: dict[Node, Strip] = {}  # by their first nodes
    places: dict[Node, tuple[Home, int]] = {}

    def first_of(node: Node) -> Node:
        vector = vectors.of[node.index]
        return vector[0] if vector and node.op not in ("result", "take") else node

    def phase_of(strip: Strip, home: Home) -> int:
        """Scalar code takes the even phases, and loops the odd ones."""
        phase, is_loop = 0, len(strip) > 1
        for first, last in zip(strip[0].args, strip[-1].args, strict=True):
            where, before = places.get(first_of(first), (home, 0))
            if where is home:
                operand = strips.get(first, ())
                in_step = len(operand) == len(strip) and operand[-1] is last
                phase = max(phase, before + (before % 2 and not in_step))
        return phase + (phase % 2 != is_loop)

    for home, levels in plan.levels.items():
        latest = 0
        for level in levels:
            for strip in vectors.strips(level):
                if len(strip) > 1:
                    vectors.add(strip)
                vectors.adopt(strip[0])
                # What a loop's body reads is not among its arguments, but is of an earlier level.
                phase = latest + latest % 2 if strip[0].op == "loop" else phase_of(strip, home)
                strips[strip[0]], places[strip[0]] = strip, (home, phase)
                latest = max(latest, phase)

    blocks: dict[Home, dict[tuple[int, int], Pass]] = {home: {} for home in plan.levels}
    for node in sorted(strips, key=attrgetter("index")):
        home, phase = places[node]
        blocks[home].setdefault((phase, len(strips[node])), []).append(strips[node])
    return {home: [block[key] for key in sorted(block)] for home, block in blocks.items()}
