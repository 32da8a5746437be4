"""A system of equations in the graph, split into a linear part and the rest.

Unknowns that enter their own equations linearly, as those of a constant mass matrix do, are solved
for directly. Newton's method then iterates on the others alone, and its Jacobian, the Schur
complement, changes more slowly than the whole.
"""

from collections.abc import Iterable, Mapping, Sequence
from typing import TypeVar

from ..graph import SHORTEST_VECTOR, Graph, Node, UnsupportedError, require_room
from .derivatives import dense_jacobian, dependents, jacobian
from .elimination import Matrix, Vector, factorise
from .substitution import substituted

Key = TypeVar("Key")
_LARGEST_DENSE = 24  # rows that are worth eliminating last, although they fill in
_LEAST_PER_ENTRY = 10  # operations to factorise, keep and use an entry of a Jacobian
_GAIN_OF_A_LOOP = 3  # over scalar code, for the columns of a dense Jacobian


class Equations:
    """y(x) = 0, where the nodes x only hold the places of values."""

    def __init__(self, g: Graph, y: Sequence[Node], x: Sequence[Node], tolerance: float) -> None:
        self.g, self.x, self.tolerance, self._y = g, x, tolerance, y
        self._prints = _withdrawn_prints(g, x)
        self.jacobian: Matrix = dict(enumerate(jacobian(g, y, x)))
        self.iterated = self._nonlinear()
        self._cost = self._jacobian_cost()
        if self._is_dense():
            self.jacobian = dict(enumerate(dense_jacobian(g, y, x)))
            self._cost /= _GAIN_OF_A_LOOP
        linear = {i: row for i, row in self.jacobian.items() if i not in self.iterated}
        border = {i for i, row in linear.items() if not self.iterated.keys().isdisjoint(row)}
        border |= {j for i in self.iterated for j in self.jacobian[i] if j in linear}
        self.late = dict.fromkeys(border, 1) | dict.fromkeys(self.iterated, 2)
        self.late = self.late if len(self.late) <= _LARGEST_DENSE else {}
        block = {i: {j: d for j, d in row.items() if j in linear} for i, row in linear.items()}
        self._factors = factorise(g, block, self.late, tolerance, refined=False)
        self._linear = self._substituted(linear, dict.fromkeys(linear, g.zero))
        self._solutions: dict[tuple[Node, ...], Vector] = {}

    def _nonlinear(self) -> dict[int, None]:
        """Those whose own coefficient varies, and those that the other rows do more than scale."""
        diagonal = {i: row[i] for i, row in self.jacobian.items() if i in row}
        varying = {*self.x, *dependents([*self._y, *diagonal.values()], self.x)}
        plain = {i for i, entry in diagonal.items() if entry not in varying}
        seen, tangled = set(), set()
        pending = [(self._y[i], False) for i in plain]
        while pending:
            node, is_tangled = item = pending.pop()
            if node in varying and item not in seen:
                seen.add(item)
                if is_tangled:
                    tangled.add(node)
                is_tangled = is_tangled or not _is_linear(node, varying)
                pending += [(arg, is_tangled) for arg in node.args]
        return {i: None for i, x in enumerate(self.x) if i not in plain or x in tangled}

    def _substituted(self, rows: Iterable[int], values: Vector) -> Vector:
        return self.at({i: self._y[i] for i in rows}, values)

    def at(self, expressions: dict[Key, Node], values: Vector) -> dict[Key, Node]:
        places = {self.x[i]: value for i, value in values.items()}
        new = substituted(self.g, expressions.values(), places)
        return {i: new.get(node, node) for i, node in expressions.items()}

    def solution(self, x: Sequence[Node]) -> Vector:
        """The iterated entries of x, and the others that they imply."""
        given = {i: x[i] for i in self.iterated}
        key = tuple(given.values())
        if key not in self._solutions:
            right_side = {i: -r for i, r in self.at(self._linear, given).items()}
            self._solutions[key] = given | self._factors.solve(self.g, right_side)
        return self._solutions[key]

    def _jacobian_cost(self) -> float:
        """The operations of a Jacobian, over those of the iterated equations and their solve."""
        entries = [entry for i in self.iterated for entry in self.jacobian[i].values()]
        residual = dependents([self._y[i] for i in self.iterated], self.x)
        operations = len(dependents(entries, self.x))  # a linearization builds them again
        require_room(len(self.g.nodes) + operations + _LEAST_PER_ENTRY * len(entries))
        return (operations + 3 * len(entries)) / (len(residual) + len(entries) + 1)

    def _is_dense(self) -> bool:
        """Whether leaving out zeros saves little, in the entries and on the way to them."""
        size, entries = len(self.x), sum(map(len, self.jacobian.values()))
        is_full = size == len(self.iterated) and entries > 0.75 * size**2
        return size >= SHORTEST_VECTOR and is_full and self._cost > size / 3

    def refresh_cost(self, _: Sequence[Node]) -> list[Node]:
        return [self.g.constant(max(self._cost, 1.0))]

    def unsolved(self, x: Sequence[Node]) -> list[Node]:
        return self.padded({i: x[i] for i in self.iterated})

    def residual(self, x: Sequence[Node]) -> list[Node]:
        g, solution = self.g, self.solution(x)
        for table in self._prints:
            guard, *message = self.at(dict(enumerate(table.args)), solution).values()
            g.print(g.apply("and", g.guard, guard), message)
        return self.padded(self._substituted(self.iterated, solution))

    def completed(self, x: Sequence[Node]) -> list[Node]:
        solution = dict(self.solution(x))
        for members in self._uncoupled():
            gathered = self.g.gathered([solution[i] for i in members])
            solution.update(zip(members, gathered, strict=True))
        return self.padded(solution)

    def _uncoupled(self) -> list[list[int]]:
        """The linear unknowns by subsystem, such as the x, y and z of a string."""
        roots: dict[int, int] = {}
        for pivot in reversed(self._factors.pivots):
            roots[pivot.column] = next((roots[j] for j in pivot.rest if j in roots), pivot.column)
        systems: dict[int, list[int]] = {}
        for i in sorted(roots):
            systems.setdefault(roots[i], []).append(i)
        return list(systems.values())

    def padded(self, vector: Vector) -> list[Node]:
        return [vector.get(i, self.g.zero) for i in range(len(self.x))]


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
    return node.op in ("add", "sub", "neg")


class Linearization:
    """The Jacobian J at x, or where `refresh` last held."""

    def __init__(self, equations: Equations, x: Sequence[Node], refresh: Node) -> None:
        g, self._equations, matrix = equations.g, equations, {}
        if equations.iterated:
            rows = equations.jacobian
            entries = {(i, j): entry for i, row in rows.items() for j, entry in row.items()}
            entries = equations.at(entries, equations.solution(x))
            matrix = {i: {j: entries[i, j] for j in row} for i, row in rows.items()}
        self._factors = factorise(g, matrix, equations.late, equations.tolerance, refined=True)
        self._sizes = {i: {j: abs(d) for j, d in matrix[i].items()} for i in equations.iterated}
        if refresh is not g.one:
            sizes = (size for row in self._sizes.values() for size in row.values())
            self._replace(g.kept(refresh, [*self._factors.entries(), *sizes]))

    def _replace(self, by: Mapping[Node, Node]) -> None:
        self._factors = self._factors.replaced(by)
        for row in self._sizes.values():
            row.update({j: by.get(size, size) for j, size in row.items()})

    def solve(self, r: Sequence[Node]) -> list[Node]:
        """J⁻¹r in the iterated entries."""
        equations, g = self._equations, self._equations.g
        x = self._factors.solve(g, dict(enumerate(r))) if equations.iterated else {}
        return g.gathered(equations.padded({i: x[i] for i in equations.iterated}))

    def terms(self, x: Sequence[Node], slack: Sequence[Node]) -> list[Node]:
        """|J|·(|x| + slack) in the iterated rows."""
        equations, g = self._equations, self._equations.g
        solution, totals = equations.solution(x), {}
        for i, row in self._sizes.items():
            totals[i] = g.zero
            for j, size in row.items():
                totals[i] += size * (abs(solution[j]) + slack[j])
        return g.gathered(equations.padded(totals))
