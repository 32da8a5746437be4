"""The one loop over steps. Runs, `advance` and `linearize` all go through `march`."""

import enum
import math
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .. import _trees
from .._mechanics import State
from .._mechanics.inspection import margins
from .._solver.integrator import Integrator, SolverState, cold_solver
from ..typing import Array, Scalar, Velocity
from .gauges import Tally, Watch
from .system import DiscreteSystem


class Status(enum.IntEnum):
    RUNNING = 0
    UNSOLVED = 1  # the last step failed, so the loop's state holds nothing of use
    CROSSED = 2  # an event lies within the last step
    UNMEASURED = 3  # the step is good, but gives no finite velocity and energy


class Clock(NamedTuple):
    """Step k ends at start + k·step, so no round-off builds up in the time."""

    start: float
    step: float
    share: float = 1.0  # of a step that is taken: less than 1 only to end a run
    save_every: float = 1.0
    stop: float = 0.0  # the step at which to pause


class LoopInputs(NamedTuple):
    """What stays the same from step to step."""

    system: DiscreteSystem
    until: _trees.Static | None  # of an `Until`
    clock: Clock

    def gaps(self, state: State, v: Velocity) -> jax.Array:
        """The values of `until` and of the model's limits."""
        point = self.system.model, state.t, state.q, v
        until = [] if self.until is None else [self.until.value.gap(*point)]
        return _trees.flatten([*until, *margins(*point).values()])

    def crossed(self, before: Array, after: Array) -> Array:
        """`until` has crossed if it arrives at zero, but not if it starts there."""
        is_until = (np.arange(len(after)) == 0) & (self.until is not None)
        changed = ((before < 0) & (after >= 0)) | ((before > 0) & (after <= 0))
        return (is_until & changed) | (~is_until & (after < 0))


class LoopState(NamedTuple):
    """What each step hands to the next. A variable that holds one is a `carry`, as in JAX."""

    solver: SolverState
    steps: Scalar
    gaps: Array  # NaN before they are known
    status: Scalar
    tally: Tally
    watch: Watch
    kept: np.ndarray | None = None  # the engine's factorised Jacobian, which the loop does not see

    def is_short_of(self, last: Scalar) -> Scalar:
        return (self.status == float(Status.RUNNING)) & (self.steps < last)


def cold_carry(inputs: LoopInputs, state: State) -> LoopState:
    system = inputs.system
    gaps = np.full((inputs.until is not None) + len(system.behaviour.limits), np.nan)
    solver = cold_solver(system.model, system.rule, state)
    return LoopState(solver, 0.0, gaps, float(Status.RUNNING), Tally(), Watch.of(system))


def march(inputs: LoopInputs, integrator: Integrator, carry: LoopState, last: Scalar) -> LoopState:
    """Take steps up to the number `last`, an event or a failure.

    If `last` is a Python int, the march also has a derivative in reverse mode.
    """
    clock, goes_on = inputs.clock, partial(LoopState.is_short_of, last=last)

    def step(now: LoopState) -> LoopState:
        t_end = clock.start + (now.steps + clock.share) * clock.step
        solver = integrator.step(now.solver, clock.share * clock.step, t_end)
        gaps, status = now.gaps, now.status
        if gaps.size:
            gaps = inputs.gaps(solver.end.state, integrator.velocity(solver)[0])
            status = jnp.where(inputs.crossed(now.gaps, gaps).any(), float(Status.CROSSED), status)
        status = jnp.where(
            solver.end.solved & ~jnp.isnan(gaps).any(), status, float(Status.UNSOLVED)
        )
        tally = now.tally and now.tally.after(now.solver.end, solver.end)
        return LoopState(solver, now.steps + 1, gaps, status, tally, now.watch)

    if not isinstance(last, int):
        return jax.lax.while_loop(goes_on, step, carry)

    # Reverse mode keeps only the carry at the start of each of √last blocks, and of each step in
    # the block that it is working on.
    length = math.isqrt(max(last - 1, 0)) + 1

    @partial(jax.checkpoint, prevent_cse=False)
    def one_step(now: LoopState, _: None) -> tuple[LoopState, None]:
        return jax.lax.cond(goes_on(now), step, lambda now: now, now), None

    @partial(jax.checkpoint, prevent_cse=False)
    def block(now: LoopState, _: None) -> tuple[LoopState, None]:
        return jax.lax.scan(one_step, now, length=length)

    carry = jax.tree.map(lambda leaf: jnp.array(leaf, jnp.result_type(leaf)), carry)
    return jax.lax.scan(block, carry, length=math.ceil(last / length))[0]
