"""Moves a cursor along the grid of steps, past failed steps and up to events."""

import copy
import math

import numpy as np

from .. import _trees
from .._native import Call
from .._results import Sample
from .._solver.newton import Wear
from . import faults
from .crossings import LEAD, Jump, jump_at, root_of
from .engines import Engine, Reached, call_of, get_engine
from .kernel import Clock, Cursor, Setup, Status, crossed

STEPS, TIME = Sample._fields.index("steps"), Sample._fields.index("t")  # columns of a row
_EPSILON = float(np.finfo(float).eps)
_LARGEST_RETRIED = 3000  # unknowns; pivots chosen by their values may need dense matrices
_SMALL = 30  # unknowns that XLA compiles in a few seconds
_TINY_SHARE = 2.0**-20


class Walker:
    """`cursor` is always at a whole, good step. Where it pauses changes no result."""

    def __init__(self, engine: Engine, setup: Setup, cursor: Cursor) -> None:
        self.engine, self.setup, self.cursor = engine, setup, cursor
        self.jump: Jump | None = None  # of `until`, if that is what stopped it
        self._fields = _trees.flatten_now(setup.system)
        self._needs_pivots: bool | None = None  # not yet known
        self._start()

    def _start(self) -> None:
        self.cursor, self.first_row = self._measured(*self.look_ahead(0))
        if self.setup.until is not None and not self.steps and self.cursor.status == Status.RUNNING:
            # A start within round-off of a root is on it, and takes the side that it leaves to.
            gaps, led = self.cursor.gaps, self.trial(LEAD)[0]
            if led.status in (Status.RUNNING, Status.CROSSED):
                self.cursor = self.cursor._replace(gaps=np.append(led.gaps[0], gaps[1:]))

    def branch(self, cursor: Cursor, clock: Clock) -> "Walker":
        """Another walker on the same system, which is not watched."""
        twin = copy.copy(self)
        twin.setup, twin._needs_pivots = self.setup._replace(clock=clock), bool(self._needs_pivots)
        twin.cursor = cursor._replace(watch=cursor.watch._replace(due=math.inf, alarm=False))
        twin._start()
        return twin

    @property
    def steps(self) -> int:
        return int(self.cursor.steps)

    def call_for(self, stop: float, share: float = 1.0, cursor: Cursor | None = None) -> Call:
        """What an engine needs to go on to a step."""
        clock = self.setup.clock._replace(stop=float(stop), share=share)
        return call_of(self._fields, clock, cursor or self.cursor)

    def look_ahead(self, count: int, cursor: Cursor | None = None) -> Reached:
        """The outcome of some more steps, without moving."""
        return self.engine(self.call_for(self.steps + count, cursor=cursor))

    def trial(self, share: float, cursor: Cursor | None = None) -> Reached:
        """The same, for a share of one step."""
        return self.engine(self.call_for(self.steps + 1, share, cursor))

    def advance(self, stop: int, share: float = 1.0, ahead: Reached | None = None) -> Reached:
        """Go towards step `stop`. Give the outcome, and the rows of the good samples on the way.

        `ahead` is the engine's answer to `call_for(stop)`, if that is already known.
        """
        began, single = self.steps, stop == self.steps + 1
        if single:
            outcome, rows = self._one_step(share)
            if outcome.status == Status.CROSSED:
                outcome, rows = self._locate(outcome, rows, share)
        else:
            outcome, rows = self._measured(*(ahead or self.look_ahead(stop - self.steps)))
        if outcome.status == Status.RUNNING:
            self.cursor = outcome if share == 1 or outcome.steps == began else self.cursor
            return outcome, rows if outcome.steps > began else rows[:0]
        if outcome.status == Status.UNMEASURED:
            return outcome, rows[:-1]
        if single:
            return outcome, rows if outcome.status == Status.CROSSED else rows[:0]
        # Keeping the previous state would slow every step, so go over the chunk again.
        last, blocks, outcome = int(outcome.steps), [], self.cursor
        while outcome.status == Status.RUNNING and self.steps < last and not outcome.watch.alarm:
            outcome, rows = self.advance(max(last - 1, self.steps + 1))
            blocks.append(rows)
        return outcome, np.concatenate(blocks)

    def _one_step(self, share: float) -> Reached:
        """A step that fails is tried from the velocity, from rest, and with other pivots."""
        outcome, rows = self.trial(share)
        if outcome.status != Status.UNSOLVED:
            return self._measured(outcome, rows)
        memory, rest = self.cursor.memory, np.zeros_like(self.cursor.memory.trend)
        (row,) = self._measured(*self.look_ahead(0))[1]
        here = self.engine.sample.unflatten(row)
        velocity = np.append(_trees.flatten_now(here.v), rest)[: len(rest)]
        for guess in (velocity, rest):
            phase = memory.phase._replace(rates=guess, wear=Wear())
            cold = self.cursor._replace(memory=memory._replace(phase=phase, trend=rest, warm=False))
            again, rows = self.trial(share, cold)
            if again.status != Status.UNSOLVED:
                return self._measured(again, rows)
        if self._may_use_pivots() and (self._needs_pivots or self._is_pivot(outcome, here, share)):
            again, rows = self._with_jax(self.steps + 1, share, cold)
            if again.status != Status.UNSOLVED:
                self._needs_pivots = True
                return self._measured(again, rows)
        return outcome, rows

    def _may_use_pivots(self) -> bool:
        is_possible = self.engine.name != "jax" and self._needs_pivots is not False
        return is_possible and self.cursor.memory.trend.size <= _LARGEST_RETRIED

    def _is_pivot(self, failed: Cursor, here: Sample, share: float) -> bool:
        """Whether a poor pivot is likely enough to be worth the wait for XLA."""
        is_singular = np.isnan(failed.memory.phase.residual) and failed.memory.trend.size <= _SMALL
        if not is_singular and self.trial(_TINY_SHARE)[0].status != Status.UNSOLVED:
            return False
        return not faults.within_step(self.setup, share * self.setup.clock.step, here)

    def _measured(self, outcome: Cursor, rows: np.ndarray) -> Reached:
        """The same last chance, for the velocity of the last sample."""
        is_lost = outcome.status != Status.UNMEASURED or not self._may_use_pivots()
        if is_lost or (not self._needs_pivots and faults.at_state(self.setup, outcome)):
            return outcome, rows.copy()  # a view would keep the whole block alive
        running = outcome._replace(status=float(Status.RUNNING))
        again, row = self._with_jax(outcome.steps, 1.0, running)
        self._needs_pivots = self._needs_pivots or bool(again.status == Status.RUNNING) or None
        return again._replace(kept=outcome.kept), np.concatenate([rows[:-1], row])

    def _with_jax(self, stop: float, share: float, cursor: Cursor) -> Reached:
        return get_engine("jax", self.setup, cursor)[0](self.call_for(stop, share, cursor))

    def _locate(self, beyond: Cursor, rows: np.ndarray, share: float) -> Reached:
        """Shorten the step to end at the first event. The outcome's gaps show which that was.

        It ends just past `until`, so that a new run can leave, but just short of a limit.
        """
        parts, jump = {}, None
        for event in np.flatnonzero(crossed(self.setup, self.cursor.gaps, beyond.gaps)).tolist():

            def gap(part: float, event: int = event) -> float:
                outcome = self._one_step(part)[0] if part > _EPSILON else self.cursor
                return float(np.nan_to_num(outcome.gaps[event]))

            is_until = event == 0 and self.setup.until is not None
            first = min(LEAD, share / 2) if is_until and not self.steps else 0.0
            parts[event] = root_of(gap, first, share, zero_counts=is_until)
            if is_until and (jump := jump_at(gap, parts[0], share)) and jump.is_wrap:
                del parts[0]
        if not parts:
            return beyond._replace(status=float(Status.RUNNING)), rows
        part, event = min((part, event) for event, part in parts.items())
        is_until = event == 0 and self.setup.until is not None
        self.jump = jump if is_until else None
        stopped = beyond._replace(
            gaps=np.where(np.arange(len(beyond.gaps)) == event, beyond.gaps, self.cursor.gaps)
        )
        for nudge in (0.0, *(_EPSILON * 2.0 ** np.arange(54))):
            trial = min(max(part + nudge, 2 * _EPSILON), share) if is_until else part - nudge
            if trial <= _EPSILON:
                break
            outcome, rows = self._one_step(trial)
            if outcome.status in (Status.UNSOLVED, Status.UNMEASURED):
                return outcome, rows[:0]
            if crossed(self.setup, self.cursor.gaps, outcome.gaps)[event] == is_until:
                if rows[0, TIME] == (t := self.cursor.memory.phase.state.t):
                    rows[0, TIME] = np.nextafter(t, self.setup.clock.step * math.inf)
                return stopped, rows
        return stopped, rows[:0]
