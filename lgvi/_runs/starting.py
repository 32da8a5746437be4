"""Sets a run going from a state."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from .. import _trees, checks
from .._driver import faults
from .._driver.checkpoint import timing_of
from .._driver.configuration import mark_of, planned
from .._driver.driver import Driver
from .._driver.kernel import get_engine
from .._driver.retries import RetryingEngine
from .._driver.schedule import Portion, TimeGrid, checked_duration, checked_grid
from .._driver.times import (
    Times,
    all_breakpoints,
    checked_outputs,
    checked_pace,
    checked_times,
    require_known,
)
from .._dynamics.constraints.holonomic import is_constrained
from .._dynamics.constraints.projection import KEPT
from .._errors import InputError
from .._mechanics import State
from .._results import Checkpoint
from .._solver.system import DiscreteSystem, checked_state
from .._stepping.events.evaluation import with_course
from .._stepping.fixed_loop import Clock, LoopInputs, LoopState, cold_carry
from .._stepping.monitors import Watch
from .._stepping.state import BESIDE, SNAP, Orders
from ..typing import Given
from .run import ActiveRun


class RunOptions(NamedTuple):
    """Those of `simulate` that say how a run goes, as they were given."""

    duration: Given = None
    step: Given = None
    tolerance: Given = None
    save_every: Given = 1
    save_at: Given = None
    save_interval: Given = None
    breakpoints: Given = None
    until: Given = None
    events: Given = None

    @classmethod
    def among(cls, given: Mapping[str, Given]) -> "RunOptions":
        return cls(**{key: value for key, value in given.items() if key in cls._fields})


class Setup(NamedTuple):
    inputs: LoopInputs
    grid: TimeGrid
    breakpoints: Times
    timing: Checkpoint

    def carry(self, state: State) -> LoopState:
        return with_course(self.inputs, cold_carry(self.inputs, state))


def started(
    system: DiscreteSystem,
    state: State,
    options: RunOptions,
    *,
    engine: str = "auto",
    lanes: int = 1,
    is_member: bool = False,
    watch: Watch | None = None,
    portion: Portion | None = None,
    before: ActiveRun | None = None,
) -> ActiveRun:
    """A member of an ensemble has a checked state, and fails where a lone run would be refused.

    A later phase has the run `before` it.
    """
    state = state if is_member else checked_state(system.model, state, KEPT)
    require_known((system, state))
    setup = set_up(system, state, first_grid(system, float(state.t), options, portion), options)
    carry = setup.carry(state)
    carry = carry._replace(watch=watch or carry.watch)
    jumped = before.just_jumped if before else None
    return launched(setup, carry, engine, lanes, is_member, jumped)


def first_grid(
    system: DiscreteSystem, start: float, options: RunOptions, portion: Portion | None
) -> TimeGrid:
    """A phase is given its `portion`, in the place of the options for that."""
    pace = checked_pace(system.model, options.step, options.tolerance)
    if portion is None:
        duration, way = checked_duration(options.duration), math.copysign(1.0, pace.step)
        outputs = checked_outputs(options.save_at, options.save_interval, start, duration, way)
        portion = Portion(duration, outputs, options.save_at is None)
    every = float(checks.count("save_every", options.save_every))
    return checked_grid(Clock(start, pace.step, save_every=every), pace, start, portion)


def set_up(system: DiscreteSystem, example: State, grid: TimeGrid, options: RunOptions) -> Setup:
    pace, given = grid.pace, np.zeros(0)
    if options.breakpoints is not None:
        given = checked_times("breakpoints", options.breakpoints, grid.way)
    breakpoints = all_breakpoints(system, given, grid.origin, grid.way)
    inputs = LoopInputs(system, grid.clock)
    has_triggers = (
        options.until is not None or options.events is not None or system.behaviour.limits
    )
    # A step that ends where constraints lose rank is stretched, which a plain run cannot do.
    is_steered = bool(grid.outputs) or is_constrained(system.model)
    if is_steered or has_triggers or pace.varies or breakpoints.size:
        plan, levels = planned(
            system, example, pace, options.until, options.events, breakpoints.size > 0
        )
        if is_steered or plan.triggers or not plan.is_regular:
            orders = Orders(levels, pace.tolerance, pace.longest)
            inputs = LoopInputs(system, grid.clock, _trees.Static(plan, plan.key), orders)
    return Setup(
        inputs, grid, breakpoints, timing_of(grid, mark_of(system.model, example, pace), given)
    )


def _placed(setup: Setup, carry: LoopState) -> LoopState:
    """Among the outputs and the breakpoints. A start on a breakpoint sees the side ahead."""
    if (course := carry.course) is None:
        return carry
    way, outputs, solver = setup.grid.way, setup.grid.outputs or Times(), carry.solver
    now, snap = way * float(course.t), SNAP * abs(float(course.t))
    behind = setup.breakpoints.before(math.nextafter(now + snap, math.inf))
    last, end = setup.breakpoints.listed[behind - 1] if behind else -math.inf, solver.end
    if way * end.state.t <= last:
        t = way * (last + BESIDE * max(abs(last), 1e-100))
        solver = solver._replace(end=end._replace(state=end.state._replace(t=t)), warm=False)
    course = course._replace(outputs=outputs.before(now - snap), breakpoints=behind)
    return carry._replace(solver=solver, course=course)


def launched(
    setup: Setup,
    carry: LoopState,
    name: str,
    lanes: int = 1,
    may_fail: bool = False,
    jumped: Mapping[str, float] | None = None,
) -> ActiveRun:
    """A start that another phase led to has what `jumped` there, and stops if past a limit."""
    inputs, grid, breakpoints, timing = setup
    carry = _placed(setup, carry)
    engine, notice = get_engine(name, inputs, carry, lanes)
    driver = Driver(RetryingEngine(engine, inputs, grid.outputs, breakpoints), carry)
    limit = "" if jumped is None else next(iter(faults.passed_limits(inputs, driver.carry)), "")
    if (fault := "" if limit else faults.bad_start(inputs, driver.carry)) and not may_fail:
        raise InputError(fault)
    if not carry.steps:
        driver.leave_the_roots(jumped or {})
    run = ActiveRun(driver, grid, timing, notice, fault)
    if limit:
        run.status, run.reason = "stopped", limit
    return run
