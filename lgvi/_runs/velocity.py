"""From a momentum back to its velocity, in pure JAX."""

import jax
import jax.numpy as jnp
import numpy as np

from .. import _trees
from .._dynamics.continuation import velocity_of
from .._errors import InputError
from .._mechanics import Model, State, compiled
from .._newton.finder import root_finder
from .._rules import Midpoint
from .._rules.schemes import scheme_of
from .._solver.step import ElementaryStep
from .._solver.system import checked_state, checked_system
from ..typing import Velocity


def velocity(model: Model, state: State) -> Velocity:
    """The v for which p = ∂L/∂v, of one state or of a rollout's. Derivatives go through it.

    Under a JAX transformation it is NaN where there is none.
    """
    checked_system(model, None, (), saves=False)
    if not (isinstance(state, State) and np.ndim(state.t)):
        state = checked_state(model, state)
    elif len({np.shape(leaf)[:1] for leaf in jax.tree.leaves(state)}) > 1:
        raise InputError(f"state has {np.shape(state.t)[0]} times, so q and p need a row for each.")
    v = _velocity(model, state)
    if not _trees.may_be_finite(v):
        raise InputError(
            f"No velocity of {type(model).__name__} was found for this momentum. Either the state "
            "is not finite, or the mass matrix is singular there."
        )
    return v


velocity_of.register(Model, velocity)


@compiled
def _velocity(model: Model, state: State) -> Velocity:
    step = ElementaryStep(scheme_of(Midpoint(), model), root_finder("jax", differentiable=True))

    def of(state: State) -> Velocity:
        if jnp.ndim(state.t):  # under vmap, two of jaxlib's batched LUs can wait for each other
            return jax.lax.map(of, state)
        v, is_found = step.velocity(checked_state(model, state), np.zeros(model.group.dim))
        return _trees.scale(jnp.where(is_found, 1.0, jnp.nan), v)

    return of(state)
