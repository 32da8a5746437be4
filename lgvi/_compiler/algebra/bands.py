"""The factors of a block tridiagonal matrix, whose entries are arrays along it."""

import functools
from typing import NamedTuple

from ..arrays.sweeps import Recurrence, swept
from ..graph import Graph
from ..nodes import Node
from .elimination import Care, Factors, Rows, Vector, factorise

Block = dict[tuple[int, int], Node]  # zeros are left out
Pattern = tuple[tuple[int, int], ...]


class Band(NamedTuple):
    """The solution is c = inverse·b, then yₖ = cₖ − down·yₖ₋₁, then xₖ = yₖ − up·xₖ₊₁."""

    length: int
    inverse: Block
    down: Block
    up: Block

    def solve(self, g: Graph, b: Vector) -> Vector:
        x = [g.total(self.inverse.get((i, j), g.zero) * b[j] for j in b) for i in range(len(b))]
        for gains, backwards in ((self.down, False), (self.up, True)):
            if gains and any(term.value != 0 for term in x):
                recurrence = _substitution(len(x), tuple(gains))
                x = swept(recurrence, [*x, *gains.values()], (self.length,), backwards)
        return dict(enumerate(x))


def band_factors(
    g: Graph, order: int, length: int, blocks: tuple[Block, Block, Block], care: Care
) -> Band | Factors:
    """Of the blocks below, on and above the diagonal. It pivots only within a block."""
    below, diagonal, above = blocks
    if not below and not above:
        return factorise(g, _rows(order, diagonal), care, {})
    recurrence = _factorisation(order, tuple(tuple(block) for block in blocks), care)
    outputs = swept(recurrence, [x for block in blocks for x in block.values()], (length,))
    up, inverse = _parted(outputs, _gains(order, tuple(above)), _square(order))
    inverse = _nonzero(inverse)
    return Band(length, inverse, _product(g, inverse, below), _nonzero(up))


@functools.lru_cache(maxsize=64)
def _factorisation(order: int, patterns: tuple[Pattern, ...], care: Care) -> Recurrence:
    """The carry is the gain upwards, and the inverse of the pivot block follows."""
    gains = _gains(order, patterns[2])

    def turn(g: Graph, carry: list[Node], entries: list[Node]) -> list[Node]:
        below, diagonal, above = _parted(entries, *patterns)
        fill = _product(g, below, dict(zip(gains, carry, strict=True)))
        pivot = diagonal | {at: diagonal.get(at, g.zero) - x for at, x in fill.items()}
        factors = factorise(g, _rows(order, pivot), care, {}, _rows(order, diagonal))
        rows = factors.inverted(g, range(order)).rows
        inverse = {(i, j): rows[i][j] for i, j in _square(order)}
        up = _product(g, inverse, above)
        return [*(up.get(at, g.zero) for at in gains), *inverse.values()]

    return Recurrence(turn, len(gains), sum(map(len, patterns)))


@functools.lru_cache(maxsize=64)
def _substitution(order: int, pattern: Pattern) -> Recurrence:
    def turn(g: Graph, last: list[Node], entries: list[Node]) -> list[Node]:
        x = entries[:order]
        for (i, j), gain in zip(pattern, entries[order:], strict=True):
            x[i] -= gain * last[j]
        return x

    return Recurrence(turn, order, order + len(pattern))


def _square(order: int) -> Pattern:
    return tuple((i, j) for i in range(order) for j in range(order))


def _gains(order: int, above: Pattern) -> Pattern:
    return tuple((i, j) for i, j in _square(order) if any(j == column for _, column in above))


def _parted(entries: list[Node], *patterns: Pattern) -> list[Block]:
    rest = iter(entries)
    return [{at: next(rest) for at in pattern} for pattern in patterns]


def _rows(order: int, block: Block) -> Rows:
    return {i: {j: x for (row, j), x in block.items() if row == i} for i in range(order)}


def _nonzero(block: Block) -> Block:
    return {at: x for at, x in block.items() if x.value != 0}


def _product(g: Graph, a: Block, b: Block) -> Block:
    found: Block = {}
    for (i, k), x in a.items():
        for (row, j), y in b.items():
            if row == k:
                found[i, j] = found.get((i, j), g.zero) + x * y
    return _nonzero(found)
