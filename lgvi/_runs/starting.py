"""Sets a run going: from a state, or from the checkpoint of a saved one."""

from .._engines.engine import get_engine
from .._engines.gauges import Watch
from .._engines.loop import LoopInputs, LoopState, cold_carry
from .._engines.system import DiscreteSystem, checked_state
from .._engines.until import Condition, Crossing, static_until
from .._errors import InputError
from .._mechanics import State
from .._results import Record
from ..typing import Given
from . import faults, problem
from .checkpoint import entry, restored, saved_state
from .driver import Driver
from .grid import TimeGrid, checked_grid, require_known
from .retries import RetryingEngine
from .run import ActiveRun


def started(
    system: DiscreteSystem,
    state: State,
    *,
    until: Condition | Crossing | None = None,
    engine: str = "auto",
    lanes: int = 1,
    is_member: bool = False,
    watch: Watch | None = None,
    **times: Given,
) -> ActiveRun:
    """A member of an ensemble has a checked state, and fails where a lone run would be refused."""
    state = state if is_member else checked_state(system.model, state)
    require_known((system, state))
    grid = checked_grid(float(state.t), **times)
    inputs = LoopInputs(system, None if until is None else static_until(until, state), grid.clock)
    carry = cold_carry(inputs, state)
    return _launched(
        inputs, carry._replace(watch=watch or carry.watch), grid, engine, lanes, is_member
    )


def resumed(
    record: Record, system: DiscreteSystem, duration: Given, until: Condition | Crossing | None
) -> ActiveRun:
    """Its first sample is the checkpoint's."""
    problem.require_same(record.problem, problem.described(system, until is not None))
    start, step, asked, every = (
        float(entry(record.checkpoint, key)) for key in ("start", "step", "duration", "save_every")
    )
    state = saved_state(record.checkpoint, system.model)
    require_known(system)
    grid = checked_grid(start, step, asked if duration is None else duration, every)
    inputs = LoopInputs(system, None if until is None else static_until(until, state), grid.clock)
    carry = restored(record.checkpoint, cold_carry(inputs, state))
    if carry.steps > grid.whole_steps:
        done = carry.steps * abs(step)
        raise InputError(f"duration is the total, and the run has already covered {done:.10g}.")
    run = _launched(inputs, carry, grid, record.engine)
    run.warnings.extend(record.warnings)
    return run


def _launched(
    inputs: LoopInputs,
    carry: LoopState,
    grid: TimeGrid,
    name: str,
    lanes: int = 1,
    may_fail: bool = False,
) -> ActiveRun:
    engine, notice = get_engine(name, inputs, carry, lanes)
    driver = Driver(RetryingEngine(engine, inputs), carry)
    if (fault := faults.bad_start(inputs, driver.carry)) and not may_fail:
        raise InputError(fault)
    return ActiveRun(driver, grid, notice, fault)


def standstill(run: ActiveRun, record: Record) -> str:
    """Why a run that was resumed from this record has got no further; or ""."""
    if run.status != record.status or run.steps > entry(record.checkpoint, "steps") + 1:
        return ""
    if run.status == "finished" and run.grid.duration == entry(record.checkpoint, "duration"):
        return f"The run had already finished, at t = {run.t:.10g}. Give a longer duration."
    if run.status != "stopped" or run.reason != record.reason:
        return ""
    cause = "until" if run.reason == "until" else f"the model's limit {run.reason!r}"
    return (
        f"The run cannot go on: {cause} stopped it at t = {run.t:.10g}, whatever its "
        "duration. Start a new run from its last state, with what stopped it changed."
    )
