"""Follows a run from chunk to chunk, has each alarm looked into, and says how the run ends."""

import numpy as np

from ..._engines.gauges import Watch
from ..._engines.loop import LoopState, Status
from ..._waiting import waiting
from .. import faults
from ..driver import Driver
from ..grid import TimeGrid
from .inquiry import Inquiry
from .trials import BEHIND

_LOOK_AHEAD = 32  # steps past the end, in which an instability that has begun would show
_SOARING = 1e6


class Supervisor:
    def __init__(self, driver: Driver, grid: TimeGrid) -> None:
        self._driver, self._grid = driver, grid
        self._origins = [driver.carry]  # from which an inquiry can go over the last steps
        starts_at_zero = driver.inputs.until is not None and driver.carry.gaps[0] == 0
        self._starts_flat = starts_at_zero and driver.trial(1.0).gaps[0] == 0
        self.warnings: list[str] = []

    def ending(self, outcome: LoopState, share: float) -> tuple[str, str]:
        """The status and the reason, after a chunk."""
        driver = self._driver
        while self._origins[1:] and self._origins[1].steps <= driver.steps - BEHIND:
            del self._origins[0]
        if outcome.status == Status.UNMEASURED:
            return "failed", faults.unmeasured(driver.inputs, outcome)
        if outcome.status == Status.UNSOLVED:
            with waiting("looking for the cause of a failed step, and for a cure"):
                return "failed", self._inquiry().unsolved(share, outcome)
        if driver.carry.watch.alarm and (failure := self.settle(driver.carry.watch)):
            return "unstable", failure
        if outcome.is_short_of(self._grid.total_steps):
            self._origins.append(driver.carry)
            return "running", ""
        is_finished = outcome.status == Status.RUNNING
        if failure := self._last_look(_LOOK_AHEAD if is_finished else 0):
            return "unstable", failure
        if is_finished:
            if self._starts_flat and outcome.gaps[0] != 0:
                self._warn(
                    "until was zero at first, and then left zero without a change of sign, so the "
                    "run did not stop. Give a signed number, such as q[2], or True and False."
                )
            return "finished", ""
        if jump := driver.jump:
            self._warn(
                f"until jumped from {jump.before:.6g} to {jump.after:.6g} where the run stopped, "
                "and did not pass through zero. If that is no event, make it continuous."
            )
        inputs = driver.inputs
        events = ["until"] * (inputs.until is not None) + inputs.system.behaviour.limits
        return "stopped", events[np.argmax(inputs.crossed(driver.carry.gaps, outcome.gaps))]

    def _warn(self, *warnings: str) -> None:
        """A resumed run may come upon the same again."""
        self.warnings.extend([warning for warning in warnings if warning not in self.warnings])

    def _inquiry(self) -> Inquiry:
        return Inquiry(self._driver, self._origins[0], self._grid.whole_steps)

    def settle(self, watch: Watch) -> str:
        """Look into an alarm, and give the failure if it is one."""
        driver = self._driver
        driver.carry = driver.carry._replace(watch=watch)
        with waiting("checking the accuracy of the run"):
            bars, warnings, failure = self._inquiry().verdict()
        self._warn(*warnings)
        quiet = watch.quiet if failure else driver.carry.steps
        driver.carry = driver.carry._replace(
            watch=watch._replace(bars=bars, alarm=False, quiet=quiet)
        )
        return failure

    def _last_look(self, count: int) -> str:
        """Read the watch once more, and take some steps past the end. Give any failure."""
        driver, watch = self._driver, self._driver.carry.watch
        if not driver.carry.tally.steps:
            return ""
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
            with waiting("checking the stability of the run"):
                return self._inquiry().instability()
        return ""
