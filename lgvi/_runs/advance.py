"""The integrator as a pure JAX function, and its state-transition matrix."""

from collections.abc import Iterable

import jax
import jax.numpy as jnp
import numpy as np

from .. import _trees, checks
from .._engines.derivatives import marched_by_jax, native_transition, transition
from .._engines.system import DiscreteSystem, checked_state, checked_step, checked_system
from .._errors import InputError, SimulationError
from .._mechanics import Force, Model, State
from .._rules import DiscreteLagrangian
from .._waiting import waiting
from ..typing import Given, Scalar
from .simulate import simulate


def advance(
    model: Model,
    state: State,
    *,
    step: Scalar,
    steps: int = 1,
    rule: DiscreteLagrangian | None = None,
    forces: Iterable[Force] = (),
) -> State:
    """The state after some steps. `jit`, `vmap`, `grad` and `jacfwd` all work through it.

    Derivatives reach the state, the step, and the fields of the model and of the forces. Under a
    JAX transformation a step that fails gives NaN, in the state and in its derivatives; outside
    one it raises `SimulationError`.
    """
    system = checked_system(model, rule, forces, saves=False)
    state, step = checked_state(model, state), checked_step(step)
    steps = checks.count("steps", steps, least=0)
    with waiting("compiling the step for jax, and running it"):
        final, solved = marched_by_jax(system, state, step, steps)
    if not _trees.is_concrete((final, solved)) or solved:
        return final
    return second_chance(system, state, step, steps, "jax")


def second_chance(
    system: DiscreteSystem, state: State, step: Scalar, steps: int, engine: str
) -> State:
    """A run tries a step that fails in other ways, and says why if they fail too."""
    options: Given = {"rule": system.rule, "forces": system.forces, "engine": engine}
    h, every = float(step), max(steps, 1)
    run = simulate(
        system.model, state, step=h, duration=steps * abs(h), save_every=every, **options
    )
    if run.status != "finished":
        raise SimulationError(
            f"A step after t = {run.t[-1]:.10g} failed, past the model's limit {run.reason!r}. "
            "Take fewer steps, or use simulate, which stops at a limit.",
            run,
        )
    return run.final


def linearize(
    model: Model,
    state: State,
    *,
    step: Scalar,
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
    steps = checks.count("steps", steps, least=0)

    def flow(state: State) -> State:
        return advance(model, state, step=step, steps=steps, rule=system.rule, forces=system.forces)

    if _trees.is_concrete((system, state, step)):
        if np.isfinite(native := native_transition(system, state, step, steps)).all():
            return jnp.asarray(native)
        flow(state)  # raises, with the cause, if a step fails
    matrix = transition(model.group, flow, state)
    if _trees.is_concrete(matrix) and not np.isfinite(matrix).all():
        raise InputError(
            "These steps have no finite derivative. Either the model has none here, as at the norm "
            "of a zero vector, or a step is on the verge of failing: take a smaller one."
        )
    return matrix
