"""The loop over steps of one length. Plain runs, a `Stepper` and XLA's derivatives use `march`."""

import enum
import math
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .. import _trees
from .._mechanics import State
from .._solver.integrator import Integrator, SolverState, cold_solver
from .._solver.system import DiscreteSystem
from .._trees import Flag
from ..typing import Scalar
from .events.triggers import Plan
from .monitors import Tally, Watch
from .state import Course, Orders


class Status(enum.IntEnum):
    """From UNSOLVED on, the last step has failed, and the loop's state holds nothing of use."""

    RUNNING = 0
    STOPPED = 1  # by a trigger
    PILED_UP = 2  # a trigger's jumps have
    UNMEASURED = 3  # the step is good, but gives no finite velocity and energy
    UNSOLVED = 4
    BAD_LENGTH = 5  # what the step function gave is no positive number
    TOO_SHORT = 6  # the time cannot resolve the step that is wanted
    BAD_JUMP = 7
    OVERSHOT = 8  # it needs a closer look, for which it must be the first of a call


class Clock(NamedTuple):
    """Step `first` + k ends at start + k·step, so no round-off builds up in the time.

    Where the length varies, `step` is a factor of it, which has the sign of the run's way.
    """

    start: float
    step: float
    share: float = 1.0  # of a step that is taken: less than 1 to end a run, or for a trial
    save_every: float = 1.0  # 0 if no step is saved for its number
    stop: float = 0.0  # the step at which to pause
    first: float = 0.0

    def steps_to_save(self, ticks: Scalar) -> Scalar:
        every = self.save_every
        return jnp.where(every > 0, (jnp.floor(ticks / every) + 1) * every - ticks, jnp.inf)

    def saves(self, ticks: Scalar) -> Flag:
        return (self.save_every > 0) & (
            jnp.floor(ticks / self.save_every) * self.save_every == ticks
        )


class LoopInputs(NamedTuple):
    """What stays the same from step to step. A plain run has neither a plan nor orders."""

    system: DiscreteSystem
    clock: Clock
    static_plan: _trees.Static | None = None
    orders: Orders | None = None

    @property
    def plan(self) -> Plan:
        return Plan() if self.static_plan is None else self.static_plan.value


class LoopState(NamedTuple):
    """What each step hands to the next. A variable that holds one is a `carry`, as in JAX."""

    solver: SolverState
    steps: Scalar
    status: Scalar
    tally: Tally
    watch: Watch
    course: Course | None = None
    kept: np.ndarray | None = None  # the engine's factorised Jacobian, which the loop does not see

    @property
    def t(self) -> Scalar:
        return self.solver.end.state.t if self.course is None else self.course.t

    def is_short_of(self, last: Scalar) -> Flag:
        return (self.status == float(Status.RUNNING)) & (self.steps < last)


def cold_carry(inputs: LoopInputs, state: State) -> LoopState:
    system = inputs.system
    solver = cold_solver(system.model, system.rule, state)
    watch = Watch.of_the_mass() if inputs.plan.has_tolerance else Watch.of(system)
    return LoopState(
        solver, 0.0, float(Status.RUNNING), Tally(), watch._replace(quiet_time=state.t)
    )


def march(
    inputs: LoopInputs,
    integrator: Integrator,
    carry: LoopState,
    last: Scalar,
    most: int | None = None,
) -> LoopState:
    """Take steps up to the number `last`, or a failure.

    Given the `most` steps that this can be, the march also has a derivative in reverse mode.
    """
    clock, goes_on = inputs.clock, partial(LoopState.is_short_of, last=last)

    def step(now: LoopState) -> LoopState:
        t_end = clock.start + (now.steps - clock.first + clock.share) * clock.step
        solver = integrator.step(now.solver, clock.share * clock.step, t_end)
        status = jnp.where(solver.end.solved, now.status, float(Status.UNSOLVED))
        tally = now.tally and now.tally.after(now.solver.end, solver.end)
        return LoopState(solver, now.steps + 1, status, tally, now.watch)

    if most is None:
        return jax.lax.while_loop(goes_on, step, carry)

    # Reverse mode keeps only the carry at the start of each of √most blocks, and of each step in
    # the block that it is working on.
    length = math.isqrt(max(most - 1, 0)) + 1

    @partial(jax.checkpoint, prevent_cse=False)
    def one_step(now: LoopState, _: None) -> tuple[LoopState, None]:
        return jax.lax.cond(goes_on(now), step, lambda now: now, now), None

    @partial(jax.checkpoint, prevent_cse=False)
    def block(now: LoopState, _: None) -> tuple[LoopState, None]:
        return jax.lax.scan(one_step, now, length=length)

    carry = jax.tree.map(lambda leaf: jnp.array(leaf, jnp.result_type(leaf)), carry)
    return jax.lax.scan(block, carry, length=math.ceil(most / length))[0]
