"""A march as a chain of substeps: one link, and its derivatives, as functions of flat vectors.

A link's derivative needs the root of its equations but not Newton's method, so roots are recorded.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr

from .. import _trees
from .._mechanics import Held, State
from .._newton.finder import root_finder
from .._solver.integrator import Integrator, SolverState, cold_solver
from .._solver.system import DiscreteSystem
from .._stepping.flow import Point
from .._trees import Layout, Tree, flatten
from ..typing import Array, Covector, Scalar

Varied = tuple[bool, ...]  # for each leaf of a point, whether it has a derivative
Traces = tuple[ClosedJaxpr, ClosedJaxpr]  # for the start, and for each link after it


class Link(NamedTuple):
    """What a substep hands to the next, but for guesses, which have no derivative."""

    state: State
    slope: Covector
    held: list[Covector]


class Record(NamedTuple):
    """Of a substep."""

    before: Link
    root: Array
    number: Scalar


class Carry(NamedTuple):
    solver: SolverState
    held: list[Covector]
    root: Array
    done: Scalar  # substeps

    @property
    def link(self) -> Link:
        return Link(self.solver.end.state, self.solver.end.slope.q, self.held)


class Links:
    """For the points of one layout. In the traces a point is x, and the leaves that vary are y.

    `algebra` names the engine whose linear algebra they use.
    """

    def __init__(self, points: Layout, algebra: str) -> None:
        self._algebra = algebra
        self.points, self.example = points, points.unflatten(np.ones(points.size))
        state, _, system = self.example
        integrator = self._integrator(system, False)
        self.substeps, self.unknowns = len(integrator.shares), integrator.unknown_count(state)
        root = np.zeros(self.unknowns)
        held = [state.p for force in system.forces if isinstance(force, Held)]
        self._cold = cold = Carry(cold_solver(system.model, system.rule, state), held, root, 0.0)
        self.states, self.links, self.carries = Layout(state), Layout(cold.link), Layout(cold)
        self.records = Layout(Record(cold.link, root, 0.0))
        places = self.carries.unflatten(np.arange(self.carries.size))
        self.link_in_carry = _trees.flatten_concrete(places.link).astype(int)

    def values(self, _: Varied) -> Traces:
        """x → carry; and (x, carry, the substep to stop at) → (carry, (link, root, solved))."""

        def start(x: jax.Array) -> jax.Array:
            return flatten(self._first(self.points.unflatten(x), False))

        def links(x: jax.Array, flat: jax.Array, stop: jax.Array) -> tuple[jax.Array, jax.Array]:
            carry = jax.lax.while_loop(
                lambda now: now.solver.end.solved & (now.done < stop[0]),
                lambda now: self._next(self.points.unflatten(x), now, False),
                self.carries.unflatten(flat),
            )
            return flatten(carry), flatten((carry.link, carry.root, carry.solver.end.solved))

        size = self.points.size
        return _traced(start, size), _traced(links, size, self.carries.size, 1)

    def tangents(self, varied: Varied) -> Traces:
        """(x, δy) → δlink; and ((x, δy), δlink, record) → (δlink, δstate)."""
        constants = Layout((self.example, chosen(self.example, varied)))

        def start(both: jax.Array) -> jax.Array:
            point, dy = constants.unflatten(both)
            first, _ = self._replayed(point, varied)
            return flatten(jax.jvp(first, (chosen(point, varied),), (dy,))[1])

        def links(both: jax.Array, flat: jax.Array, row: jax.Array) -> tuple[jax.Array, jax.Array]:
            (point, dy), record = constants.unflatten(both), self.records.unflatten(row)
            _, following = self._replayed(point, varied, record)
            at, along = (chosen(point, varied), record.before), (dy, self.links.unflatten(flat))
            _, change = jax.jvp(following, at, along)
            return flatten(change), flatten(change.state)

        size = constants.size
        return _traced(start, size), _traced(links, size, self.links.size, self.records.size)

    def cotangents(self, varied: Varied) -> Traces:
        """(x, sums) → that of y; and (x, sums, (record, that of the state after it)) → sums.

        The sums are the cotangent of a link, and what the later links have given to that of y.
        """
        sums = Layout((self._cold.link, chosen(self.example, varied)))
        rows = Layout((Record(self._cold.link, self._cold.root, 0.0), self.example.state))

        def start(x: jax.Array, flat: jax.Array) -> jax.Array:
            point, (after, total) = self.points.unflatten(x), sums.unflatten(flat)
            first, _ = self._replayed(point, varied)
            return flatten(_trees.add(total, *jax.vjp(first, chosen(point, varied))[1](after)))

        def links(x: jax.Array, flat: jax.Array, row: jax.Array) -> tuple[jax.Array, jax.Array]:
            point, (after, total) = self.points.unflatten(x), sums.unflatten(flat)
            record, weight = rows.unflatten(row)
            _, following = self._replayed(point, varied, record)
            _, pull = jax.vjp(following, chosen(point, varied), record.before)
            share, before = pull(after._replace(state=_trees.add(after.state, weight)))
            return flatten((before, _trees.add(total, share))), jnp.zeros(1)

        sizes = self.points.size, sums.size
        return _traced(start, *sizes), _traced(links, *sizes, rows.size)

    def _first(self, point: Point, differentiable: bool) -> Carry:
        cold, integrator = self._cold, self._integrator(point.system, differentiable)
        solver = cold.solver._replace(end=cold.solver.end._replace(state=point.state))
        return cold._replace(solver=integrator.prime(solver))

    def _next(self, point: Point, now: Carry, is_replay: bool) -> Carry:
        """After one more substep, whose root a replay already has. The times are `march`'s."""
        integrator, h = self._integrator(point.system, is_replay), point.step
        solver, held = integrator.sampled(now.solver)
        if self.substeps == 1:
            t_end = point.state.t + (now.done + 1) * h
        else:
            steps = jnp.floor((now.done + 0.5) / self.substeps)
            part = (now.done - steps * self.substeps).astype(int)
            held = _trees.where(part == 0, held, now.held)
            t_end = point.state.t + (steps + 1) * h - jnp.asarray(integrator.remaining)[part] * h
            h = jnp.asarray(integrator.shares)[part] * h
        known = now.root if is_replay and self._algebra == "native" else None
        solver, root = integrator.substep(solver, held, h, t_end, known)
        return Carry(solver, held, root, now.done + 1)

    def _integrator(self, system: DiscreteSystem, differentiable: bool) -> Integrator:
        return system.integrator(root_finder(self._algebra, differentiable=differentiable))

    def _replayed(
        self, point: Point, varied: Varied, record: Record | None = None
    ) -> tuple[Callable[..., Link], Callable[..., Link]]:
        """The first link as a function of y; and the recorded one, of y and the link before."""

        def first(y: list[jax.Array]) -> Link:
            return _trees.as_doubles(self._first(replaced(point, varied, y), True).link)

        def following(y: list[jax.Array], before: Link) -> Link:
            assert record is not None
            cold, root = self._cold.solver, record.root
            slope = cold.end.slope._replace(q=before.slope)
            end = cold.end._replace(state=before.state, slope=slope, rates=root[: len(cold.trend)])
            now = Carry(cold._replace(end=end), before.held, root, record.number)
            return _trees.as_doubles(self._next(replaced(point, varied, y), now, True).link)

        return first, following


def chosen(tree: Tree, varied: Varied) -> list[jax.Array]:
    return [leaf for leaf, is_it in zip(jax.tree.leaves(tree), varied, strict=True) if is_it]


def replaced(tree: Tree, varied: Varied, y: list[jax.Array]) -> Tree:
    """The inverse of `chosen`."""
    (leaves, structure), new = jax.tree.flatten(tree), iter(y)
    pairs = zip(leaves, varied, strict=True)
    return jax.tree.unflatten(structure, [next(new) if is_it else x for x, is_it in pairs])


def _traced(function: Callable[..., Tree], *sizes: int) -> ClosedJaxpr:
    return jax.make_jaxpr(function)(*map(np.zeros, sizes))
