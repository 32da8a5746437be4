"""The integrator as a pure JAX function."""

import functools
import math
from collections.abc import Iterable
from typing import Any

import jax
import jax.numpy as jnp

from .. import _trees, checks
from .._mechanics import Force, Model, State
from .._rules import DiscreteLagrangian
from .._solver.integrator import Memory, cold_memory
from .._solver.roots import root_finder
from .._tracing import afresh
from .._waiting import waiting
from .simulate import simulate
from .system import System, checked_state, checked_step, checked_system


def advance(
    model: Model,
    state: State,
    *,
    step: Any,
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
        final, solved = _advance(system, state, step, steps)
    if not _trees.is_concrete((final, solved)) or solved:
        return final
    # `simulate` gives the step a second chance, and says why if that fails too.
    options = {"rule": system.rule, "forces": system.forces, "save_every": steps, "engine": "jax"}
    return simulate(model, state, step=step, duration=steps * abs(step), **options).final  # type: ignore[arg-type]


@functools.partial(jax.jit, static_argnums=3)
@afresh()
def _advance(system: System, state: State, step: Any, steps: int) -> tuple[State, jax.Array]:
    integrator = system.integrator(root_finder("jax", differentiable=True))
    memory = integrator.prime(cold_memory(system.model, system.rule, state))

    # Reverse mode keeps only the memory at the start of each of √steps blocks, and of each step
    # in the block that it is working on.
    block_length = math.isqrt(max(steps - 1, 0)) + 1

    @functools.partial(jax.checkpoint, prevent_cse=False)
    def one_step(memory: Memory, k: jax.Array) -> tuple[Memory, None]:
        def take() -> Memory:
            return integrator.step(memory, step, state.t + (k + 1) * step)

        return jax.lax.cond((k < steps) & memory.phase.solved, take, lambda: memory), None

    @functools.partial(jax.checkpoint, prevent_cse=False)
    def block(memory: Memory, first: jax.Array) -> tuple[Memory, None]:
        return jax.lax.scan(one_step, memory, first + jnp.arange(block_length))

    memory = jax.tree.map(lambda leaf: jnp.array(leaf, jnp.result_type(leaf)), memory)
    memory, _ = jax.lax.scan(block, memory, jnp.arange(0, steps, block_length))
    return outcome(memory), memory.phase.solved


def outcome(memory: Memory) -> State:
    """After a failed step it is NaN, by a factor, which carries into every derivative."""
    t, q, p = memory.phase.state
    return State(t, *_trees.scale(jnp.where(memory.phase.solved, 1.0, jnp.nan), (q, p)))
