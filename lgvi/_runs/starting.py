"""Sets a run going: from a state, or from the checkpoint of a saved one."""

import math
import zlib
from typing import NamedTuple

import numpy as np

from .. import _trees, checks
from .._engines.engine import get_engine
from .._engines.gauges import Watch
from .._engines.loop import Clock, LoopInputs, LoopState, cold_carry
from .._engines.steering.course import BESIDE, SNAP, Orders
from .._engines.steering.helm import with_course
from .._engines.steering.plan import Stepping
from .._engines.system import DiscreteSystem, checked_state
from .._errors import InputError
from .._mechanics import State
from .._results import Checkpoint, Record
from ..typing import Given
from . import faults, problem
from .checkpoint import number, restored, saved_clock, saved_pace, saved_state, timing_of
from .driver import Driver
from .grid import TimeGrid, checked_duration, checked_grid
from .planning import length_trace, planned
from .retries import RetryingEngine
from .run import ActiveRun
from .timing import (
    Pace,
    Times,
    all_breakpoints,
    checked_outputs,
    checked_pace,
    checked_times,
    require_known,
)


class Options(NamedTuple):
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


class _Setup(NamedTuple):
    inputs: LoopInputs
    grid: TimeGrid
    breakpoints: Times
    timing: Checkpoint

    def carry(self, state: State) -> LoopState:
        return with_course(self.inputs, cold_carry(self.inputs, state))


def started(
    system: DiscreteSystem,
    state: State,
    options: Options,
    *,
    engine: str = "auto",
    lanes: int = 1,
    is_member: bool = False,
    watch: Watch | None = None,
) -> ActiveRun:
    """A member of an ensemble has a checked state, and fails where a lone run would be refused."""
    state = state if is_member else checked_state(system.model, state)
    require_known((system, state))
    start, pace = float(state.t), checked_pace(system.model, options.step, options.tolerance)
    duration, way = checked_duration(options.duration), math.copysign(1.0, pace.step)
    outputs = checked_outputs(options.save_at, options.save_interval, start, duration, way)
    every = float(checks.count("save_every", options.save_every))
    clock = Clock(start, pace.step, save_every=0.0 if outputs else every)
    grid = checked_grid(clock, pace, start, duration, outputs, options.save_at is None)
    setup = _set_up(system, state, grid, options)
    carry = setup.carry(state)
    return _launched(setup, carry._replace(watch=watch or carry.watch), engine, lanes, is_member)


def resumed(record: Record, system: DiscreteSystem, options: Options) -> ActiveRun:
    """Its first sample is the checkpoint's. The options that are not given stay as they were."""
    saved = record.checkpoint
    clock, state = saved_clock(saved), saved_state(saved, system.model)
    require_known(system)
    origin, now = number(saved, "origin", clock.start), number(saved, "now", float(state.t))
    asked = number(saved, "duration")
    duration = asked if options.duration is None else checked_duration(options.duration)
    pace, keeps_pace = _next_pace(saved, system, state, options)
    if not keeps_pace:
        clock = clock._replace(start=now, step=pace.step, first=number(saved, "steps"))
    outputs, saves_last = _next_outputs(record, options, origin, duration)
    clock = clock._replace(save_every=0.0 if outputs else clock.save_every)
    grid = checked_grid(clock, pace, origin, duration, outputs, saves_last)
    if options.breakpoints is None:
        options = options._replace(breakpoints=saved.get("breakpoints"))
    setup = _set_up(system, state, grid, options)
    given = problem.described(system, setup.inputs.plan)
    problem.require_same({"events": []} | record.problem, given)
    carry = restored(saved, setup.carry(state), keeps_pace)
    done = abs(now - origin)
    is_short = duration < done - SNAP * abs(now) and (pace.varies or not keeps_pace)
    if is_short or grid.steps_left(carry) < 0:
        raise InputError(f"duration is the total, and the run has already covered {done:.10g}.")
    run = _launched(setup, carry, record.engine)
    run.warnings.extend(record.warnings)
    return run


def _next_pace(
    saved: Checkpoint, system: DiscreteSystem, state: State, options: Options
) -> tuple[Pace, bool]:
    """With whether it is the saved one. A new step ends a tolerance, which keeps only its bound."""
    was, step, tolerance = saved_pace(saved), options.step, options.tolerance
    is_function = was.stepping == Stepping.FUNCTION
    if step is None and is_function and (tolerance is None or was.tolerance):
        raise InputError(
            "The run's step was a function, and a result holds no code. Pass it again as step, or "
            "give another step."
        )
    if step is None and tolerance is None:
        return was, True
    if step is None:
        pace = checked_pace(system.model, None, tolerance)._replace(step=math.copysign(1, was.step))
        pace = was._replace(tolerance=pace.tolerance) if was.tolerance else pace
    else:
        pace = checked_pace(system.model, step, tolerance)
    if (pace.step < 0) != (was.step < 0):
        raise InputError(
            "step would turn the run round. Keep its sign, or start anew from its `final` state."
        )
    is_same = pace.function is None or (
        _mark_of(system, state, pace) == number(saved, "function", 0.0)
    )
    if pace.function and is_function and is_same and tolerance is None:
        pace = pace._replace(tolerance=was.tolerance)
    return pace, is_same and pace._replace(function=None) == was


def _mark_of(system: DiscreteSystem, state: State, pace: Pace) -> float:
    if pace.function is None:
        return 0.0
    return zlib.crc32(str(length_trace(system.model, state, pace.function).key.program).encode())


def _next_outputs(
    record: Record, options: Options, origin: float, duration: float
) -> tuple[Times | None, bool]:
    """With whether the last state is saved, as it is if the times stop short of a new end."""
    saved, asked = record.checkpoint, number(record.checkpoint, "duration")
    way, interval = math.copysign(1.0, saved["step"]), number(saved, "save_interval", 0.0)
    times = way * saved.get("save_at", np.zeros(0))
    if options.save_at is None:
        times = times[times <= way * origin + duration * (1 + SNAP)]
        if interval or not np.size(saved.get("save_at", [])):
            return checked_outputs(None, interval or None, origin, duration, way), True
        return Times(times), bool(number(saved, "saves_last")) or duration != asked
    new = checked_outputs(options.save_at, None, origin, duration, way)
    assert new is not None
    now = way * number(saved, "now", number(saved, "t"))
    behind = new.listed[new.listed < now - SNAP * abs(now)]
    if len(times) and len(
        missing := [x for x in behind[~np.isin(behind, times)] if _is_new(x, times)]
    ):
        behind = np.array(missing)
    elif len(times):
        behind = behind[:0]
    for time in behind[:1]:
        raise InputError(
            f"save_at has {way * time:.10g}, which the run has passed without saving. Give times "
            f"from {way * now:.10g} on, or run it again."
        )
    reached = way * origin + asked if record.status == "finished" else now
    kept = [
        x
        for x in times[(times >= now - SNAP * abs(now)) & (times <= reached)]
        if _is_new(x, new.listed)
    ]
    return Times(np.union1d(new.listed, [*times[times < now - SNAP * abs(now)], *kept])), False


def _is_new(time: float, others: np.ndarray) -> bool:
    return not (abs(others - time) <= 4 * SNAP * abs(time)).any()


def _set_up(system: DiscreteSystem, example: State, grid: TimeGrid, options: Options) -> _Setup:
    pace, given = grid.pace, np.zeros(0)
    if options.breakpoints is not None:
        given = checked_times("breakpoints", options.breakpoints, grid.way)
    breakpoints = all_breakpoints(system, given, grid.origin, grid.way)
    inputs = LoopInputs(system, grid.clock)
    has_triggers = (
        options.until is not None or options.events is not None or system.behaviour.limits
    )
    if has_triggers or pace.varies or grid.outputs or breakpoints.size:
        plan, levels = planned(
            system, example, pace, options.until, options.events, breakpoints.size > 0
        )
        if plan.triggers or not plan.is_regular or grid.outputs:
            orders = Orders(levels, pace.tolerance, pace.longest)
            inputs = LoopInputs(system, grid.clock, _trees.Static(plan, plan.key), orders)
    return _Setup(
        inputs, grid, breakpoints, timing_of(grid, _mark_of(system, example, pace), given)
    )


def _placed(setup: _Setup, carry: LoopState) -> LoopState:
    """Among the outputs and the breakpoints. A start on a breakpoint sees the side ahead."""
    if (course := carry.course) is None:
        return carry
    way, outputs, solver = setup.grid.way, setup.grid.outputs or Times(), carry.solver
    now, snap = way * float(course.t), SNAP * abs(float(course.t))
    behind = setup.breakpoints.before(math.nextafter(now + snap, math.inf))
    if not carry.steps and behind:
        t = way * (setup.breakpoints.listed[behind - 1] + BESIDE * max(abs(now), 1e-100))
        solver = solver._replace(end=solver.end._replace(state=solver.end.state._replace(t=t)))
    course = course._replace(outputs=outputs.before(now - snap), breakpoints=behind)
    return carry._replace(solver=solver, course=course)


def _launched(
    setup: _Setup, carry: LoopState, name: str, lanes: int = 1, may_fail: bool = False
) -> ActiveRun:
    inputs, grid, breakpoints, timing = setup
    carry = _placed(setup, carry)
    engine, notice = get_engine(name, inputs, carry, lanes)
    driver = Driver(RetryingEngine(engine, inputs, grid.outputs, breakpoints), carry)
    if (fault := faults.bad_start(inputs, driver.carry)) and not may_fail:
        raise InputError(fault)
    if not carry.steps:
        driver.leave_the_roots()
    return ActiveRun(driver, grid, timing, notice, fault)


def standstill(run: ActiveRun, record: Record) -> str:
    """Why a run that was resumed from this record has got no further; or ""."""
    saved = record.checkpoint
    if run.status != record.status or run.steps > number(
        saved, "taken", number(saved, "steps") + 1
    ):
        return ""
    if run.status == "finished" and run.grid.duration == number(saved, "duration"):
        return f"The run had already finished, at t = {run.t:.10g}. Give a longer duration."
    if run.status != "stopped" or run.reason != record.reason:
        return ""
    titles = {trigger.name: trigger.title for trigger in run.inputs.plan.triggers}
    cause = titles.get(run.reason, "a pile-up of jumps").replace("the limit", "the model's limit")
    return (
        f"The run cannot go on: {cause} stopped it at t = {run.t:.10g}, whatever its "
        "duration. Start a new run from its last state, with what stopped it changed."
    )
