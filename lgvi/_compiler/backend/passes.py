"""Orders the nodes of a block, so that array operations of one shape share a loop."""

from collections import defaultdict
from collections.abc import Iterator, Set
from typing import NamedTuple

from ..eigen import OPERATIONS
from ..nodes import Node, Shape
from .schedule import JOINS, NAMES

ALONE = ("loop", "print", "exchange", "inverse", *OPERATIONS)  # these are no part of a piece
_PASSIVE = (*JOINS, *NAMES, "output")  # these take no code


class Piece(NamedTuple):
    """Straight-line code, or one nest of loops over the domain."""

    domain: Shape
    nodes: list[Node]

    @property
    def is_sweep(self) -> bool:
        return self.nodes[0].op == "sweep"


Step = Piece | Node


def domain_of(node: Node) -> Shape:
    return () if node.op in ALONE else node.args[0].shape if node.op == "sum" else node.shape


def is_in_step(node: Node, arg: Node) -> bool:
    """Whether one loop could compute an entry of the argument, and then that of the node."""
    is_scattered = node.op in ("gather", "sweep") or (node.op == "look_up" and arg is node.args[1])
    is_plain = arg.op not in (*_PASSIVE, *ALONE, "sum", "sweep")
    return is_plain and not is_scattered and arg.shape == domain_of(node)


def steps_of(nodes: list[Node], longest: int, repeated: Set[Node] = frozenset()) -> list[Step]:
    """Scalar code takes the even phases, and loops the odd ones. No piece is longer than asked."""
    phases = _earliest(nodes)
    groups: dict[tuple[int, Shape, int], list[Node]] = defaultdict(list)
    for node in nodes:
        if node.op not in _PASSIVE and node not in repeated:
            way = 1 + node.detail[1] if node.op == "sweep" else 0
            groups[phases[node], domain_of(node), way].append(node)
    steps: list[Step] = []
    for key in sorted(groups):
        room = 0
        for node in groups[key]:
            if node.op in ALONE:
                steps.append(node)
                room = 0
                continue
            if room <= 0:
                steps.append(piece := Piece(key[1], []))
                room, missing = longest, set(repeated)
            piece.nodes.extend(_after_its_operands(node, missing))
            room -= operations_of(node)
    return steps


def _after_its_operands(node: Node, missing: set[Node]) -> Iterator[Node]:
    for arg in node.args:
        if arg in missing:
            missing.remove(arg)
            yield from _after_its_operands(arg, missing)
    yield node


def operations_of(node: Node) -> int:
    return len(node.detail[0].nodes) if node.op == "sweep" else 1


def _is_loop(node: Node) -> bool:
    return node.op not in _PASSIVE and bool(domain_of(node))


def _earliest(nodes: list[Node]) -> dict[Node, int]:
    phases: dict[Node, int] = {}
    latest = 0
    for node in nodes:
        # What a loop's body reads is older than it, and an exchange keeps its place among loops.
        phase = latest if node.op in ("loop", "exchange") else 0
        for arg in node.args:
            before = phases.get(arg, 0)
            phase = max(phase, before + (before % 2 and not is_in_step(node, arg)))
        phases[node] = phase = phase + (phase % 2 != _is_loop(node))
        latest = max(latest, phase)
    return phases
