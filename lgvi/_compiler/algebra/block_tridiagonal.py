"""LU factorisation of a block tridiagonal matrix, by the block Thomas algorithm.

Each entry of a block is an array node that runs along the diagonal, so the size of the code does
not depend on the number of blocks.
"""

import functools
from typing import NamedTuple

from ..arrays.recurrences import Recurrence, run_sweep
from ..graph import Graph, Node
from .sparse_lu import PivotPolicy, Rows, SparseLU, Vector, factorise

Block = dict[tuple[int, int], Node]  # zeros are left out
Pattern = tuple[tuple[int, int], ...]


class BlockTridiagonalLU(NamedTuple):
    """The factors of a block tridiagonal matrix.

    A solve computes c = inverse·b, then yₖ = cₖ − lower·yₖ₋₁, and then xₖ = yₖ − upper·xₖ₊₁.
    """

    length: int
    inverse: Block
    lower: Block
    upper: Block

    def solve(self, g: Graph, b: Vector) -> Vector:
        x = [g.sum(self.inverse.get((i, j), g.zero) * b[j] for j in b) for i in range(len(b))]
        for block, backwards in ((self.lower, False), (self.upper, True)):
            if block and any(term.value != 0 for term in x):
                recurrence = _substitution(len(x), tuple(block))
                x = run_sweep(recurrence, [*x, *block.values()], (self.length,), backwards)
        return dict(enumerate(x))


def factorise_band(
    g: Graph, order: int, length: int, blocks: tuple[Block, Block, Block], policy: PivotPolicy
) -> BlockTridiagonalLU | SparseLU:
    """Factorise the blocks below, on and above the diagonal, pivoting only within a block."""
    below, diagonal, above = blocks
    if not below and not above:
        return factorise(g, _to_rows(order, diagonal), policy, {})
    recurrence = _factorisation(order, tuple(tuple(block) for block in blocks), policy)
    outputs = run_sweep(recurrence, [x for block in blocks for x in block.values()], (length,))
    upper, inverse = _split_blocks(outputs, _upper_fill(order, tuple(above)), _all_entries(order))
    inverse = _nonzero(inverse)
    return BlockTridiagonalLU(length, inverse, _matmul(g, inverse, below), _nonzero(upper))


@functools.lru_cache(maxsize=64)
def _factorisation(order: int, patterns: tuple[Pattern, ...], policy: PivotPolicy) -> Recurrence:
    """Return the recurrence that carries the upper factor, and outputs the pivot's inverse too."""
    carried = _upper_fill(order, patterns[2])

    def step(g: Graph, carry: list[Node], entries: list[Node]) -> list[Node]:
        below, diagonal, above = _split_blocks(entries, *patterns)
        fill = _matmul(g, below, dict(zip(carried, carry, strict=True)))
        pivot = diagonal | {at: diagonal.get(at, g.zero) - x for at, x in fill.items()}
        factors = factorise(g, _to_rows(order, pivot), policy, {}, _to_rows(order, diagonal))
        rows = factors.invert(g, range(order)).rows
        inverse = {(i, j): rows[i][j] for i, j in _all_entries(order)}
        upper = _matmul(g, inverse, above)
        return [*(upper.get(at, g.zero) for at in carried), *inverse.values()]

    return Recurrence(step, len(carried), sum(map(len, patterns)))


@functools.lru_cache(maxsize=64)
def _substitution(order: int, pattern: Pattern) -> Recurrence:
    """Return the recurrence of forward or back substitution with a factor of this pattern."""

    def step(g: Graph, last: list[Node], entries: list[Node]) -> list[Node]:
        x = entries[:order]
        for (i, j), factor in zip(pattern, entries[order:], strict=True):
            x[i] -= factor * last[j]
        return x

    return Recurrence(step, order, order + len(pattern))


def _all_entries(order: int) -> Pattern:
    return tuple((i, j) for i in range(order) for j in range(order))


def _upper_fill(order: int, above: Pattern) -> Pattern:
    """Return the pattern of the upper factor: every row of the columns that `above` has."""
    return tuple((i, j) for i, j in _all_entries(order) if any(j == column for _, column in above))


def _split_blocks(entries: list[Node], *patterns: Pattern) -> list[Block]:
    rest = iter(entries)
    return [{at: next(rest) for at in pattern} for pattern in patterns]


def _to_rows(order: int, block: Block) -> Rows:
    return {i: {j: x for (row, j), x in block.items() if row == i} for i in range(order)}


def _nonzero(block: Block) -> Block:
    return {at: x for at, x in block.items() if x.value != 0}


def _matmul(g: Graph, a: Block, b: Block) -> Block:
    result: Block = {}
    for (i, k), x in a.items():
        for (row, j), y in b.items():
            if row == k:
                result[i, j] = result.get((i, j), g.zero) + x * y
    return _nonzero(result)
