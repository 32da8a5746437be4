"""A candidate solution, as states and controls, and the scales of its states."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .. import _trees
from .._backend import compiled
from .._dynamics.constraints.scales import mass_diagonal
from .._groups.base import difference
from .._mechanics import Model, State
from ..typing import Configuration, Covector
from .forces import PlannedControl
from .problem import ControlProblem


class Motion(NamedTuple):
    """An initial guess or an iterate of the optimiser. It need not obey the equations of motion.

    Attributes:
        q: The configuration at each shooting node, which is at the start and after each step.
        p: The momentum at each node.
        u: The control over each interval.
        duration: The time from the first node to the last.
    """

    q: Configuration
    p: Covector
    u: np.ndarray
    duration: float

    def force(self, problem: ControlProblem) -> PlannedControl:
        """Return the force that applies these controls in a run."""
        law, start = problem.functions.force, float(problem.start.t)
        return PlannedControl(law=law, u=self.u, start=start, duration=self.duration)


def state_scales(problem: ControlProblem, motion: Motion) -> np.ndarray:
    """Return the typical size of each entry of a state (η, p) along the motion.

    A coordinate that has yet to move is scaled by its mass and by how far the others move.
    """
    travel, masses = map(np.asarray, _travel_and_masses(problem.model, problem.start, motion.q))
    comparable = np.sqrt((masses * travel**2).max() / masses)
    travel = np.maximum(travel, np.where(comparable > 0, np.minimum(comparable, 1.0), 1.0))
    momenta = np.maximum(abs(flatten_rows(motion.p)).max(axis=0), masses * travel / motion.duration)
    return np.append(travel, momenta)


def flatten_rows(tree: _trees.Tree) -> np.ndarray:
    """Convert a tree whose leaves share a leading axis to a matrix with that many rows."""
    return np.hstack([np.reshape(x, (len(x), x.size // len(x))) for x in jax.tree.leaves(tree)])


def take_rows(tree: _trees.Tree, selection: int | np.ndarray) -> _trees.Tree:
    """Index each leaf along its leading axis."""
    return jax.tree.map(lambda x: np.asarray(x)[selection], tree)


@compiled
def _travel_and_masses(model: Model, start: State, q: Configuration) -> tuple[jax.Array, jax.Array]:
    """Return how far each coordinate gets from the start, and the mass matrix's diagonal there."""
    moves = jax.vmap(lambda q: _trees.flatten(difference(model.group, start.q, q)))(q)
    return jnp.abs(moves).max(axis=0), mass_diagonal(model, (start.t, start.q, model.group.zero()))
