"""Solves with a matrix of any pattern, at a cost that suits it.

J = | A  B |    A is the chains, each a band. The rest is the border, whose Schur complement
    | C  D |    D − C·A⁻¹B is eliminated entry by entry, or goes to LAPACK if it is large and full.
"""

import math
from collections import defaultdict
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from ..arrays import ranges
from ..arrays.blocks import Blocks, extent
from ..arrays.views import assembled, gathered, joined, spread, summed, viewed
from ..graph import Graph
from ..limits import require_entries, require_room
from ..nodes import Node
from ..places import View
from .bands import Band, Block, band_factors
from .chains import Members, chains_in
from .elimination import Care, Factors, Inverse, Rows, Vector, factorise
from .gradients import (
    Gradient,
    Matrix,
    applied,
    collected,
    columns_of,
    dense,
    entries_of,
    rearranged,
)

Pieces = dict[range, Node]  # of a vector
BORDERING, ITERATED = 1, 2  # the ranks of late rows
_SMALLEST_DENSE = 24  # unknowns
_LARGEST_INVERTED = 9  # iterated unknowns
_FULL = 1 / 4  # of the entries


class Chain(NamedTuple):
    members: Members
    factors: Band | Factors
    responses: dict[int, Vector]  # A⁻¹B, by the unknown of the border

    def solve(self, g: Graph, b: Vector) -> Vector:
        return self.factors.solve(g, {m: b.get(m, g.zero) for m in range(len(self.members))})


class Sparse(NamedTuple):
    rows: list[range]
    factors: Factors | Inverse

    def solve(self, g: Graph, b: Pieces) -> Pieces:
        entries = {i: viewed(b[r], View((), (k,))) for r in self.rows for k, i in enumerate(r)}
        return {range(i, i + 1): x for i, x in self.factors.solve(g, entries).items()}


class Dense(NamedTuple):
    """A product with the inverse is a vector loop, where substitution would be a call."""

    rows: list[range]
    inverse: Node  # transposed
    soundness: Node  # 1, or NaN if the matrix is all but singular

    def solve(self, g: Graph, b: Pieces) -> Pieces:
        size = sum(map(len, self.rows))
        column = joined((size,), [(View.box(r), b[row]) for row, r in _stacked(self.rows).items()])
        terms = self.inverse * spread(column, (size, size), [0])
        x = summed(terms, (size, size), 0) * self.soundness
        order = np.sort(np.concatenate([ranges.indices(r) for r in self.rows]))
        return {r: gathered(x, np.searchsorted(order, r).reshape(extent([r]))) for r in self.rows}


class Solver(NamedTuple):
    size: int
    chains: list[Chain]
    couplings: Matrix  # C
    border: Sparse | Dense

    def solve(self, g: Graph, b: Blocks) -> Pieces:
        """For the unknowns that have rows."""
        x: Pieces = {}
        for chain in self.chains:
            y = chain.solve(g, dict(enumerate(map(b.over, chain.members))))
            x |= {r: y[m] for m, r in enumerate(chain.members)}
        inner = padded(g, x, self.size)
        rest = {r: b.over(r) - applied(g, C, extent([r]), inner) for r, C in self.couplings.items()}
        border = self.border.solve(g, rest)
        outer = padded(g, border, self.size) if self.chains else inner
        for chain in self.chains:
            for j, response in chain.responses.items():
                for m, r in enumerate(chain.members):
                    x[r] -= response[m] * outer.entry(j)
        return x | border


def padded(g: Graph, pieces: Pieces, size: int) -> Blocks:
    """With zeros between them."""
    return Blocks.vector(pieces | dict.fromkeys(ranges.rest(pieces, size), g.zero))


def solver_of(g: Graph, matrix: Matrix, size: int, care: Care, late: Mapping[int, int]) -> Solver:
    """It leaves out the unknowns that have no row. Those of the border that are `late` go last."""
    found = [
        sorted(x, key=lambda r: r[0] >= care.first_multiplier) for x in chains_in(matrix, size)
    ]
    is_inner = ranges.to_mask((r for members in found for r in members), size + 1)
    rows = _outside(matrix, is_inner)
    is_border = ranges.to_mask(rows, size + 1)
    chains = [_chain(g, matrix, members, is_border, care) for members in found]

    couplings = {r: _reaching(gradient, is_inner) for r, gradient in rows.items()}
    original = {r: _reaching(gradient, is_border) for r, gradient in rows.items()}
    schur = {r: list(gradient.items()) for r, gradient in original.items()}
    coupled = {r: C for r, C in couplings.items() if C}
    for chain in chains:
        for j, response in chain.responses.items():
            column = padded(g, {r: response[m] for m, r in enumerate(chain.members)}, size)
            for r, C in coupled.items():
                schur[r].append((j, -applied(g, C, extent([r]), column)))
    complement = {r: collected(terms) for r, terms in schur.items()}
    return Solver(size, chains, couplings, _border(g, complement, original, is_border, care, late))


def _outside(matrix: Matrix, is_inner: np.ndarray) -> Matrix:
    """The rows that are in no chain."""
    found = {}
    for r, gradient in matrix.items():
        inner = np.flatnonzero(is_inner[ranges.as_slice(r)])
        if not inner.size:
            found[r] = gradient
            continue
        for rest in ranges.tidy([range(inner[0]), range(inner[-1] + 1, len(r))]):
            found[ranges.part(r, rest)] = rearranged(gradient, View.box(rest))
    return found


def _reaching(gradient: Gradient, is_wanted: np.ndarray) -> Gradient:
    return {
        k: d for k, d in gradient.items() if is_wanted[k if isinstance(k, int) else k.array].any()
    }


def _chain(g: Graph, matrix: Matrix, members: Members, is_border: np.ndarray, care: Care) -> Chain:
    links = np.arange(length := len(members[0]))
    member, link = np.full((2, len(is_border)), -1)
    for m, r in enumerate(members):
        member[ranges.as_slice(r)], link[ranges.as_slice(r)] = m, links
    blocks: tuple[Block, Block, Block] = {}, {}, {}
    outward: dict[int, Vector] = defaultdict(dict)
    for m, r in enumerate(members):
        piece = next(piece for piece in matrix if r[0] in piece)
        window = range(piece.index(r[0]), piece.index(r[-1]) + 1, r.step // piece.step)
        for key, d in rearranged(matrix[piece], View.box(window)).items():
            columns = columns_of(key, (length,))
            for j in np.unique(columns[is_border[columns]]).tolist():
                entry = g.select(g.numbers(columns == j), d, g.zero)
                outward[j][m] = outward[j].get(m, g.zero) + entry
            if (is_inside := member[columns] >= 0).any():
                k = is_inside.argmax()
                shift, at = int(link[columns[k]] - k), (m, int(member[columns[k]]))
                is_read = (links + shift >= 0) & (links + shift < length)
                mask = is_inside if d.shape else is_inside | ~is_read
                entry = g.select(g.numbers(mask), d, g.zero)
                blocks[1 + shift][at] = blocks[1 + shift].get(at, g.zero) + entry
    care = care._replace(first_multiplier=sum(r[0] < care.first_multiplier for r in members))
    chain = Chain(members, band_factors(g, len(members), length, blocks, care), {})
    return chain._replace(responses={j: chain.solve(g, B) for j, B in sorted(outward.items())})


def _border(
    g: Graph,
    matrix: Matrix,
    original: Matrix,
    is_border: np.ndarray,
    care: Care,
    late: Mapping[int, int],
) -> Sparse | Dense:
    size = int(is_border.sum())
    if size >= _SMALLEST_DENSE and entries_of(matrix) > _FULL * size**2:
        return _dense(g, matrix, np.where(is_border, is_border.cumsum() - 1, -1), care)
    require_room(len(g.nodes) + 2 * entries_of(matrix))
    scalars = unrolled(matrix, is_border)
    before = scalars if original == matrix else unrolled(original, is_border)
    factors = factorise(g, scalars, care, late, before)
    iterated = list(late.values()).count(ITERATED)
    is_small = size <= _SMALLEST_DENSE and 0 < iterated <= _LARGEST_INVERTED
    return Sparse(list(matrix), factors.inverted(g, sorted(scalars)) if is_small else factors)


def unrolled(matrix: Matrix, is_wanted: np.ndarray) -> Rows:
    rows: Rows = {i: {} for r in matrix for i in r}
    for r, gradient in matrix.items():
        for key, d in gradient.items():
            columns = columns_of(key, extent([r]))
            for at in map(tuple, np.argwhere(is_wanted[columns]).tolist()):
                row, j = rows[r[at[-1] if len(r) > 1 else 0]], int(columns[at])
                entry = viewed(d, View((), at))
                if entry.value != 0:
                    row[j] = row[j] + entry if j in row else entry
    return dict(sorted(rows.items()))


def _stacked(rows: list[range]) -> dict[range, range]:
    """Where each piece of rows goes in a dense matrix."""
    return dict(zip(rows, ranges.consecutive(map(len, rows)), strict=True))


def _dense(g: Graph, matrix: Matrix, numbers: np.ndarray, care: Care) -> Dense:
    size, stacked = int(numbers.max()) + 1, _stacked(list(matrix))
    require_entries(size * size)
    parts = [
        (View.box(range(size), place), dense(g, matrix[r], extent([r]), numbers))
        for r, place in stacked.items()
    ]
    transposed = assembled(g, (size, size), parts)
    inverse = g.shaped("inverse", [transposed], (size, size))
    # Aᵢᵢ·(A⁻¹)ᵢᵢ is how far the pivot would cancel if that row came last.
    rows, columns = np.arange(size), numbers[np.concatenate([ranges.indices(r) for r in matrix])]
    growths = gathered(transposed, columns * size + rows) * gathered(inverse, rows * size + columns)
    is_sound = g.apply("lt", summed(abs(growths), (size,), 0), g.constant(1 / care.tolerance))
    return Dense(list(matrix), inverse, g.select(is_sound, g.one, g.constant(math.nan)))
