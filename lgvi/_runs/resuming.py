"""Sets a saved run going again, from its checkpoint."""

import math

import numpy as np

from .._driver.checkpoint import number, restored, saved_clock, saved_pace, saved_state
from .._driver.configuration import mark_of
from .._driver.schedule import Portion, checked_duration, checked_grid
from .._driver.times import Pace, Times, checked_outputs, checked_pace, require_known
from .._errors import InputError
from .._mechanics import State
from .._results import Checkpoint, Record
from .._solver.system import DiscreteSystem
from .._stepping.events.triggers import Stepping
from .._stepping.state import SNAP
from . import problem
from .run import ActiveRun
from .starting import RunOptions, launched, set_up


def resumed(
    record: Record, system: DiscreteSystem, options: RunOptions, portion: Portion | None = None
) -> ActiveRun:
    """Its first sample is the checkpoint's. The options that are not given stay as they were."""
    saved = record.checkpoint
    clock, state = saved_clock(saved), saved_state(saved, system.model)
    require_known(system)
    origin, now = number(saved, "origin", clock.start), number(saved, "now", float(state.t))
    pace, keeps_pace = _next_pace(saved, system, state, options)
    if not keeps_pace:
        clock = clock._replace(start=now, step=pace.step, first=number(saved, "steps"))
    grid = checked_grid(clock, pace, origin, portion or _next_portion(record, options, origin, now))
    if options.breakpoints is None:
        options = options._replace(breakpoints=saved.get("breakpoints"))
    setup = set_up(system, state, grid, options)
    given = problem.described(system, setup.inputs.plan)
    problem.require_same({"events": []} | record.problem, given)
    carry, done = restored(saved, setup.carry(state), keeps_pace), abs(now - origin)
    is_short = grid.duration < done - SNAP * abs(now) and (pace.varies or not keeps_pace)
    if is_short or grid.steps_left(carry) < 0:
        raise InputError(f"duration is the total, and the run has already covered {done:.10g}.")
    # A phase with no whole step yet has, in its checkpoint, the sides that the one before left it.
    names = [trigger.name for trigger in setup.inputs.plan.triggers]
    sides = dict(zip(names, carry.course.reading.sides if carry.course else (), strict=True))
    run = launched(setup, carry, record.engine, jumped=sides if portion else None)
    run.warnings.extend(record.warnings)
    return run


def _next_pace(
    saved: Checkpoint, system: DiscreteSystem, state: State, options: RunOptions
) -> tuple[Pace, bool]:
    """With whether it is the saved one. A new step ends a tolerance; a new one keeps its bound."""
    was, step, tolerance = saved_pace(saved), options.step, options.tolerance
    if step is None and was.stepping == Stepping.FUNCTION and (tolerance is None or was.tolerance):
        raise InputError(
            "The run's step was a function, and a result holds no code. Pass it again as step, or "
            "give another step."
        )
    if step is None and tolerance is None:
        return was, True
    pace = checked_pace(system.model, step, tolerance)
    if step is None:
        unbounded = pace._replace(step=math.copysign(1.0, was.step))
        pace = was._replace(tolerance=pace.tolerance) if was.tolerance else unbounded
    if (pace.step < 0) != (was.step < 0):
        raise InputError(
            "step would turn the run round. Keep its sign, or start anew from its `final` state."
        )
    has_same_code = mark_of(system.model, state, pace) == number(saved, "function", 0.0)
    if pace.function and has_same_code and tolerance is None:
        pace = pace._replace(tolerance=was.tolerance)
    return pace, has_same_code and pace._replace(function=None) == was


def _next_portion(record: Record, options: RunOptions, origin: float, now: float) -> Portion:
    """The last state is saved if the times stop short of a new end."""
    saved, asked = record.checkpoint, number(record.checkpoint, "duration")
    if "whole_duration" in saved:
        raise InputError(
            "This is one phase of a run. Resume the whole, or start a new run from this phase's "
            "`final` state."
        )
    duration = asked if options.duration is None else checked_duration(options.duration)
    way = math.copysign(1.0, saved["step"])
    old = way * saved.get("save_at", np.zeros(0))
    if options.save_at is None and len(old):
        within = old[old <= way * origin + duration + SNAP * abs(old)]
        saves_last = bool(number(saved, "saves_last")) or duration != asked
        return Portion(duration, Times(within), saves_last)
    interval = number(saved, "save_interval", 0.0) if options.save_at is None else 0.0
    new = checked_outputs(options.save_at, interval or None, origin, duration, way)
    if new is None or new.interval:
        return Portion(duration, new, True)
    is_ahead = new.listed >= way * now - SNAP * abs(now)
    for time in new.listed[~is_ahead & ~_is_among(new.listed, old)][:1]:
        raise InputError(
            f"save_at has {way * time:.10g}, which the run has passed without saving. Give times "
            f"from {now:.10g} on, or run it again."
        )
    # The rows past the checkpoint are made again.
    reached = way * origin + asked if record.status == "finished" else way * now
    kept = old[(old <= reached + SNAP * abs(reached)) & ~_is_among(old, new.listed[is_ahead])]
    return Portion(duration, Times(np.union1d(kept, new.listed[is_ahead])), False)


def _is_among(times: np.ndarray, others: np.ndarray) -> np.ndarray:
    """Within round-off."""
    slack = 4 * SNAP * abs(times)
    return np.searchsorted(others, times - slack) < np.searchsorted(others, times + slack, "right")


def standstill(run: ActiveRun, record: Record) -> str:
    """Why a run that was resumed from this record has got no further; or ""."""
    saved = record.checkpoint
    taken = number(saved, "taken", number(saved, "steps") + 1)
    if run.status != record.status or run.steps > taken:
        return ""
    if run.status == "finished" and run.grid.duration == number(saved, "duration"):
        return f"The run had already finished, at t = {run.t:.10g}. Give a longer duration."
    if run.status != "stopped" or run.reason != record.reason:
        return ""
    titles = {trigger.name: trigger.title for trigger in run.inputs.plan.triggers}
    return (
        f"The run cannot go on: {titles.get(run.reason, 'a pile-up of jumps')} stopped it at "
        f"t = {run.t:.10g}, whatever its duration. Start a new run from its last state, with what "
        "stopped it changed."
    )
