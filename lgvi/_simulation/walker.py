"""Moves a cursor along the grid of steps, past failed steps and up to events."""

from typing import Any

import numpy as np

from .. import _trees
from .._native import Call
from .engines import Engine, Reached, call_of, get_engine
from .kernel import Cursor, Setup, Status, crossed

_EPSILON = float(np.finfo(float).eps)
_LARGEST_RETRIED = 3000  # unknowns; the second chance may need dense matrices


class Walker:
    """`cursor` is always at a whole, good step. Where it pauses changes no result."""

    def __init__(self, engine: Engine, setup: Setup, cursor: Cursor) -> None:
        self.engine, self.setup, self.cursor = engine, setup, cursor
        self._fields = _trees.flatten_now(setup.system)
        self.cursor, self.first_row = self._measured(*self.look_ahead(0))

    @property
    def steps(self) -> int:
        return int(self.cursor.steps)

    def call_for(self, stop: Any, share: float = 1.0, cursor: Cursor | None = None) -> Call:
        """What an engine needs to go on to a step."""
        clock = self.setup.clock._replace(stop=float(stop), share=share)
        return call_of(self._fields, clock, cursor or self.cursor)

    def look_ahead(self, count: int) -> Reached:
        """The outcome of some more steps, without moving."""
        return self.engine(self.call_for(self.steps + count))

    def advance(self, stop: int, share: float = 1.0, ahead: Reached | None = None) -> Reached:
        """Go towards step `stop`. Give the outcome, and the rows of the good samples on the way.

        `ahead` is the engine's answer to `call_for(stop)`, if that is already known.
        """
        single = stop == self.steps + 1
        if single:
            outcome, rows = self._one_step(share)
        else:
            outcome, rows = self._measured(*(ahead or self.look_ahead(stop - self.steps)))
        if outcome.status == Status.RUNNING:
            self.cursor = outcome if share == 1 else self.cursor
            return outcome, rows
        if outcome.status == Status.UNMEASURED:
            return outcome, rows[:-1]
        if single:
            return (
                self._locate(outcome, share)
                if outcome.status == Status.CROSSED
                else (outcome, rows[:0])
            )
        # Keeping the previous state would slow every step, so go over the chunk again.
        last, blocks, outcome = int(outcome.steps), [], self.cursor
        while outcome.status == Status.RUNNING and self.steps < last:
            outcome, rows = self.advance(max(last - 1, self.steps + 1))
            blocks.append(rows)
        return outcome, np.concatenate(blocks)

    def _can_retry(self) -> bool:
        return self.cursor.memory.trend.size <= _LARGEST_RETRIED

    def _one_step(self, share: float) -> Reached:
        """If the step fails, try it again with no guess, and with pivots chosen by their values."""
        outcome, rows = self.engine(self.call_for(self.steps + 1, share))
        if outcome.status == Status.UNSOLVED and self._can_retry():
            memory, rest = self.cursor.memory, np.zeros_like(self.cursor.memory.trend)
            memory = memory._replace(
                phase=memory.phase._replace(rates=rest), trend=rest, warm=False
            )
            cold = self.cursor._replace(memory=memory)
            outcome, rows = self._with_jax(self.steps + 1, share, cold)
        return self._measured(outcome, rows)

    def _measured(self, outcome: Cursor, rows: np.ndarray) -> Reached:
        """The same second chance, for the velocity of the last sample."""
        if (
            outcome.status != Status.UNMEASURED
            or self.engine.name == "jax"
            or not self._can_retry()
        ):
            return outcome, rows.copy()  # a view would keep the whole block alive
        again, row = self._with_jax(
            outcome.steps, 1.0, outcome._replace(status=float(Status.RUNNING))
        )
        return again._replace(kept=outcome.kept), np.concatenate([rows[:-1], row])

    def _with_jax(self, stop: Any, share: float, cursor: Cursor) -> Reached:
        return get_engine("jax", self.setup, cursor)[0](self.call_for(stop, share, cursor))

    def _locate(self, beyond: Cursor, share: float) -> Reached:
        """Shorten the step to end at the first event. The outcome's gaps show which that was.

        It ends just past `until`, so that a new run can leave, but just short of a limit.
        """
        from scipy.optimize import brentq

        def gap(part: float, event: int) -> float:
            outcome = self._one_step(part)[0] if part > _EPSILON else self.cursor
            return float(np.nan_to_num(outcome.gaps[event]))

        def root(event: int) -> float:
            return brentq(gap, 0.0, share, (event,), xtol=_EPSILON, disp=False)

        events = np.flatnonzero(crossed(self.setup, self.cursor.gaps, beyond.gaps)).tolist()
        part, event = min((root(event), event) for event in events)
        is_until = event == 0 and self.setup.until is not None
        stopped = beyond._replace(
            gaps=np.where(np.arange(len(beyond.gaps)) == event, beyond.gaps, self.cursor.gaps)
        )
        for nudge in (0.0, *(_EPSILON * 2.0 ** np.arange(54))):
            trial = min(max(part + nudge, 2 * _EPSILON), share) if is_until else part - nudge
            if trial <= _EPSILON:
                break
            outcome, rows = self._one_step(trial)
            if outcome.status == (Status.CROSSED if is_until else Status.RUNNING):
                return stopped, rows
            if outcome.status in (Status.UNSOLVED, Status.UNMEASURED):
                return outcome, rows[:0]
        return stopped, self.first_row[:0]
