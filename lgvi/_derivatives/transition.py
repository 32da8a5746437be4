"""The state-transition matrix of a flow, in the coordinates (η, δp) of (q·exp(η), p + δp)."""

from collections.abc import Callable

import jax
import jax.numpy as jnp

from .. import _trees
from .._backend import compiled
from .._groups import chart_of
from .._mechanics import Model, State
from .._memory import require_memory
from ..typing import Configuration, Covector

Change = tuple[Configuration, Covector]  # many, along a leading axis

_BYTES_PER_ENTRY = 64  # of the directions and their images, with the copies that are made


def linearize_flow(model: Model, flow: Callable[[State], State], state: State) -> jax.Array:
    """Return the derivative of the flow at a state, a square matrix of side 2·dim."""
    side = 2 * model.group.dim
    require_memory(
        _BYTES_PER_ENTRY * side * _trees.Layout(state).size,
        f"A state-transition matrix of side {side:,}",
        "Use a smaller model, or jax.jvp of advance for the directions that you need.",
    )

    def push_forward(change: Change) -> tuple[State, State]:
        return jax.jvp(lambda *x: flow(State(state.t, *x)), tuple(state[1:]), change)

    end, changes = jax.vmap(push_forward, out_axes=(None, 0))(_directions(model, state.q))
    return _in_coordinates(model, end.q, tuple(changes[1:]))


@compiled
def _directions(model: Model, q: Configuration) -> Change:
    """Return the tangent vectors for a unit change of each entry of η and of p."""
    zero, chart = model.group.zero(), chart_of(model.group)
    eta, dp = _trees.Layout((zero, zero)).unflatten(jnp.eye(2 * model.group.dim))
    along = jax.vmap(
        lambda u: jax.jvp(lambda x: chart.displace(q, x), (zero,), (u,))[1],
        axis_size=2 * model.group.dim,
    )
    return along(eta), dp


@compiled
def _in_coordinates(model: Model, q: Configuration, changes: Change) -> jax.Array:
    def column(dq: Configuration, dp: Covector) -> jax.Array:
        return _trees.flatten((chart_of(model.group).trivialise(q, dq), dp))

    return jax.vmap(column, out_axes=1)(*changes)
