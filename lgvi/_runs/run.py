"""A run in progress: how far it has come, and which of its samples are saved."""

import math
from typing import NamedTuple

import numpy as np

from .._compiler import Call
from .._engines.engine import Reached
from .._engines.gauges import PERIOD
from .._engines.loop import LoopState
from .._engines.sample import STEPS, TIME, Sample
from .._mechanics.inspection import glossary_of
from .._results import Record
from . import problem
from .checkpoint import checkpoint_of
from .diagnosis.supervisor import Supervisor
from .driver import Driver
from .grid import TimeGrid


class Snapshot(NamedTuple):
    """Where a run stands between two chunks."""

    row: np.ndarray  # of the last good sample, as a block of one
    carry: LoopState  # at the last whole step
    status: str
    reason: str


class ActiveRun:
    """`starting` makes one, and `pacing.blocks` moves it on."""

    def __init__(self, driver: Driver, grid: TimeGrid, notice: str, fault: str) -> None:
        self._driver, self.grid, self.notice = driver, grid, notice
        self.engine, self.inputs = driver.engine, driver.inputs
        self._checkpoint, self._latest = driver.carry, driver.first_row
        self._saved_before: Sample | None = None
        self._supervisor = Supervisor(driver, grid)
        self.warnings = self._supervisor.warnings  # all that may be wrong with the results
        self._problem = problem.described(self.inputs.system, self.inputs.until is not None)
        self.status, self.reason = "failed" if fault else "running", fault

    @property
    def steps(self) -> int:
        return int(self._latest[0, STEPS])

    @property
    def t(self) -> float:
        return float(self._latest[0, TIME])

    @property
    def latest(self) -> Sample:
        """The last good sample, as a block of one."""
        return self.samples(self._latest)

    def samples(self, rows: np.ndarray) -> Sample:
        found = self.engine.sample.unflatten(rows)
        return found if self._saved_before is None else found.like(self._saved_before)

    @property
    def unsaved(self) -> Sample | None:
        """The latest, if it falls between saves. It is then not among the blocks so far."""
        return self.latest if self.steps % self.grid.clock.save_every else None

    @property
    def snapshot(self) -> Snapshot:
        status = "interrupted" if self.status == "running" else self.status
        return Snapshot(self._latest, self._checkpoint, status, self.reason)

    def record(self, scenario: str = "", snapshot: Snapshot | None = None) -> Record:
        _, carry, status, reason = snapshot or self.snapshot
        checkpoint = checkpoint_of(self.grid.clock, self.grid.duration, carry)
        glossary = glossary_of(type(self.inputs.system.model))
        ending = status, reason, self.engine.name, checkpoint, tuple(self.warnings)
        return Record(self._problem, glossary, scenario, *ending)

    def earlier(self, samples: Sample) -> Sample:
        """Those of a saved run's samples that come before this one's, which will be like them."""
        self._saved_before = samples.rows(slice(0))
        first = self.latest.steps[0]  # a mismatch shows here, before any step
        on_grid = samples.steps % self.grid.clock.save_every == 0
        return samples.rows(on_grid & (samples.steps < first))

    def fail(self, reason: str) -> None:
        self.status, self.reason = "failed", reason

    def begin(self) -> np.ndarray:
        """The row of the first sample, if `save_every` picks it."""
        if self.status == "running" and self.steps == self.grid.total_steps:
            return self._saved(self._driver.carry, self._latest, 1.0)
        return self._picked(self._latest)

    def _picked(self, rows: np.ndarray) -> np.ndarray:
        return rows[rows[:, STEPS] % self.grid.clock.save_every == 0]

    def _stop(self, count: int) -> int:
        """At a reading of the watch if it can, so that an unstable run can be cut back to one."""
        stop = self._driver.steps + count
        stop -= stop % PERIOD if count > PERIOD else 0
        return min(stop, self.grid.whole_steps)

    def call_for(self, count: int) -> Call | None:
        """The engine's part of `advance(count)`, if several runs can share it."""
        driver, stop = self._driver, self._stop(count)
        is_plain = stop > driver.steps + 1 and not driver.carry.watch.alarm
        return driver.retrying.call_for(driver.carry, stop) if is_plain else None

    def advance(self, count: int, ahead: Reached | None) -> np.ndarray:
        """Take up to this many steps, and give the rows of the samples that `save_every` picks.

        The run's own state changes only at the end, so an interruption within it loses nothing.
        """
        driver, grid = self._driver, self.grid
        if driver.carry.watch.alarm:  # at the start
            self._supervisor.settle(driver.carry.watch)
            return self._latest[:0]
        share = 1.0 if driver.steps < grid.whole_steps else grid.last_share
        stop = self._stop(count) if share == 1 else grid.total_steps
        return self._saved(*driver.advance(stop, share, ahead), share)

    def _saved(self, outcome: LoopState, rows: np.ndarray, share: float) -> np.ndarray:
        status, reason = self._supervisor.ending(outcome, share)
        carry, clock = self._driver.carry, self.grid.clock
        if status == "unstable":
            rows, status = self._picked(rows[rows[:, STEPS] <= carry.watch.quiet]), "failed"
        else:
            self._checkpoint = carry
        latest = rows[-1:] if len(rows) else self._latest
        if status == "finished":  # exactly, where the steps add up only within round-off
            latest[0, TIME] = clock.start + math.copysign(self.grid.duration, clock.step)
        self._latest, self.status, self.reason = latest, status, reason
        return self._picked(rows)
