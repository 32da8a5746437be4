"""A system of equations in the graph, split into a linear part and the rest.

Unknowns that enter their own equations linearly, as those of a constant mass matrix do, are solved
for directly. Newton's method then iterates on the others alone, and its Jacobian, the Schur
complement, changes more slowly than the whole.
"""

import math
from collections.abc import Iterable, Sequence

import numpy as np

from ..arrays import ranges
from ..arrays.blocks import Blocks, extent, mapped, shared_axes
from ..graph import Graph
from ..limits import UnsupportedError, require_room
from ..nodes import Node
from .containers import Tree, nodes_in, with_each
from .derivatives import dependents, jacobian
from .elimination import Care
from .gradients import Gradient, Matrix, applied, columns_of, entries_of, extra_of
from .solvers import BORDERING, ITERATED, Pieces, solver_of, unrolled
from .substitution import substituted

_LARGEST_DENSE = 24  # rows that are worth eliminating last, although they fill in
_GAIN_OF_A_LOOP = 3  # over scalar code


class Equations:
    """y(x) = 0, where the cells of x only hold the places of values.

    The Jacobian is that of `softened`. The last unknowns may be `multipliers`.
    """

    def __init__(
        self, g: Graph, y: Blocks, softened: Blocks, x: Blocks, tolerance: float, multipliers: int
    ) -> None:
        axes, self.first_multiplier = shared_axes([x, y, softened]), x.size - multipliers
        y, softened = y.refined(axes), softened.refined(axes)
        self.g, self.size, self.tolerance = g, x.size, tolerance
        self._x, self._y = ({r: node for (r,), node in z.items()} for z in (x, y))
        self._prints = _withdrawn_prints(g, list(self._x.values()))
        self.jacobian = jacobian(g, softened, x)
        self._is_iterated = self._nonlinear()
        self.iterated = [r for r in self._y if self._is_iterated[r[0]]]
        self._spans = [span for strand in self._x for span in self._spans_of(strand)]
        self._cost = self._jacobian_cost()
        linear = {r: row for r, row in self.jacobian.items() if not self._is_iterated[r[0]]}
        linear = self.at(linear, self.padded({}))  # a term may hold iterated columns too
        self.late = self._late()
        self._solver = solver_of(g, linear, x.size, Care(tolerance, refined=False), self.late)
        self._linear = self.at({r: self._y[r] for r in linear}, self.unsolved(x))
        self._solutions: dict[tuple[Node, ...], Blocks] = {}

    def _nonlinear(self) -> np.ndarray:
        """Those whose own coefficient varies, and those that the other rows do more than scale.

        A last entry stands for no unknown.
        """
        if self.first_multiplier < self.size:  # or the guess, which picks the branch, would be lost
            return np.arange(self.size + 1) < self.size
        diagonals = {r: _diagonal(r, row) for r, row in self.jacobian.items()}
        outputs = [*self._y.values(), *(d for diagonal in diagonals.values() for d in diagonal)]
        varying = {*self._x.values(), *dependents(outputs, self._x.values())}
        plain = {r: None for r, own in diagonals.items() if own and varying.isdisjoint(own)}
        seen, tangled = set(), set()
        pending = [(self._y[r], False) for r in plain]
        while pending:
            node, is_tangled = item = pending.pop()
            if node in varying and item not in seen:
                seen.add(item)
                if is_tangled:
                    tangled.add(node)
                is_tangled = is_tangled or not _is_linear(node, varying)
                pending += [(arg, is_tangled) for arg in node.args]
        iterated = [r for r in self._y if r not in plain]
        iterated += [r for r in self._x if self._x[r] in tangled]
        return ranges.to_mask(iterated, self.size + 1)

    def _spans_of(self, strand: range) -> list[range]:
        """The whole of it, if its unknowns are all iterated or all linear."""
        own = self._is_iterated[ranges.as_slice(strand)]
        return [strand] if own.all() or not own.any() else [r for r in self._y if r[0] in strand]

    def _late(self) -> dict[int, int]:
        """The iterated rows, and before them those that they meet, if all these are few."""
        if self._is_iterated.sum() > _LARGEST_DENSE:
            return {}
        meets = np.zeros(self.size + 1, bool)
        for r, row in self.jacobian.items():
            for columns in (columns_of(key, extent([r])) for key in row):
                if self._is_iterated[r[0]]:
                    meets[columns] = True
                elif self._is_iterated[columns].any():
                    meets[ranges.as_slice(r)] = True
        late = np.flatnonzero((meets | self._is_iterated)[:-1]).tolist()
        if len(late) > _LARGEST_DENSE:
            return {}
        return {i: ITERATED if self._is_iterated[i] else BORDERING for i in late}

    def _jacobian_cost(self) -> float:
        """The work of a Jacobian, over that of the iterated equations and their solve."""
        rows, x = {r: self.jacobian[r] for r in self.iterated}, self._x.values()
        residual = dependents([self._y[r] for r in rows], x)
        operations = dependents([d for row in rows.values() for d in row.values()], x)
        require_room(len(self.g.nodes) + len(operations))  # a linearization builds them again
        is_long = any(len(r) > 1 for r in rows)
        entries = entries_of(rows) / (_GAIN_OF_A_LOOP if is_long else 1)
        width = entries_of(rows) / max(1, self._is_iterated.sum())
        return (_work(operations) + max(3, width / 3) * entries) / (_work(residual) + entries + 1)

    def at(self, expressions: Tree, values: Blocks) -> Tree:
        """The nodes of some containers, at these values of the unknowns."""
        places = {x: value for r, x in self._x.items() if (value := values.over(r)) is not x}
        new = substituted(self.g, nodes_in(expressions), places)
        return with_each(lambda node: new.get(node, node), expressions)

    def solution(self, x: Blocks) -> Blocks:
        """The iterated entries of x, and the others that they imply."""
        given = {r: x.over(r) for r in self._spans if self._is_iterated[r[0]]}
        key = tuple(given.values())
        if key not in self._solutions:
            rest = self.at(self._linear, self.padded(given))
            b = Blocks.vector({r: -rest.get(r, self.g.zero) for r in self._y})
            self._solutions[key] = Blocks.vector(given | self._solver.solve(self.g, b))
        return self._solutions[key]

    def refresh_cost(self, _: Blocks) -> Blocks:
        return Blocks.of([self.g.constant(max(self._cost, 1.0))])

    def unsolved(self, x: Blocks) -> Blocks:
        return self.padded({r: x.over(r) for r in self._spans if self._is_iterated[r[0]]})

    def residual(self, x: Blocks) -> Blocks:
        g, solution = self.g, self.solution(x)
        for table in self._prints:
            guard, *message = self.at(list(table.args), solution)
            g.print(g.apply("and", g.guard, guard), message)
        return self.by_spans(self.at({r: self._y[r] for r in self.iterated}, solution))

    def completed(self, x: Blocks) -> Blocks:
        solution = self.solution(x)
        return Blocks.vector({r: solution.over(r) for r in self._x})

    def padded(self, spans: Pieces) -> Blocks:
        return Blocks.vector({r: spans.get(r, self.g.zero) for r in self._spans})

    def by_spans(self, iterated: Pieces) -> Blocks:
        """In as few cells as can be, since Newton's method has work to do on each."""
        linear = (r for r in self._spans if not self._is_iterated[r[0]])
        return self.unsolved(Blocks.vector(iterated | dict.fromkeys(linear, self.g.zero)))


def _diagonal(rows: range, gradient: Gradient) -> list[Node]:
    """The terms that lie on it, or none if they leave a gap."""
    if len(rows) == 1 and all(isinstance(key, int) for key in gradient):
        return [gradient[rows[0]]] if rows[0] in gradient else []
    found, is_covered = [], np.zeros(len(rows), bool)
    for key, d in gradient.items():
        hits = columns_of(key, extent([rows])).reshape(-1, len(rows)) == ranges.indices(rows)
        found += [d] * bool(hits.any())
        is_covered |= hits.any(axis=0)
    return found if is_covered.all() else []


def _work(nodes: Iterable[Node]) -> float:
    sizes = (max(x.size for x in (node, *node.args)) for node in nodes if node.op != "view")
    return sum(math.ceil(size / _GAIN_OF_A_LOOP) for size in sizes)


def _withdrawn_prints(g: Graph, x: Sequence[Node]) -> list[Node]:
    """The tables of the prints that must wait until x has values."""
    waiting = set(dependents(g.effects, x)).intersection(g.effects)
    if any(effect.op != "print" for effect in waiting):
        raise UnsupportedError("the JAX primitive 'debug_print' in a 'while' on a step's unknowns")
    tables = [effect.args[0] for effect in g.effects if effect in waiting]
    g.effects = [effect for effect in g.effects if effect not in waiting]
    return tables


def _is_linear(node: Node, varying: set[Node]) -> bool:
    match node.op:
        case "mul":
            return not varying.issuperset(node.args)
        case "div":
            return node.args[1] not in varying
        case "select":
            return node.args[0] not in varying
    return node.op in ("add", "sub", "neg", "view", "gather", "join", "sum", "sweep", "output")


def _merged(rows: Matrix, size: int) -> Matrix:
    """With one term for each entry, if the rows are few and their terms may overlap."""
    may_overlap = any(len(row) > 1 and any(map(extra_of, row)) for row in rows.values())
    may_overlap |= any(len(r) > 1 and len(row) > 1 for r, row in rows.items())
    if not may_overlap or size > _LARGEST_DENSE:
        return rows
    scalars = unrolled(rows, np.arange(size + 1) < size)
    return {range(i, i + 1): dict(row) for i, row in scalars.items()}  # type: ignore[arg-type]


class Linearization:
    """The Jacobian J at x, or where `refresh` last held."""

    def __init__(self, equations: Equations, x: Blocks, refresh: Node) -> None:
        g, self._equations = equations.g, equations
        rows = equations.at(equations.jacobian, equations.solution(x)) if equations.iterated else {}
        care = Care(equations.tolerance, True, equations.first_multiplier)
        solver = solver_of(g, rows, equations.size, care, equations.late)
        sizes = _merged({r: rows[r] for r in equations.iterated}, equations.size)
        sizes = with_each(abs, sizes)
        kept = {} if refresh is g.one else g.kept(refresh, nodes_in([solver, sizes]))
        self._solver = with_each(lambda node: kept.get(node, node), solver)
        self._sizes = with_each(lambda node: kept.get(node, node), sizes)

    def solve(self, r: Blocks) -> Blocks:
        """J⁻¹r in the iterated entries."""
        equations = self._equations
        if not equations.iterated:
            return equations.padded({})
        return equations.unsolved(Blocks.vector(self._solver.solve(equations.g, r)))

    def terms(self, x: Blocks, slack: Blocks) -> Blocks:
        """|J|·(|x| + slack) in the iterated rows."""
        equations, g = self._equations, self._equations.g
        sizes = mapped(lambda x, slack: abs(x) + slack, equations.solution(x), slack)
        rows = self._sizes.items()
        return equations.by_spans({r: applied(g, row, extent([r]), sizes) for r, row in rows})
