"""Moves a run along its grid of steps, a chunk at a time, up to a failure or an event."""

import math

import numpy as np

from .._engines.engine import Reached
from .._engines.loop import Clock, LoopState, Status
from .events import Jump, located, off_the_root
from .retries import RetryingEngine


class Driver:
    """`carry` is always at a whole, good step. Where it pauses changes no result."""

    def __init__(self, retrying: RetryingEngine, carry: LoopState) -> None:
        self.retrying, self.engine, self.inputs = retrying, retrying.engine, retrying.inputs
        carry, self.first_row = retrying.measured(*retrying.once(carry, 0))
        self.carry = off_the_root(retrying, carry)
        self.jump: Jump | None = None  # of `until`, if that is what stopped it

    def branch(self, carry: LoopState, clock: Clock) -> "Driver":
        """Another driver of the same system, which is not watched."""
        inputs, needs_pivots = self.inputs._replace(clock=clock), bool(self.retrying.needs_pivots)
        unwatched = carry._replace(watch=carry.watch._replace(due=math.inf, alarm=False))
        return Driver(RetryingEngine(self.engine, inputs, needs_pivots), unwatched)

    @property
    def steps(self) -> int:
        return int(self.carry.steps)

    def look_ahead(self, count: int, carry: LoopState | None = None) -> Reached:
        """The outcome of some more steps, without moving."""
        return self.retrying.once(carry or self.carry, count)

    def trial(self, share: float, carry: LoopState | None = None) -> LoopState:
        """The same, for a share of one step."""
        return self.retrying.once(carry or self.carry, 1, share)[0]

    def advance(self, stop: int, share: float = 1.0, ahead: Reached | None = None) -> Reached:
        """Go towards step `stop`. Give the outcome, and the rows of the good samples on the way.

        `ahead` is the engine's answer for those steps, if that is already known.
        """
        began, single = self.steps, stop == self.steps + 1
        if single:
            outcome, rows = self.retrying.one_step(self.carry, share)
            if outcome.status == Status.CROSSED:
                outcome, rows, self.jump = located(self.retrying, self.carry, outcome, rows, share)
        else:
            outcome, rows = self.retrying.measured(*(ahead or self.look_ahead(stop - self.steps)))
        if outcome.status == Status.RUNNING:
            self.carry = outcome if share == 1 or outcome.steps == began else self.carry
            return outcome, rows if outcome.steps > began else rows[:0]
        if outcome.status == Status.UNMEASURED:
            return outcome, rows[:-1]
        if single:
            return outcome, rows if outcome.status == Status.CROSSED else rows[:0]
        # Keeping the previous state would slow every step, so go over the chunk again.
        last, blocks, outcome = int(outcome.steps), [], self.carry
        while outcome.status == Status.RUNNING and self.steps < last and not outcome.watch.alarm:
            outcome, rows = self.advance(max(last - 1, self.steps + 1))
            blocks.append(rows)
        return outcome, np.concatenate(blocks)
