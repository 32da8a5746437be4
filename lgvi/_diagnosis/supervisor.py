"""Follows a run from chunk to chunk, has each alarm looked into, and says how the run ends."""

import numpy as np

from .._driver import faults
from .._driver.driver import Driver
from .._driver.retries import last_length
from .._driver.schedule import TimeGrid
from .._stepping.events.evaluation import course_of
from .._stepping.fixed_loop import LoopState, Status
from .._stepping.monitors import Watch
from .._waiting import long_task
from . import adaptive
from .diagnosis import Inquiry
from .replay import BEHIND

_LOOK_AHEAD = 32  # steps past the end, in which an instability that has begun would show
_SOARING = 1e6


class Supervisor:
    def __init__(self, driver: Driver, grid: TimeGrid) -> None:
        self._driver, self._grid = driver, grid
        self._origins = [driver.carry]  # from which an inquiry can go over the last steps
        self._flat = self._flat_at_first()
        self.warnings: list[str] = []

    def _flat_at_first(self) -> list[int]:
        """The triggers that are zero, and stay so for a step."""
        course = self._driver.carry.course
        if course is None or course.reading.sides.all():
            return []
        later = course_of(self._driver.trial(1.0)).reading.gaps
        return np.flatnonzero((course.reading.gaps == 0) & (later == 0)).tolist()

    def ending(self, outcome: LoopState, is_closing: bool) -> tuple[str, str]:
        """The status and the reason, after a chunk."""
        driver = self._driver
        while self._origins[1:] and self._origins[1].steps <= driver.steps - BEHIND:
            del self._origins[0]
        if outcome.status == Status.UNMEASURED:
            return "failed", faults.unmeasured(driver.inputs, outcome)
        if outcome.status >= Status.UNSOLVED:
            with long_task("looking for the cause of a failed step, and for a cure"):
                if outcome.status != Status.UNSOLVED or driver.inputs.plan.has_tolerance:
                    return "failed", adaptive.failure(driver, outcome)
                share = self._grid.leg(driver.carry, is_closing).share
                return "failed", self._inquiry(outcome).unsolved(share, outcome)
        if driver.carry.watch.alarm and (failure := self.settle(driver.carry.watch)):
            return "unstable", failure
        self._warn(*adaptive.leaps(driver.inputs.plan, outcome))
        is_finished = outcome.status == Status.RUNNING
        if is_finished and not self._grid.is_reached(outcome):
            self._origins.append(driver.carry)
            return "running", ""
        if failure := self._last_look(_LOOK_AHEAD if is_finished else 0):
            return "unstable", failure
        if not is_finished:
            return "stopped", adaptive.reason(driver.inputs.plan, outcome)
        self._warn(*adaptive.unarmed(driver.inputs.plan, self._flat, outcome))
        return "finished", ""

    def _warn(self, *warnings: str) -> None:
        """A resumed run may come upon the same again."""
        self.warnings.extend([warning for warning in warnings if warning not in self.warnings])

    def _inquiry(self, tried: LoopState | None = None) -> Inquiry:
        h = last_length(self._driver.inputs, tried or self._driver.carry)
        return Inquiry(self._driver, self._origins[0], self._grid, h)

    def settle(self, watch: Watch) -> str:
        """Look into an alarm, and give the failure if it is one."""
        driver = self._driver
        driver.carry = driver.carry._replace(watch=watch)
        with long_task("checking the accuracy of the run"):
            bars, warnings, failure = self._inquiry().verdict()
        self._warn(*warnings)
        if not failure:
            watch = watch._replace(quiet=driver.carry.steps, quiet_time=driver.carry.t)
        driver.carry = driver.carry._replace(watch=watch._replace(bars=bars, alarm=False))
        return failure

    def _last_look(self, count: int) -> str:
        """Read the watch once more, and take some steps past the end. Give any failure."""
        driver, watch = self._driver, self._driver.carry.watch
        if not driver.carry.tally.steps:
            return ""
        count = 0 if driver.inputs.plan.has_tolerance else count
        ahead, rows = driver.look_ahead(count, driver.carry._replace(watch=watch._replace(due=0.0)))
        if ahead.watch.alarm and ahead.steps == driver.steps:
            if failure := self.settle(ahead.watch):
                return failure
            ahead, rows = driver.look_ahead(count)

        def imbalance(row: np.ndarray) -> float:
            at = driver.engine.sample.unflatten(row)
            return abs(at.energy - at.work - watch.first)

        # In orbit, a string can fly apart with an error that is small beside p·v.
        noise, soared = 1e-14 * abs(float(watch.first)), imbalance(rows[-1]) / _SOARING
        has_soared = soared > max(abs(float(watch.last - watch.first)), noise) and (
            soared > max(imbalance(driver.look_ahead(0)[1][0]), noise) > 0
        )
        has_drifted = ahead.watch.alarm and "drift" in ahead.watch.raised()
        if has_soared or has_drifted or ahead.status in (Status.UNSOLVED, Status.UNMEASURED):
            with long_task("checking the stability of the run"):
                return self._inquiry().instability()
        return ""
