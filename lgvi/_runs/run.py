"""A run in progress: how far it has come, and which of its samples are saved."""

import functools
import math
from typing import NamedTuple

import numpy as np

from .. import _trees
from .._compiler import Call
from .._diagnosis.supervisor import Supervisor
from .._driver.checkpoint import checkpoint_of
from .._driver.driver import Driver
from .._driver.kernel import Engine, Reached
from .._driver.schedule import Leg, TimeGrid
from .._dynamics.validation import glossary_of
from .._results import Checkpoint, Record
from .._stepping.events.jumps import instant
from .._stepping.fixed_loop import LoopState
from .._stepping.monitors import PERIOD
from .._stepping.sample import KIND, STEPS, TIME, Kind, Sample, is_saved
from .._stepping.state import SNAP
from . import problem


class Snapshot(NamedTuple):
    """Where a run stands between two chunks."""

    row: np.ndarray  # of the last good sample, as a block of one
    carry: LoopState  # at the last whole step
    status: str
    reason: str
    is_wanted: bool  # whether that row ends the result


class Heritage(NamedTuple):
    """What a phase takes over from the run that it is a part of. Checkpoints hold these names."""

    whole_origin: float
    whole_duration: float  # infinite if the phases alone end it
    steps_before: float = 0.0
    work_before: float = 0.0  # with the change of energy that began this phase


class ActiveRun:
    """`starting` makes one, and `pacing.blocks` moves it on."""

    def __init__(
        self, driver: Driver, grid: TimeGrid, timing: Checkpoint, notice: str, fault: str
    ) -> None:
        self._driver, self.grid, self._timing, self.notice = driver, grid, timing, notice
        self.engine, self.inputs = driver.engine, driver.inputs
        self._checkpoint, self._latest = driver.carry, driver.first_row
        self._is_closing, self._wants_latest = False, True
        self._saved_before: Sample | None = None
        self.heritage: Heritage | None = None
        self._course = driver.carry.course  # where it has come to, whole step or not
        self._supervisor = Supervisor(driver, grid)
        self.warnings = self._supervisor.warnings  # all that may be wrong with the results
        self._problem = problem.described(self.inputs.system, self.inputs.plan)
        self.status, self.reason = "failed" if fault else "running", fault

    @property
    def steps(self) -> int:
        return int(self._latest[0, STEPS])

    @property
    def t(self) -> float:
        return float(self._latest[0, TIME])

    @property
    def progress(self) -> tuple[int, int | None, float]:
        """The steps so far, with any earlier phases'; those that it will come to; and the time."""
        before = int(self.heritage.steps_before) if self.heritage else 0
        total = None if self.grid.duration == math.inf else before + self._expected_steps()
        return before + self.steps, total, self.t

    def _expected_steps(self) -> int:
        """In all, at the pace so far."""
        grid, carry = self.grid, self._driver.carry
        if not grid.pace.varies:
            return self.steps + max(math.ceil(grid.span - grid.ticks(carry)), 0) * (
                self.status == "running"
            )
        done = abs(self.t - grid.origin)
        return math.ceil(min(self.steps * grid.duration / done, 1e18)) if done else 1

    @property
    def latest(self) -> Sample:
        """The last good sample, as a block of one."""
        return self.samples(self._latest)

    @property
    def just_jumped(self) -> dict[str, float]:
        """The events whose jump is the last thing that happened, with the side that each is on."""
        if (course := self._course) is None:
            return {}
        slack = float(instant(self.t, course.stride.length))
        triggers = zip(self.inputs.plan.triggers, course.jumped, course.reading.sides, strict=True)
        return {x.name: float(side) for x, t, side in triggers if abs(t - self.t) <= slack}

    def samples(self, rows: np.ndarray) -> Sample:
        found = self.engine.sample.unflatten(rows)
        if self.heritage:
            *_, steps, work = self.heritage
            found = found._replace(steps=found.steps + steps, work=found.work + work)
        return found if self._saved_before is None else found.like(self._saved_before)

    def saved(self, rows: np.ndarray) -> np.ndarray:
        return _those(rows, is_saved(rows))

    def eventful(self, rows: np.ndarray) -> np.ndarray:
        flags = rows.T[self.engine.sample.size : KIND] != 0
        return _those(rows, functools.reduce(np.logical_or, flags, np.zeros(len(rows), bool)))

    def occurrences(self, rows: np.ndarray) -> dict[str, Sample]:
        """Of each named event among some rows."""
        columns = enumerate(self.inputs.plan.recorded, self.engine.sample.size)
        return {name: self.samples(_those(rows, rows[:, i] != 0)) for i, name in columns}

    @property
    def unsaved(self) -> Sample | None:
        """The latest, if it ends the result but is not among the blocks so far."""
        return self.latest if self._wants_latest and not is_saved(self._latest)[0] else None

    @property
    def snapshot(self) -> Snapshot:
        status = "interrupted" if self.status == "running" else self.status
        return Snapshot(self._latest, self._checkpoint, status, self.reason, self._wants_latest)

    def record(self, scenario: str = "", snapshot: Snapshot | None = None) -> Record:
        row, carry, status, reason, is_wanted = snapshot or self.snapshot
        checkpoint = self._timing | checkpoint_of(carry, int(row[0, STEPS]))
        if self.heritage:
            checkpoint |= {name: np.array(x) for name, x in self.heritage._asdict().items()}
        last = None if is_wanted else self.samples(row)
        checkpoint["final"] = _trees.flatten_concrete(last and (last.t, last.q, last.p))
        glossary = glossary_of(type(self.inputs.system.model))
        ending = status, reason, self.engine.name, checkpoint, tuple(self.warnings)
        return Record(self._problem, glossary, scenario, *ending)

    def earlier(self, samples: Sample) -> Sample:
        """Those of a saved run's samples that come before this one's, which will be like them."""
        self._saved_before = samples.rows(slice(0))
        first = self.latest.steps[0]  # a mismatch shows here, before any step
        return samples.rows(samples.steps < first)

    def fail(self, reason: str) -> None:
        self.status, self.reason = "failed", reason

    def interrupt(self) -> None:
        self.status, self.reason = "interrupted", ""

    def begin(self) -> np.ndarray:
        """The first row, if it is saved."""
        if self.status == "running" and self.grid.is_reached(self._driver.carry):
            return self._kept(self._driver.carry, self._latest)
        return self._latest[is_saved(self._latest)]

    def _chunk(self, count: int) -> tuple[int, Leg]:
        """It ends at a reading of the watch if it can, so that an unstable run can be cut back."""
        driver, grid = self._driver, self.grid
        self._is_closing = self._is_closing or grid.must_close(driver.carry)
        stop = driver.steps + count
        stop -= stop % PERIOD if count > PERIOD else 0
        if driver.carry.course is None:
            stop = min(stop, driver.steps + max(int(grid.steps_left(driver.carry)), 1))
        return stop, grid.leg(driver.carry, self._is_closing)

    def call_for(self, count: int) -> Call | None:
        """The engine's part of `advance(count)`, if several runs can share it."""
        driver, (stop, leg) = self._driver, self._chunk(count)
        is_plain = stop > driver.steps + 1 and not driver.carry.watch.alarm
        return driver.retrying.call_for(driver.carry, stop, leg) if is_plain else None

    def advance(self, count: int, ahead: Reached | None) -> np.ndarray:
        """Take up to this many steps, and give the rows that are saved or have an event.

        The run's own state changes only at the end, so an interruption within it loses nothing.
        """
        driver = self._driver
        if driver.carry.watch.alarm:  # at the start
            self._supervisor.settle(driver.carry.watch)
            return self._latest[:0]
        return self._kept(*driver.advance(*self._chunk(count), ahead))

    def _kept(self, outcome: LoopState, rows: np.ndarray) -> np.ndarray:
        status, reason = self._supervisor.ending(outcome, self._is_closing)
        carry, self._course = self._driver.carry, outcome.course
        if status == "unstable":
            rows, status = _noted(rows[rows[:, STEPS] <= carry.watch.quiet], self.engine), "failed"
        elif not self._is_closing:
            self._checkpoint = carry
        states = np.flatnonzero(rows[:, KIND] != Kind.EVENT)[-1:]
        latest = rows[states[0] : states[0] + 1] if len(states) else self._latest
        if status == "finished":
            rows = self._finished(outcome, rows, latest)
        self._latest, self.status, self.reason = latest, status, reason
        return _noted(rows, self.engine)

    def _finished(self, outcome: LoopState, rows: np.ndarray, last: np.ndarray) -> np.ndarray:
        """The last row gets the very time asked for, as steps add up only within round-off."""
        grid, outputs = self.grid, self.grid.outputs
        if outputs is None or outcome.course is None:
            last[0, TIME] = grid.end_time
            return rows
        for time in outputs.part(int(outcome.course.outputs), 1):
            last[0, TIME], last[0, KIND] = grid.way * time, Kind.SAVED
            rows = rows if len(rows) else last
        if outputs.interval or not is_saved(last)[0]:
            last[0, TIME] = grid.end_time
        end = grid.way * grid.end_time
        has_end = outputs.before(end - 4 * SNAP * abs(end)) < outputs.size
        self._wants_latest = bool(is_saved(last)[0]) or (grid.saves_last and not has_end)
        return rows


def _noted(rows: np.ndarray, engine: Engine) -> np.ndarray:
    """Those that are saved, or have an event."""
    return _those(rows, functools.reduce(np.logical_or, rows.T[engine.sample.size :] != 0))


def _those(rows: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    return rows if wanted.all() else rows.compress(wanted, axis=0)
