"""The march as a map of states that JAX can differentiate, and its derivative on each engine."""

from collections.abc import Callable
from functools import lru_cache, partial

import jax
import jax.numpy as jnp
import numpy as np

from .. import _compiler, _trees
from .._groups import LieGroup, chart_of
from .._mechanics import State
from .._solver.roots import root_finder
from .._tracing.memory import afresh
from .._waiting import waiting
from ..typing import Scalar
from .loop import Clock, LoopInputs, cold_carry, march
from .system import DiscreteSystem

Flow = Callable[[State], State]


@afresh()
def marched(
    engine: str,
    system: DiscreteSystem,
    state: State,
    step: float,
    steps: Scalar,
    differentiable: bool = True,
) -> tuple[State, jax.Array]:
    """With whether it was solved. If not it is NaN, by a factor, which reaches every derivative."""
    inputs = LoopInputs(system, Clock(state.t, step))  # type: ignore[arg-type]
    integrator = system.integrator(root_finder(engine, differentiable=differentiable))
    carry = cold_carry(inputs, state)
    carry = carry._replace(solver=integrator.prime(carry.solver), tally=None, watch=None)  # type: ignore[arg-type]
    end = march(inputs, integrator, carry, steps).solver.end
    q, p = _trees.scale(jnp.where(end.solved, 1.0, jnp.nan), end.state[1:])
    return State(end.state.t, q, p), jnp.asarray(end.solved)


marched_by_jax = jax.jit(partial(marched, "jax"), static_argnums=3)


def transition(group: LieGroup, flow: Flow, state: State) -> jax.Array:
    """The derivative of any map of states."""
    return jax.vmap(partial(_column, group, flow, state), out_axes=1)(jnp.eye(2 * group.dim))


def _column(group: LieGroup, flow: Flow, state: State, direction: jax.Array) -> jax.Array:
    layout, chart = _trees.Layout((state.p, state.p)), chart_of(group)

    def nearby(change: jax.Array) -> State:
        eta, dp = layout.unflatten(change)
        return flow(State(state.t, chart.displace(state.q, eta), _trees.add(state.p, dp)))

    end, change = jax.jvp(nearby, (jnp.zeros(layout.size),), (direction,))
    return _trees.flatten((chart.trivialise(end.q, change.q), change.p))


def native_transition(system: DiscreteSystem, state: State, step: float, steps: int) -> np.ndarray:
    """For known values, in a fraction of XLA's time. It is NaN if the compiler cannot give it."""
    problem, size = (system, state, step, float(steps)), 2 * system.model.group.dim
    column, values = _native_column(_trees.Layout(problem), size), _trees.flatten_now(problem)
    return np.transpose([column(np.concatenate([values, d])) for d in np.eye(size)])


@lru_cache(maxsize=16)
def _native_column(layout: _trees.Layout, size: int) -> Callable[[np.ndarray], np.ndarray]:
    @afresh()
    def column(values: jax.Array) -> jax.Array:
        system, state, *clock = layout.unflatten(values[: layout.size])
        group, direction = system.model.group, values[layout.size :]
        return _column(group, lambda x: marched("native", system, x, *clock)[0], state, direction)

    try:
        with waiting("compiling the derivative of the step"):
            return _compiler.compile_function(column, layout.size + size)
    except _compiler.UnsupportedError:
        return lambda _: np.full(size, np.nan)
