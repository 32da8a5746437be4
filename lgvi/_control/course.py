"""A whole motion that the optimiser starts from, or has come to, and the sizes of its variables."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .. import _trees
from .._engines.derivatives.links import Point
from .._engines.flow import Journey
from .._engines.journeys import travelled
from .._engines.system import checked_system
from .._errors import InputError
from .._groups import chart_of
from .._mechanics import Model, State, compiled
from .._mechanics.constraints import is_constrained, probes
from .._mechanics.model import scalar_lagrangian
from .._solver.roots import root_finder
from .._solver.saddles import Saddle
from ..typing import Array, Configuration, Covector, Scalar, Velocity
from .forces import PlannedControl
from .problem import Problem

_ASIDE = 0.4  # of the way to the target


class Course(NamedTuple):
    """q and p at the start and after each step, which need not follow from each other."""

    q: Configuration
    p: Covector
    u: np.ndarray
    duration: float

    def force(self, problem: Problem) -> PlannedControl:
        law, start = problem.aims.force, float(problem.start.t)
        return PlannedControl(law=law, u=self.u, start=start, duration=self.duration)


def first_courses(problem: Problem, engine: str, earlier: Course | None) -> list[Course]:
    """The motion under the guess, or an earlier plan's, bent so as to reach a target state.

    That motion may run wild, so the direct way to such a state follows it.
    """
    system, start, count = problem.system, problem.start, problem.all_steps
    duration = float(
        np.clip(earlier.duration if earlier else np.mean(problem.durations), *problem.durations)
    )
    course = Course(None, None, np.clip(problem.guess, *problem.bounds), duration)
    if earlier and _trees.Layout(_rows(earlier[:2], 0)) == _trees.Layout(tuple(start[1:])):
        last = len(jax.tree.leaves(earlier.q)[0]) - 1
        q, p = _rows(earlier[:2], np.linspace(0, last, count + 1).round().astype(int))
    else:
        forces = *system.forces, course.force(problem)
        point = Point(
            start, duration / count, checked_system(system.model, system.rule, forces, saves=False)
        )
        states = travelled(engine, point, Journey(count, 1))
        good = np.isfinite(flat_rows(states)).all(axis=1).sum()
        q, p = _rows(tuple(states[1:]), np.minimum(np.arange(count + 1), good - 1))
    courses = [course._replace(q=q, p=p)]
    if problem.target is not None:
        if np.ptp(flat_rows((q, p)), axis=0).any():
            q, p = _rows(_with_row(courses[0], 0, start)[:2], np.zeros(count + 1, int))
            courses.append(course._replace(q=q, p=p))
        courses = [_bent(problem, problem.target, x) for x in courses]
    return [_with_row(x, 0, start) for x in courses]


def displaced(model: Model, course: Course, x: np.ndarray) -> Course:
    """With a row (η, p) for each state."""
    eta, p = _trees.Layout((model.group.zero(),) * 2).unflatten(x)
    return course._replace(q=jax.tree.map(np.asarray, _displaced(model, course.q, eta)), p=p)


def state_sizes(problem: Problem, course: Course) -> np.ndarray:
    """Of η and of p. A coordinate that has yet to move goes by its mass and the others' motion."""
    moves, masses = map(np.asarray, _moves_and_masses(problem.model, problem.start, course.q))
    alike = np.sqrt((masses * moves**2).max() / masses)
    moves = np.maximum(moves, np.where(alike > 0, np.minimum(alike, 1.0), 1.0))
    momenta = np.maximum(abs(flat_rows(course.p)).max(axis=0), masses * moves / course.duration)
    return np.append(moves, momenta)


def between(model: Model, a: Configuration, b: Configuration) -> Velocity:
    """The velocity that leads from a to b in unit time."""
    return model.group.log(model.group.compose(model.group.inverse(a), b))


def flat_rows(tree: _trees.Tree) -> np.ndarray:
    """A tree whose leaves share a leading axis, as a matrix."""
    return np.hstack([np.reshape(x, (len(x), x.size // len(x))) for x in jax.tree.leaves(tree)])


def _rows(tree: _trees.Tree, selection: int | np.ndarray) -> _trees.Tree:
    return jax.tree.map(lambda x: np.asarray(x)[selection], tree)


def _with_row(course: Course, row: int, state: State) -> Course:
    def put(rows: Array, value: Array) -> np.ndarray:
        rows = np.array(rows)
        rows[row] = value
        return rows

    q, p = jax.tree.map(put, tuple(course[:2]), tuple(state[1:]))
    return course._replace(q=q, p=p)


def _bent(problem: Problem, target: State, course: Course) -> Course:
    """Of two ways round half a turn it takes one, so the program never meets the choice."""
    times = np.linspace(0, 1, problem.all_steps + 1)
    q, p = _towards(problem.model, target, problem.start.t, course.duration, times, *course[:2])
    reached, wanted = (_trees.flatten_now(x) for x in (_rows(q, -1), target.q))
    for i in np.flatnonzero(abs(reached - wanted) > 1e-6 * (1 + abs(reached).max()))[:1]:
        raise InputError(
            f"The target's {_trees.coordinate_names(target.q, 'q')[i]} is {wanted[i]:g}, but no "
            f"motion can change it from {reached[i]:g}, as it is Locked."
        )
    if is_constrained(problem.model):
        q, p = _assembled(problem.model, float(problem.start.t) + course.duration * times, q)
    return _with_row(course._replace(q=q, p=p), -1, target)


def _assembled(model: Model, times: np.ndarray, q: Configuration) -> tuple[Configuration, Covector]:
    """The nearest path on the constraints, with the momenta of moving along it."""

    def nearest(q: Configuration, v: Velocity) -> tuple[Configuration, Covector]:
        states: list[State] = []
        for k, t in enumerate(times):
            try:
                states.append(model.state(_rows(q, k), _rows(v, k), t, project=True))
            except InputError:
                states.append(states[-1])
        return jax.tree.map(lambda *x: np.stack(x), *(tuple(state[1:]) for state in states))

    q, _ = nearest(q, jax.tree.map(lambda x: np.zeros((len(times), *x.shape)), model.group.zero()))
    before, after = (np.clip(np.arange(len(times)) + k, 0, len(times) - 1) for k in (-1, 1))
    return nearest(
        q, _velocities(model, _rows(q, before), _rows(q, after), times[after] - times[before])
    )


@compiled
def _towards(
    model: Model,
    target: State,
    t: Scalar,
    duration: Scalar,
    times: Array,
    q: Configuration,
    p: Covector,
) -> tuple[Configuration, Covector]:
    group, (last_q, last_p) = model.group, jax.tree.map(lambda x: x[-1], (q, p))
    gap = between(model, last_q, target.q)
    # A straight line through a constraint's hollow, as through a sphere, has no nearest path.
    uneven = _ASIDE * is_constrained(model) * probes(group.dim)[0] / np.sqrt(group.dim)
    aside = _trees.Layout(gap).unflatten(jnp.sqrt(_trees.dot(gap, gap)) * uneven)
    lack = _trees.add(target.p, _trees.scale(-1.0, last_p))

    def bent(s: Scalar, q: Configuration, p: Covector) -> tuple[Configuration, Covector]:
        share, rate = s * s * (3 - 2 * s), 6 * s * (1 - s) / duration
        q = group.compose(
            q,
            group.exp(
                _trees.add(_trees.scale(share, gap), _trees.scale(4 * share * (1 - share), aside))
            ),
        )
        momentum = jax.grad(lambda v: scalar_lagrangian(model, t + s * duration, q, v))
        _, added = jax.jvp(momentum, (group.zero(),), (_trees.scale(rate, gap),))
        return q, _trees.add(p, added, _trees.scale(share, lack))

    return jax.vmap(bent)(times, q, p)


@compiled
def _velocities(model: Model, a: Configuration, b: Configuration, spans: Array) -> Velocity:
    return jax.vmap(lambda a, b, span: _trees.scale(1 / span, between(model, a, b)))(a, b, spans)


@compiled
def _displaced(model: Model, q: Configuration, eta: Covector) -> Configuration:
    return jax.vmap(chart_of(model.group).displace)(q, eta)


@compiled
def _moves_and_masses(model: Model, start: State, q: Configuration) -> tuple[jax.Array, jax.Array]:
    group = model.group
    moves = jax.vmap(lambda q: _trees.flatten(between(model, start.q, q)))(q)
    saddle = Saddle(model, root_finder("jax"), (start.t, start.q, group.zero()))
    return jnp.abs(moves).max(axis=0), saddle.masses()
