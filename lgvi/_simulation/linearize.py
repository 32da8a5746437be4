"""The state-transition matrix."""

from collections.abc import Callable, Iterable
from typing import Any

import jax
import jax.numpy as jnp

from .. import _trees
from .._groups import LieGroup
from .._mechanics import Force, Model, State
from .._rules import DiscreteLagrangian
from .advance import advance
from .system import checked_state, checked_system


def linearize(
    model: Model,
    state: State,
    *,
    step: Any,
    steps: int = 1,
    rule: DiscreteLagrangian | None = None,
    forces: Iterable[Force] = (),
) -> jax.Array:
    """The derivative of `advance` in group coordinates: a square matrix of side 2·dim.

    It maps (η, δp) at the start to (η, δp) at the end, where a nearby state is (q·exp(η), p + δp).
    Each half is flattened as by `jax.flatten_util.ravel_pytree`, which sorts factors by name.
    """
    system = checked_system(model, rule, forces)
    state = checked_state(model, state)

    def flow(state: State) -> State:
        return advance(model, state, step=step, steps=steps, rule=system.rule, forces=system.forces)

    matrix, _ = transition(model.group, flow, state)
    if _trees.is_concrete(matrix) and not jnp.isfinite(matrix).all():
        flow(state)  # raises, with the cause, if a step is what failed
    return matrix


def transition(group: LieGroup, flow: Callable[[State], State], state: State) -> tuple[Any, State]:
    """The derivative of any map of states, and its value."""
    layout = _trees.Layout((state.p, state.p))

    def nearby(change: jax.Array) -> tuple[Any, Any]:
        eta, dp = layout.unflatten(change)
        end = flow(State(state.t, group._displace(state.q, eta), _trees.add(state.p, dp)))
        return (end.q, end.p), end

    def column(direction: jax.Array) -> tuple[jax.Array, State]:
        _, (dq, dp), end = jax.jvp(nearby, (jnp.zeros(layout.size),), (direction,), has_aux=True)
        return _trees.flatten((group._trivialise(end.q, dq), dp)), end

    return jax.vmap(column, out_axes=(1, None))(jnp.eye(layout.size))
