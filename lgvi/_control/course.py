"""A whole motion that the optimiser starts from or has come to, and the sizes of its variables."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .. import _trees
from .._backend import compiled
from .._dynamics.constraints.kkt import mass_diagonal
from .._groups import chart_of
from .._groups.base import difference
from .._mechanics import Model, State
from ..typing import Configuration, Covector
from .forces import PlannedControl
from .problem import Problem


class Course(NamedTuple):
    """q and p at the start and after each step, which need not follow from each other."""

    q: Configuration
    p: Covector
    u: np.ndarray
    duration: float

    def force(self, problem: Problem) -> PlannedControl:
        law, start = problem.aims.force, float(problem.start.t)
        return PlannedControl(law=law, u=self.u, start=start, duration=self.duration)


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


def flat_rows(tree: _trees.Tree) -> np.ndarray:
    """A tree whose leaves share a leading axis, as a matrix."""
    return np.hstack([np.reshape(x, (len(x), x.size // len(x))) for x in jax.tree.leaves(tree)])


@compiled
def _displaced(model: Model, q: Configuration, eta: Covector) -> Configuration:
    return jax.vmap(chart_of(model.group).displace)(q, eta)


@compiled
def _moves_and_masses(model: Model, start: State, q: Configuration) -> tuple[jax.Array, jax.Array]:
    group = model.group
    moves = jax.vmap(lambda q: _trees.flatten(difference(group, start.q, q)))(q)
    return jnp.abs(moves).max(axis=0), mass_diagonal(model, (start.t, start.q, group.zero()))
