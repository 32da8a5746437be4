"""The state-transition matrix."""

from collections.abc import Callable, Iterable
from functools import lru_cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .. import _native, _trees, checks
from .._errors import InputError
from .._groups import LieGroup
from .._mechanics import Force, Model, State
from .._rules import DiscreteLagrangian
from .._solver.integrator import Memory, cold_memory
from .._solver.roots import root_finder
from .._tracing import afresh
from .._waiting import waiting
from .advance import advance, outcome
from .system import checked_state, checked_step, checked_system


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
    system = checked_system(model, rule, forces, saves=False)
    state, step = checked_state(model, state), checked_step(step)
    problem = system, state, step, float(checks.count("steps", steps, least=0))
    layout, directions = _trees.Layout(problem), np.eye(2 * model.group.dim)

    # The native compiler takes a fraction of XLA's time, but cannot be transformed.
    if _trees.is_concrete(problem) and (column := _native_column(layout)):
        values = _trees.flatten_now(problem)
        columns = [column(np.concatenate([values, d])) for d in directions]
        if np.isfinite(columns).all():
            return jnp.asarray(np.transpose(columns))

    def flow(state: State) -> State:
        return advance(model, state, step=step, steps=steps, rule=system.rule, forces=system.forces)

    if _trees.is_concrete(problem):
        flow(state)  # raises, with the cause, if a step fails
    matrix = transition(model.group, flow, state)
    if _trees.is_concrete(matrix) and not np.isfinite(matrix).all():
        raise InputError(
            "These steps have no finite derivative. Either the model has none here, as at the norm "
            "of a zero vector, or a step is on the verge of failing: take a smaller one."
        )
    return matrix


def transition(group: LieGroup, flow: Callable[[State], State], state: State) -> jax.Array:
    """The derivative of any map of states."""
    return jax.vmap(partial(_column, group, flow, state), out_axes=1)(jnp.eye(2 * group.dim))


def _column(group: LieGroup, flow: Callable[[State], State], state: State, direction: Any) -> Any:
    layout = _trees.Layout((state.p, state.p))

    def nearby(change: jax.Array) -> State:
        eta, dp = layout.unflatten(change)
        return flow(State(state.t, group._displace(state.q, eta), _trees.add(state.p, dp)))

    end, change = jax.jvp(nearby, (jnp.zeros(layout.size),), (direction,))
    return _trees.flatten((group._trivialise(end.q, change.q), change.p))


@lru_cache(maxsize=16)
def _native_column(layout: _trees.Layout) -> Callable[[np.ndarray], np.ndarray] | None:
    @afresh()
    def column(values: jax.Array) -> jax.Array:
        system, state, step, steps = layout.unflatten(values[: layout.size])
        integrator = system.integrator(root_finder("native", differentiable=True))

        def one_step(k: Any, memory: Memory) -> Memory:
            return integrator.step(memory, step, state.t + (k + 1) * step)

        def flow(state: State) -> State:
            memory = integrator.prime(cold_memory(system.model, system.rule, state))
            return outcome(jax.lax.fori_loop(0, steps.astype(int), one_step, memory))

        return _column(system.model.group, flow, state, values[layout.size :])

    dim = layout.unflatten(np.zeros(layout.size))[0].model.group.dim
    try:
        with waiting("compiling the derivative of the step"):
            return _native.compile_function(column, layout.size + 2 * dim)
    except _native.UnsupportedError:
        return None
