"""The march as a map of states, with no gauges and no samples."""

import math
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .. import _trees
from .._mechanics import State
from .._newton.finder import root_finder
from .._newton.iteration import FindRoot
from .._solver.integrator import Integrator
from .._solver.system import DiscreteSystem
from .._tracing.memoization import tracing_user_code
from ..typing import Scalar
from .fixed_loop import Clock, LoopInputs, LoopState, cold_carry, march


class Point(NamedTuple):
    """All that a march depends on."""

    state: State
    step: Scalar
    system: DiscreteSystem


class Journey(NamedTuple):
    """How many steps to take, and which of their states to give."""

    steps: int
    save_every: int | None = None  # None for the last alone, with no axis of time

    @property
    def saved(self) -> np.ndarray:
        """The numbers of those steps."""
        earlier = np.arange(0, self.steps, self.save_every) if self.save_every else ()
        return np.append(earlier, self.steps).astype(int)

    @property
    def shape(self) -> tuple[int, ...]:
        return (math.ceil(self.steps / self.save_every) + 1,) if self.save_every else ()


@tracing_user_code()
def marched(
    engine: str, system: DiscreteSystem, state: State, step: Scalar, steps: Scalar
) -> tuple[State, jax.Array]:
    """With whether it was solved. It has no derivative."""
    inputs, integrator, carry = _start(system, state, step, root_finder(engine))
    end = march(inputs, integrator, carry, steps).solver.end
    return end.state, jnp.asarray(end.solved)


@partial(jax.jit, static_argnums=3)
@tracing_user_code()
def by_xla(system: DiscreteSystem, state: State, step: Scalar, journey: Journey) -> State:
    """It has derivatives of any order."""
    inputs, integrator, carry = _start(system, state, step, root_finder("jax", differentiable=True))
    longest = min(journey.save_every or journey.steps, journey.steps)

    def to_next(now: LoopState, last: Scalar) -> tuple[LoopState, State]:
        now = march(inputs, integrator, now, last, longest)
        return now, _or_nan(now)

    if not journey.save_every:
        return to_next(carry, journey.steps)[1]
    carry = jax.tree.map(lambda leaf: jnp.array(leaf, jnp.result_type(leaf)), carry)
    later = jax.lax.scan(jax.checkpoint(to_next, prevent_cse=False), carry, journey.saved[1:])[1]
    return jax.tree.map(lambda x, xs: jnp.concatenate([jnp.asarray(x)[None], xs]), state, later)


def _start(
    system: DiscreteSystem, state: State, step: Scalar, find_root: FindRoot
) -> tuple[LoopInputs, Integrator, LoopState]:
    inputs = LoopInputs(system, Clock(state.t, step))  # type: ignore[arg-type]
    integrator, carry = system.integrator(find_root), cold_carry(inputs, state)
    solver = integrator.prime(carry.solver)
    return inputs, integrator, carry._replace(solver=solver, tally=None, watch=None)  # type: ignore[arg-type]


def _or_nan(carry: LoopState) -> State:
    """After a failure it is NaN by a factor, which reaches every derivative."""
    end = carry.solver.end
    return State(end.state.t, *_trees.scale(jnp.where(end.solved, 1.0, jnp.nan), end.state[1:]))
