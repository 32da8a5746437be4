"""The discrete flow map: a number of equal steps from a state, with no monitors or events."""

import math
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .. import _trees
from .._mechanics import State
from .._newton import FindRoot, root_finder
from .._solver.integrator import Integrator, cold_solver_state
from .._solver.step import SolverState
from .._solver.system import DiscreteSystem
from .._tracing.memoization import tracing_user_code
from ..typing import Scalar
from .fixed_loop import TakeStep, run_fixed
from .inputs import Clock
from .state import Endpoint


class FlowInputs(NamedTuple):
    """All that the flow depends on, and can be differentiated in."""

    state: State
    step: Scalar
    system: DiscreteSystem

    def end_time(self, steps_before: Scalar) -> Scalar:
        """Return the time at which the step that follows so many others ends."""
        return Clock(self.state.t, self.step).time(steps_before + 1)


class Horizon(NamedTuple):
    """How many steps to take, and which of their states to return."""

    steps: int
    save_every: int | None = None  # None for the last alone, with no axis of time

    @property
    def saved_steps(self) -> np.ndarray:
        earlier = np.arange(0, self.steps, self.save_every) if self.save_every else ()
        return np.append(earlier, self.steps).astype(int)

    @property
    def shape(self) -> tuple[int, ...]:
        """The leading axes of the result."""
        return (math.ceil(self.steps / self.save_every) + 1,) if self.save_every else ()


@tracing_user_code()
def final_state(engine: str, inputs: FlowInputs, steps: Scalar) -> tuple[State, jax.Array]:
    """Return the state after a traced number of steps, and whether all were solved.

    The result has no derivative.
    """
    solver = run_fixed(*_prepare(inputs, root_finder(engine)), 0.0, steps)[0].solver
    return solver.state, jnp.asarray(solver.solved)


@partial(jax.jit, static_argnums=1)
@tracing_user_code()
def xla_flow(inputs: FlowInputs, horizon: Horizon) -> State:
    """Return the saved states, computed by XLA, with derivatives of any order."""
    take_step, start = _prepare(inputs, root_finder("jax", differentiable=True))
    longest = min(horizon.save_every or horizon.steps, horizon.steps)

    def to_next(now: tuple[Endpoint, Scalar], last: Scalar) -> tuple[_trees.Tree, State]:
        end, count, _ = run_fixed(take_step, *now, last, max_steps=longest)
        return (end, count), _state_or_nan(end.solver)

    if not horizon.save_every:
        return to_next((start, 0.0), horizon.steps)[1]
    carry = jax.tree.map(lambda leaf: jnp.array(leaf, jnp.result_type(leaf)), (start, 0.0))
    to_next_save = jax.checkpoint(to_next, prevent_cse=False)
    _, later = jax.lax.scan(to_next_save, carry, horizon.saved_steps[1:])
    return jax.tree.map(
        lambda x, xs: jnp.concatenate([jnp.asarray(x)[None], xs]), inputs.state, later
    )


def _prepare(inputs: FlowInputs, find_root: FindRoot) -> tuple[TakeStep, Endpoint]:
    integrator = Integrator(inputs.system, find_root)

    def take_step(solver: SolverState, count: Scalar) -> SolverState:
        return integrator.step(solver, inputs.step, inputs.end_time(count))

    return take_step, Endpoint(integrator.prime(cold_solver_state(inputs.system, inputs.state)))


def _state_or_nan(solver: SolverState) -> State:
    """Return the state, times NaN after a failure. A factor reaches every derivative too."""
    t, *phase_point = solver.state
    return State(t, *_trees.scale(jnp.where(solver.solved, 1.0, jnp.nan), phase_point))
