"""A run in progress: what it saves, and how it ends."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .. import _trees, checks
from .._errors import InputError
from .._mechanics.inspection import glossary_of
from .._native import Call
from .._results import Checkpoint, Record, Sample
from .._waiting import waiting
from . import faults, problem
from .checkpoint import checkpoint_of, entry, restored, saved_state
from .engines import Reached, get_engine
from .inquiry import Inquiry
from .kernel import Clock, Crossing, Cursor, Setup, Status, cold_cursor, crossed, static_until
from .system import System, checked_state, checked_step
from .trials import BEHIND
from .walker import STEPS, TIME, Walker
from .watch import PERIOD, Watch

MAX_SAMPLES = 10**9
_MAX_STEPS = 2**53  # the count is a double
_LOOK_AHEAD = 32  # steps past the end, in which an instability that has begun would show
_SOARING = 1e6


def divide(start: float, duration: float, step: float) -> tuple[int, float]:
    """The number of whole steps, and the share of a step that is left over."""
    ratio = duration / abs(step)
    if ratio >= _MAX_STEPS:
        raise InputError(f"duration / step is {ratio:.3g} steps, which is too many to count.")
    # 0.3 / 0.1 is 2.9999999999999996, and a duration may be the difference of two late times.
    slack = min(1e-9 * ratio, 1e-9 + 1e-15 * ratio)
    late = min(2 * math.ulp(abs(start) + duration) / abs(step), ratio / 2)
    if abs(ratio - round(ratio)) <= max(slack, late):
        return round(ratio), 0.0
    return math.floor(ratio), ratio - math.floor(ratio)


class Pause(NamedTuple):
    """Where a run stands between two chunks."""

    row: np.ndarray  # of the last good sample, as a block of one
    cursor: Cursor  # at the last whole step
    status: str
    reason: str


class Run:
    """`pacing.blocks` drives it. A `member` of an ensemble fails where a lone run would refuse."""

    def __init__(
        self,
        system: System,
        state: Any,
        *,
        step: Any,
        duration: Any,
        save_every: Any = 1,
        until: Callable[..., Any] | Crossing | None = None,
        engine: str = "auto",
        checkpoint: Checkpoint | None = None,
        lanes: int = 1,
        member: bool = False,
        watch: Watch | None = None,
    ) -> None:
        if checkpoint is None and not member:  # an ensemble checks all its states first
            state = checked_state(system.model, state)
        step, duration = checked_step(step), checks.number("duration", duration, unit="s")
        if not _trees.is_concrete((system, state, step, duration)):
            raise InputError("simulate cannot run under jit, grad or vmap. Use lgvi.advance.")
        if duration < 0:
            raise InputError(f"duration is {duration:g}. To run backwards, make step negative.")
        self._duration, save_every = duration, checks.count("save_every", save_every)
        start = state.t if checkpoint is None else float(entry(checkpoint, "start"))
        self._whole_steps, self._last_share = divide(start, duration, step)
        resolution = math.ulp(abs(start) + duration)
        if 0 < min(abs(step) * save_every, duration) < 2 * resolution:
            raise InputError(
                f"Near t = {start:.10g} the time is kept only to {resolution:.1g}, which cannot "
                "tell the saved states apart. Count the time from a later origin."
            )
        self.total_steps = self._whole_steps + (self._last_share > 0)
        self.total_samples = 1 + math.ceil(self.total_steps / save_every)
        if self.total_samples > MAX_SAMPLES:
            raise InputError(
                f"This would save {self.total_samples:.3g} samples, and the limit is "
                f"{MAX_SAMPLES:.0e}. Raise save_every, or shorten the duration."
            )

        clock = Clock(start, step, 1.0, float(save_every), 0.0)
        static = None if until is None else static_until(until, state)
        self.setup = Setup(system, static, clock)
        self._events = ["until"] * (until is not None) + system.behaviour.limits
        cursor = cold_cursor(self.setup, state)
        cursor = cursor._replace(watch=watch or cursor.watch)
        cursor = cursor if checkpoint is None else restored(checkpoint, cursor)
        if cursor.steps > self._whole_steps:
            done = cursor.steps * abs(step)
            raise InputError(f"duration is the total, and the run has already covered {done:.10g}.")

        self.engine, self.notice = get_engine(engine, self.setup, cursor, lanes)
        self._walker = Walker(self.engine, self.setup, cursor)
        fault = faults.bad_start(self.setup, self._walker.cursor)
        if fault and not member:
            raise InputError(fault)
        self._checkpoint, self._latest = self._walker.cursor, self._walker.first_row
        self._first = self._sample(self._latest[0])
        self._saved_before: Sample | None = None
        self._origins = [self._walker.cursor]  # from which an inquiry can go over the last steps
        starts_at_zero = until is not None and self._walker.cursor.gaps[0] == 0
        self._starts_flat = starts_at_zero and self._walker.trial(1.0)[0].gaps[0] == 0
        self.warnings: list[str] = []
        self._problem = problem.described(system, until is not None)
        self.status, self.reason = "failed" if fault else "running", fault

    @classmethod
    def resumed(cls, record: Record, system: System, *, duration: Any, until: Any) -> "Run":
        """Go on from a checkpoint. The run's first sample is the checkpoint's."""
        problem.require_same(record.problem, problem.described(system, until is not None))
        saved = {key: entry(record.checkpoint, key) for key in ("step", "duration", "save_every")}
        saved |= {} if duration is None else {"duration": duration}
        state, engine = saved_state(record.checkpoint, system.model), record.engine
        run = cls(system, state, **saved, until=until, engine=engine, checkpoint=record.checkpoint)
        run.warnings += record.warnings
        return run

    @property
    def warning(self) -> str:
        """All that may be wrong with the results."""
        return "\n".join(self.warnings)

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
        found = self._sample(rows)
        return found if self._saved_before is None else found.like(self._saved_before)

    @property
    def unsaved(self) -> Sample | None:
        """The same, if it falls between saves. It is then not among the blocks so far."""
        return self.latest if self.steps % self.setup.clock.save_every else None

    @property
    def pause(self) -> Pause:
        status = "interrupted" if self.status == "running" else self.status
        return Pause(self._latest, self._checkpoint, status, self.reason)

    def record(self, scenario: str = "", pause: Pause | None = None) -> Record:
        _, cursor, status, reason = pause or self.pause
        checkpoint = checkpoint_of(self.setup.clock, self._duration, cursor)
        glossary = glossary_of(type(self.setup.system.model))
        ending = status, reason, self.engine.name, checkpoint, tuple(self.warnings)
        return Record(self._problem, glossary, scenario, *ending)

    def earlier(self, samples: Sample) -> Sample:
        """Those of a saved run's samples that come before this one's, which will be like them."""
        self._saved_before = samples.rows(slice(0))
        self._first.like(samples)  # so that a mismatch shows before any step
        on_grid = samples.steps % self.setup.clock.save_every == 0
        return samples.rows(on_grid & (samples.steps < self._first.steps))

    def standstill(self, record: Record) -> str:
        """Why a run that was resumed from this record has got no further; or ""."""
        if self.status != record.status or self.steps > entry(record.checkpoint, "steps") + 1:
            return ""
        if self.status == "finished" and self._duration == entry(record.checkpoint, "duration"):
            return f"The run had already finished, at t = {self.t:.10g}. Give a longer duration."
        if self.status != "stopped" or self.reason != record.reason:
            return ""
        cause = "until" if self.reason == "until" else f"the model's limit {self.reason!r}"
        return (
            f"The run cannot go on: {cause} stopped it at t = {self.t:.10g}, whatever its "
            "duration. Start a new run from its last state, with what stopped it changed."
        )

    def fail(self, reason: str) -> None:
        self.status, self.reason = "failed", reason

    def begin(self) -> np.ndarray:
        """The row of the first sample, if `save_every` picks it."""
        if self.status == "running" and self.steps == self.total_steps:
            return self._saved(self._walker.cursor, self._latest, 1.0)
        return self._latest[self._latest[:, STEPS] % self.setup.clock.save_every == 0]

    def _stop(self, count: int) -> int:
        """At a reading of the watch if it can, so that an unstable run can be cut back to one."""
        stop = self._walker.steps + count
        stop -= stop % PERIOD if count > PERIOD else 0
        return min(stop, self._whole_steps)

    def call_for(self, count: int) -> Call | None:
        """The engine's part of `advance(count)`, if several runs can share it."""
        stop = self._stop(count)
        is_plain = stop > self._walker.steps + 1 and not self._walker.cursor.watch.alarm
        return self._walker.call_for(stop) if is_plain else None

    def advance(self, count: int, ahead: Reached | None) -> np.ndarray:
        """Take up to this many steps, and give the rows of the samples that `save_every` picks.

        The run's own state changes only at the end, so an interruption within it loses nothing.
        """
        walker = self._walker
        if walker.cursor.watch.alarm:  # at the start
            self._settle(walker.cursor.watch)
            return self._latest[:0]
        share = 1.0 if walker.steps < self._whole_steps else self._last_share
        stop = self._stop(count) if share == 1 else self.total_steps
        outcome, rows = walker.advance(stop, share, ahead)
        return self._saved(outcome, rows, share)

    def _sample(self, row: np.ndarray) -> Sample:
        return self.engine.sample.unflatten(row)

    def _saved(self, outcome: Cursor, rows: np.ndarray, share: float) -> np.ndarray:
        walker, clock = self._walker, self.setup.clock
        status, reason = self._ending(outcome, share)
        if status == "unstable":
            rows, status = rows[rows[:, STEPS] <= walker.cursor.watch.quiet], "failed"
            rows = rows[rows[:, STEPS] % clock.save_every == 0]
        else:
            self._checkpoint = walker.cursor
        latest = rows[-1:] if len(rows) else self._latest
        if status == "finished":  # exactly, where the steps add up only within round-off
            latest[0, TIME] = clock.start + math.copysign(self._duration, clock.step)
        self._latest, self.status, self.reason = latest, status, reason
        self._origins.append(walker.cursor)
        while self._origins[1:] and self._origins[1].steps <= walker.steps - BEHIND:
            del self._origins[0]
        return rows[rows[:, STEPS] % clock.save_every == 0]

    def _ending(self, outcome: Cursor, share: float) -> tuple[str, str]:
        """The status and the reason."""
        walker = self._walker
        if outcome.status == Status.UNMEASURED:
            return "failed", faults.unmeasured(self.setup, outcome)
        if outcome.status == Status.UNSOLVED:
            with waiting("looking for the cause of a failed step, and for a cure"):
                return "failed", self._inquiry().unsolved(share, outcome)
        if walker.cursor.watch.alarm and (failure := self._settle(walker.cursor.watch)):
            return "unstable", failure
        if outcome.status == Status.RUNNING and outcome.steps < self.total_steps:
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
        if jump := walker.jump:
            self._warn(
                f"until jumped from {jump.before:.6g} to {jump.after:.6g} where the run stopped, "
                "and did not pass through zero. If that is no event, make it continuous."
            )
        return "stopped", self._events[
            np.argmax(crossed(self.setup, walker.cursor.gaps, outcome.gaps))
        ]

    def _warn(self, *warnings: str) -> None:
        """A resumed run may come upon the same again."""
        self.warnings += [warning for warning in warnings if warning not in self.warnings]

    def _inquiry(self) -> Inquiry:
        early = [x for x in self._origins if x.steps <= self._walker.steps - BEHIND]
        return Inquiry(
            self._walker, (early or self._origins[:1])[-1], self._first, self._whole_steps
        )

    def _settle(self, watch: Watch) -> str:
        """Look into an alarm, and give the failure if it is one."""
        walker = self._walker
        walker.cursor = walker.cursor._replace(watch=watch)
        with waiting("checking the accuracy of the run"):
            bars, warnings, failure = self._inquiry().verdict()
        self._warn(*warnings)
        quiet = watch.quiet if failure else walker.cursor.steps
        walker.cursor = walker.cursor._replace(
            watch=watch._replace(bars=bars, alarm=False, quiet=quiet)
        )
        return failure

    def _imbalance(self, row: np.ndarray, watch: Watch) -> float:
        at = self._sample(row)
        return abs(at.energy - at.work - watch.first)

    def _last_look(self, count: int) -> str:
        """Read the watch once more, and take some steps past the end. Give any failure."""
        walker = self._walker
        if not walker.cursor.tally.steps:
            return ""
        watch = walker.cursor.watch
        ahead, rows = walker.look_ahead(
            count, walker.cursor._replace(watch=watch._replace(due=0.0))
        )
        if ahead.watch.alarm and ahead.steps == walker.steps:
            if failure := self._settle(ahead.watch):
                return failure
            ahead, rows = walker.look_ahead(count)
        # In orbit, a string can fly apart with an error that is small beside p·v.
        noise, soared = 1e-14 * abs(watch.first), self._imbalance(rows[-1], watch) / _SOARING
        has_soared = soared > max(abs(watch.last - watch.first), noise) and (
            soared > max(self._imbalance(walker.look_ahead(0)[1][0], watch), noise) > 0
        )
        has_drifted = ahead.watch.alarm and "drift" in ahead.watch.raised()
        if has_soared or has_drifted or ahead.status in (Status.UNSOLVED, Status.UNMEASURED):
            with waiting("checking the stability of the run"):
                return self._inquiry().instability()
        return ""
