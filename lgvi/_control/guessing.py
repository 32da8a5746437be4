"""From a guess of the controls to whole motions that join the start to the target."""

import jax
import jax.numpy as jnp
import numpy as np

from .. import _trees
from .._backend import compiled
from .._derivatives.dispatch import flow_for
from .._dynamics.constraints import constraints_of
from .._dynamics.constraints.function import probes
from .._dynamics.lagrangian import scalar_lagrangian
from .._errors import InputError
from .._groups.base import difference
from .._mechanics import Model, State
from .._solver.system import checked_system
from .._stepping.flow import FlowInputs, Horizon
from .._trees import Tree
from ..typing import Array, Configuration, Covector, Scalar
from .course import Course, flat_rows
from .problem import Problem

_ASIDE = 0.4  # of the way to the target


def first_courses(problem: Problem, engine: str, earlier: Course | None) -> list[Course]:
    """The motion under the guess, or an earlier plan's, bent so as to reach a target state.

    That motion may run wild, so the direct way to such a state follows it.
    """
    start, count = problem.start, problem.all_steps
    duration = (
        np.clip(earlier.duration, *problem.durations) if earlier else np.mean(problem.durations)
    )
    course = Course(None, None, np.clip(problem.guess, *problem.bounds), float(duration))
    if earlier and _trees.Layout(_rows(earlier[:2], 0)) == _trees.Layout(tuple(start[1:])):
        rows = np.linspace(0, len(flat_rows(earlier.q)) - 1, count + 1).round().astype(int)
        q, p = _rows(earlier[:2], rows)
    else:
        q, p = _followed(problem, course, engine)
    courses = [course := _with_row(course._replace(q=q, p=p), 0, start)]
    if (target := problem.target) is None:
        return courses
    if np.ptp(flat_rows(course[:2]), axis=0).any():
        q, p = _rows(course[:2], np.zeros(count + 1, int))
        courses.append(course._replace(q=q, p=p))
    return [_with_row(_with_row(_bent(problem, target, x), 0, start), -1, target) for x in courses]


def _followed(problem: Problem, course: Course, engine: str) -> tuple[Configuration, Covector]:
    """The motion under its controls, which stays where it is if a step fails."""
    model, forces, *_ = system = problem.system
    system = checked_system(model, system.rule, (*forces, course.force(problem)), saves=False)
    inputs = FlowInputs(problem.start, course.duration / problem.all_steps, system)
    states = flow_for(engine, inputs, Horizon(problem.all_steps, 1))(inputs)
    is_good = np.isfinite(flat_rows(states)).all(axis=1)
    return _rows(tuple(states[1:]), is_good.cumsum() - 1)


def _bent(problem: Problem, target: State, course: Course) -> Course:
    """Of two ways round half a turn it takes one, so the program never meets the choice."""
    model, s = problem.model, np.linspace(0, 1, problem.all_steps + 1)
    times, shares = float(problem.start.t) + course.duration * s, s * s * (3 - 2 * s)
    q = _towards(model, target.q, shares, course.q)
    reached, wanted = (_trees.flatten_concrete(x) for x in (_rows(q, -1), target.q))
    for i in np.flatnonzero(abs(reached - wanted) > 1e-9 * (1 + abs(reached).max()))[:1]:
        raise InputError(
            f"The target's {_trees.coordinate_names(target.q, 'q')[i]} is {wanted[i]:g}, but no "
            f"motion can change it from {reached[i]:g}, as it is Locked."
        )
    q = _assembled(model, times, q) if constraints_of(model) else q
    new, old = (flat_rows(_momenta(model, times, path)) for path in (q, course.q))
    p = flat_rows(course.p) + (new - old)
    p += np.outer(shares, _trees.flatten_concrete(target.p) - p[-1])
    return course._replace(q=q, p=_trees.Layout(target.p).unflatten(p))


def _assembled(model: Model, times: np.ndarray, q: Configuration) -> Configuration:
    """The nearest path on the constraints."""
    path = [_rows(q, 0)]
    for k, t in enumerate(times[1:], 1):
        try:
            path.append(model.state(_rows(q, k), model.group.zero(), t, project=True).q)
        except InputError:
            path.append(path[-1])
    return jax.tree.map(lambda *x: np.stack(x), *path)


def _rows(tree: Tree, selection: int | np.ndarray) -> Tree:
    return jax.tree.map(lambda x: np.asarray(x)[selection], tree)


def _with_row(course: Course, row: int, state: State) -> Course:
    def put(rows: Array, value: Array) -> np.ndarray:
        rows = np.array(rows)
        rows[row] = value
        return rows

    q, p = jax.tree.map(put, tuple(course[:2]), tuple(state[1:]))
    return course._replace(q=q, p=p)


@compiled
def _towards(model: Model, end: Configuration, shares: Array, path: Configuration) -> Configuration:
    """Each point takes its share of what the last one lacks."""
    group, gap = model.group, difference(model.group, jax.tree.map(lambda x: x[-1], path), end)
    # A straight line through a constraint's hollow, as through a sphere, has no nearest path.
    uneven = _ASIDE * bool(constraints_of(model)) * probes(group.dim)[0] / np.sqrt(group.dim)
    aside = _trees.Layout(gap).unflatten(jnp.sqrt(_trees.dot(gap, gap)) * uneven)

    def bent(share: Scalar, q: Configuration) -> Configuration:
        move = _trees.add(_trees.scale(share, gap), _trees.scale(4 * share * (1 - share), aside))
        return group.compose(q, group.exp(move))

    return jax.vmap(bent)(shares, path)


@compiled
def _momenta(model: Model, times: Array, path: Configuration) -> Covector:
    """Of moving along it, by differences."""

    def momentum(now: Tree, before: Tree, after: Tree) -> Covector:
        v = _trees.scale(1 / (after[0] - before[0]), difference(model.group, before[1], after[1]))
        return jax.grad(scalar_lagrangian, 3)(model, *now, v)

    before = jax.tree.map(lambda x: jnp.concatenate([x[:1], x[:-1]]), (times, path))
    after = jax.tree.map(lambda x: jnp.concatenate([x[1:], x[-1:]]), (times, path))
    return jax.vmap(momentum)((times, path), before, after)
