"""Moves a run along, a chunk of steps at a time, up to a failure or a stop."""

import math
from collections.abc import Mapping

import numpy as np

from .._stepping.fixed_loop import Clock, LoopState, Status
from .._stepping.sample import STEPS, ends_a_step
from .kernel import Reached
from .retries import RetryingEngine
from .schedule import Leg
from .times import Times

_LEAD = 1e-6  # a root within this share of a run's first step is the one that it starts on


class Driver:
    """`carry` is always at a whole, good step. Where it pauses changes no result."""

    def __init__(self, retrying: RetryingEngine, carry: LoopState) -> None:
        self.retrying, self.engine, self.inputs = retrying, retrying.engine, retrying.inputs
        self.carry, self.first_row = retrying.measured(*retrying.once(carry, 0))

    def leave_the_roots(self, jumped: Mapping[str, float]) -> None:
        """A start within round-off of a root is on it, and takes the side that it leaves to.

        But an event that jumps stays armed, or a ball that starts on its floor would fall through.
        One that has just `jumped`, as the phase before ended, keeps the side that it had then.
        """
        carry, limits = self.carry, self.inputs.plan.limits
        if carry.course is None or limits.all() or carry.status != Status.RUNNING:
            return
        reading = carry.course.reading
        unarmed = carry.course._replace(reading=reading._replace(sides=limits * 1.0))
        led = self.trial(_LEAD, carry._replace(course=unarmed))
        if led.course and led.status == Status.RUNNING:
            triggers = self.inputs.plan.triggers
            armed = np.array([jumped.get(x.name, -x.direction) * bool(x.then) for x in triggers])
            sides = np.where(armed * (armed * reading.gaps >= 0), armed, led.course.reading.sides)
            reading = led.course.reading._replace(gaps=reading.gaps, sides=sides)
            self.carry = carry._replace(course=carry.course._replace(reading=reading))

    def branch(self, carry: LoopState, clock: Clock, outputs: Times | None = None) -> "Driver":
        """Another driver of the same system, which is not watched."""
        own, inputs = self.retrying, self.inputs._replace(clock=clock)
        unwatched = carry._replace(
            watch=carry.watch._replace(due=math.inf, alarm=False),
            course=carry.course and carry.course._replace(outputs=0.0),
        )
        engine = RetryingEngine(
            self.engine, inputs, outputs, own.breakpoints, bool(own.needs_pivots)
        )
        return Driver(engine, unwatched)

    @property
    def steps(self) -> int:
        return int(self.carry.steps)

    @property
    def is_blocked(self) -> bool:
        """Whether the next step would pass the end of the last leg."""
        return bool(self.carry.course and self.carry.course.is_blocked)

    def look_ahead(self, count: int, carry: LoopState | None = None) -> Reached:
        """The outcome of some more steps, without moving."""
        return self.retrying.once(carry or self.carry, count)

    def trial(self, share: float, carry: LoopState | None = None) -> LoopState:
        """The same, for a share of one step."""
        return self.retrying.once(carry or self.carry, 1, Leg(share))[0]

    def advance(self, stop: int, leg: Leg | None = None, ahead: Reached | None = None) -> Reached:
        """Go towards step `stop`. Give the outcome, and the good rows on the way.

        `ahead` is the engine's answer for those steps, if that is already known.
        """
        began, single, retrying, leg = (
            self.carry,
            stop == self.steps + 1,
            self.retrying,
            leg or Leg(),
        )
        if single:
            outcome, rows = retrying.one_step(began, leg)
        elif ahead:
            outcome, rows = retrying.measured(*retrying.completed(ahead, leg))
        else:
            outcome, rows = retrying.measured(*retrying.once(began, stop - self.steps, leg))
        if outcome.status == Status.RUNNING:
            self.carry = outcome if leg.share == 1 or outcome.steps == began.steps else began
            return outcome, _without_repeats(rows, began)
        if outcome.status == Status.UNMEASURED:
            return outcome, rows[:-1]
        if single:  # a limit may stop the run where it stands
            return (
                outcome,
                rows if outcome.status < Status.UNSOLVED and outcome.t != began.t else rows[:0],
            )
        # Keeping the previous Jacobian would slow every step, so go over the chunk again.
        blocks: list[np.ndarray] = []
        last, outcome = int(outcome.steps), began
        while outcome.is_short_of(last) and not (
            outcome.watch.alarm or (blocks and self.is_blocked)
        ):
            outcome, rows = self.advance(max(last - 1, self.steps + 1), leg)
            blocks.append(rows)
        return outcome, np.concatenate(blocks)


def _without_repeats(rows: np.ndarray, began: LoopState) -> np.ndarray:
    """A call that ends with no further step shows the last state once more."""
    before = rows[-2, STEPS] if len(rows) > 1 and ends_a_step(rows[-2:-1])[0] else began.steps
    return rows[:-1] if rows[-1, STEPS] == before else rows
