"""Follows a run from chunk to chunk, has each alarm looked into, and says how the run ends."""

import numpy as np

from .._driver import faults
from .._driver.driver import Driver
from .._driver.retries import last_step_size
from .._driver.schedule import Schedule
from .._stepping.monitors import Monitor
from .._stepping.state import LoopState, Status
from .._waiting import long_task
from . import adaptive
from .diagnosis import Diagnosis
from .replay import BEHIND

_LOOK_AHEAD = 32  # steps past the end, in which an instability that has begun would show
_SOARING = 1e6


class Supervisor:
    def __init__(self, driver: Driver, schedule: Schedule) -> None:
        self._driver, self._schedule = driver, schedule
        self._origins = [driver.carry]  # from which an inquiry can go over the last steps
        self._flat = self._flat_at_first()
        self.warnings: list[str] = []

    def _flat_at_first(self) -> list[int]:
        """The triggers that are zero, and stay so for a step."""
        first = self._driver.carry.adaptive
        if first is None or first.values.signs.all():
            return []
        later = self._driver.try_fraction(1.0).adaptive_state.values.values
        return np.flatnonzero((first.values.values == 0) & (later == 0)).tolist()

    def ending(self, outcome: LoopState, is_closing: bool) -> tuple[str, str]:
        """The status and the reason, after a chunk."""
        driver = self._driver
        while self._origins[1:] and self._origins[1].steps <= driver.steps - BEHIND:
            del self._origins[0]
        if outcome.status == Status.NO_VELOCITY:
            return "failed", faults.unmeasured(driver.inputs, outcome)
        if outcome.status >= Status.UNSOLVED:
            with long_task("looking for the cause of a failed step, and for a cure"):
                if outcome.status != Status.UNSOLVED or driver.inputs.config.has_tolerance:
                    return "failed", adaptive.failure(driver, outcome)
                share = self._schedule.segment(driver.carry, 1, is_closing).fraction
                return "failed", self._diagnosis(outcome).unsolved(share, outcome)
        if driver.has_alarm and (failure := self.settle()):
            return "unstable", failure
        self._warn(*adaptive.leaps(driver.inputs.config, outcome))
        is_finished = outcome.status == Status.RUNNING
        if is_finished and not self._schedule.is_finished(outcome):
            self._origins.append(driver.carry)
            return "running", ""
        if failure := self._last_look(_LOOK_AHEAD if is_finished else 0):
            return "unstable", failure
        if not is_finished:
            return "stopped", adaptive.reason(driver.inputs.config, outcome)
        self._warn(*adaptive.unarmed(driver.inputs.config, self._flat, outcome))
        return "finished", ""

    @property
    def last_good_step(self) -> float:
        """The number of the step up to which an unstable run can be trusted."""
        return float(self._driver.carry.monitor.last_good_step)

    def _warn(self, *warnings: str) -> None:
        """A resumed run may come upon the same again."""
        self.warnings.extend([warning for warning in warnings if warning not in self.warnings])

    def _diagnosis(self, tried: LoopState | None = None) -> Diagnosis:
        h = last_step_size(self._driver.inputs, tried or self._driver.carry)
        return Diagnosis(self._driver, self._origins[0], self._schedule, h)

    def settle(self, monitor: Monitor | None = None) -> str:
        """Look into an alarm, and give the failure if it is one."""
        driver = self._driver
        driver.carry = driver.carry._replace(monitor=(monitor := monitor or driver.carry.monitor))
        with long_task("checking the accuracy of the run"):
            thresholds, warnings, failure = self._diagnosis().verdict()
        self._warn(*warnings)
        if not failure:
            monitor = monitor._replace(
                last_good_step=driver.carry.steps, last_good_time=driver.carry.t
            )
        driver.carry = driver.carry._replace(
            monitor=monitor._replace(thresholds=thresholds, alarm=False)
        )
        return failure

    def _last_look(self, count: int) -> str:
        """Read the monitor once more, and take some steps past the end. Give any failure."""
        driver, monitor = self._driver, self._driver.carry.monitor
        if not ((statistics := driver.carry.point.statistics) and statistics.steps):
            return ""
        count = 0 if driver.inputs.config.has_tolerance else count
        ahead, rows = driver.look_ahead(count, driver.carry.with_monitor(next_check=0.0))
        if ahead.monitor.alarm and ahead.steps == driver.steps:
            if failure := self.settle(ahead.monitor):
                return failure
            ahead, rows = driver.look_ahead(count)

        def imbalance(row: np.ndarray) -> float:
            at = driver.kernel.sample.unflatten(row)
            return abs(at.energy - at.work - monitor.first_balance)

        # In orbit, a string can fly apart with an error that is small beside p·v.
        noise, soared = 1e-14 * abs(float(monitor.first_balance)), imbalance(rows[-1]) / _SOARING
        has_soared = soared > max(
            abs(float(monitor.last_balance - monitor.first_balance)), noise
        ) and (soared > max(imbalance(driver.look_ahead(0)[1][0]), noise) > 0)
        has_drifted = ahead.monitor.alarm and "energy_drift" in ahead.monitor.exceeded()
        if has_soared or has_drifted or ahead.status in (Status.UNSOLVED, Status.NO_VELOCITY):
            with long_task("checking the stability of the run"):
                return self._diagnosis().instability()
        return ""
