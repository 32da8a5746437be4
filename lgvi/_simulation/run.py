"""A run in progress: what it saves, and how it ends."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .. import _trees, checks
from .._errors import InputError
from .._mechanics.inspection import glossary_of, limit_names
from .._native import Call
from .._results import Checkpoint, Record, Sample
from .._solver.integrator import cold_memory
from . import diagnosis, problem
from .checkpoint import checkpoint_of, entry, restored, saved_state
from .engines import Reached, get_engine
from .kernel import Clock, Crossing, Cursor, Setup, Status, crossed, static_until
from .stability import EnergyWatch, past_declared_limit, stiffness
from .system import System, checked_state, checked_step
from .walker import Walker

MAX_SAMPLES = 10**9
COARSE_WARNING = "The energy error is as large as the kinetic energy"
_MAX_STEPS = 2**53  # the count is a double
_LOOK_AHEAD = 32  # steps past the end, in which an instability that has begun would show
STEPS, _TIME = Sample._fields.index("steps"), Sample._fields.index("t")  # columns of a row


def divide(duration: float, step: float) -> tuple[int, float]:
    """The number of whole steps, and the share of a step that is left over."""
    ratio = duration / abs(step)
    if ratio >= _MAX_STEPS:
        raise InputError(f"duration / step is {ratio:.3g} steps, which is too many to count.")
    if abs(ratio - round(ratio)) <= min(1e-9 * ratio, 1e-9 + 1e-15 * ratio):
        return round(ratio), 0.0  # 0.3 / 0.1 is 2.9999999999999996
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
    ) -> None:
        if checkpoint is None and not member:  # an ensemble checks all its states first
            state = checked_state(system.model, state)
        step, duration = checked_step(step), checks.number("duration", duration)
        if not _trees.is_concrete((system, state, step, duration)):
            raise InputError("simulate cannot run under jit, grad or vmap. Use lgvi.advance.")
        if duration < 0:
            raise InputError(f"duration is {duration:g}. To run backwards, make step negative.")
        self._duration, save_every = duration, checks.count("save_every", save_every)
        self._whole_steps, self._last_share = divide(duration, step)
        self.total_steps = self._whole_steps + (self._last_share > 0)
        self.total_samples = 1 + math.ceil(self.total_steps / save_every)
        if self.total_samples > MAX_SAMPLES:
            raise InputError(
                f"This would save {self.total_samples:.3g} samples, and the limit is "
                f"{MAX_SAMPLES:.0e}. Raise save_every, or shorten the duration."
            )

        start = state.t if checkpoint is None else float(entry(checkpoint, "start"))
        clock = Clock(start, step, 1.0, float(save_every), 0.0)
        static = None if until is None else static_until(until, state)
        self.setup = Setup(system, static, clock)
        self._events = ["until"] * (until is not None) + limit_names(system.model)
        memory = cold_memory(system.model, system.rule, state)
        cursor = Cursor(memory, 0.0, np.full(len(self._events), np.nan), float(Status.RUNNING))
        cursor = cursor if checkpoint is None else restored(checkpoint, cursor)
        if cursor.steps > self._whole_steps:
            done = cursor.steps * abs(step)
            raise InputError(f"duration is the total, and the run has already covered {done:.10g}.")

        self.engine, self.notice = get_engine(engine, self.setup, cursor, lanes)
        self._walker = Walker(self.engine, self.setup, cursor)
        fault = diagnosis.bad_start(self.setup, self._walker.cursor, self._events)
        if fault and not member:
            raise InputError(fault)
        self._checkpoint, self._latest = self._walker.cursor, self._walker.first_row
        self._first = self._sample(self._latest[0])
        self._saved_before: Sample | None = None
        self._watch = EnergyWatch(latest := self.latest)
        self.warning = past_declared_limit(system, step, latest)
        self._problem = problem.described(system, until is not None)
        self.status, self.reason = "failed" if fault else "running", fault

    @classmethod
    def resumed(cls, record: Record, system: System, *, duration: Any, until: Any) -> "Run":
        """Go on from a checkpoint. The run's first sample is the checkpoint's."""
        problem.require_same(record.problem, problem.described(system, until is not None))
        saved = {key: entry(record.checkpoint, key) for key in ("step", "duration", "save_every")}
        saved |= {} if duration is None else {"duration": duration}
        state, engine = saved_state(record.checkpoint, system.model), record.engine
        return cls(system, state, **saved, until=until, engine=engine, checkpoint=record.checkpoint)

    @property
    def steps(self) -> int:
        return int(self._latest[0, STEPS])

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
        return Record(
            self._problem, glossary, scenario, status, reason, self.engine.name, checkpoint
        )

    def earlier(self, samples: Sample) -> Sample:
        """Those of a saved run's samples that come before this one's, which will be like them."""
        self._saved_before = samples.rows(slice(0))
        self._first.like(samples)  # so that a mismatch shows before any step
        on_grid = samples.steps % self.setup.clock.save_every == 0
        return samples.rows(on_grid & (samples.steps < self._first.steps))

    def fail(self, reason: str) -> None:
        self.status, self.reason = "failed", reason

    def begin(self) -> np.ndarray:
        """The row of the first sample, if `save_every` picks it."""
        return self._saved(self._latest)

    def call_for(self, count: int) -> Call | None:
        """The engine's part of `advance(count)`, if several runs can share it."""
        stop = min(self._walker.steps + count, self._whole_steps)
        return self._walker.call_for(stop) if stop > self._walker.steps + 1 else None

    def advance(self, count: int, ahead: Reached | None) -> np.ndarray:
        """Take up to this many steps, and give the rows of the samples that `save_every` picks."""
        return self._saved(self._advance(count, ahead))

    def _saved(self, rows: np.ndarray) -> np.ndarray:
        if self.status == "running" and self.steps == self.total_steps:
            self._finish(rows)
        return rows[rows[:, STEPS] % self.setup.clock.save_every == 0]

    def _sample(self, row: np.ndarray) -> Sample:
        return self.engine.sample.unflatten(row)

    def _advance(self, count: int, ahead: Reached | None) -> np.ndarray:
        walker, step = self._walker, self.setup.clock.step
        share = 1.0 if walker.steps < self._whole_steps else self._last_share
        stop = min(walker.steps + count, self._whole_steps) if share == 1 else self.total_steps
        outcome, rows = walker.advance(stop, share, ahead)
        good = np.concatenate([self._latest, rows])
        samples = self._sample(rows)
        self.warning = self.warning or past_declared_limit(self.setup.system, step, samples)
        suspect = self._watch.first_suspect(samples)
        if suspect is not None and self._blows_up(good[suspect], good[suspect + 1]):
            self._latest = good[suspect : suspect + 1]
            return rows[:suspect]
        self._checkpoint, self._latest = walker.cursor, (rows if len(rows) else good)[-1:]
        if outcome.status == Status.CROSSED:
            event = np.argmax(crossed(self.setup, walker.cursor.gaps, outcome.gaps))
            self.status, self.reason = "stopped", self._events[event]
        elif outcome.status == Status.UNMEASURED:
            self.fail(diagnosis.unmeasured(self.setup, outcome))
        elif outcome.status == Status.UNSOLVED:
            self.fail(
                diagnosis.unsolved(
                    self.setup, share * step, self._first, self._sample(good[-1]), outcome
                )
            )
        return rows

    def _blows_up(self, *rows: np.ndarray) -> bool:
        """Settle a suspicion, and fail the run if it was right."""
        step, samples = self.setup.clock.step, list(map(self._sample, rows))
        found = stiffness(self.setup.system, step, self._first, *samples)
        if found.is_unstable(step):
            remedy = found.remedy(step) + diagnosis.hints(self.setup, self._first, samples[0])
            self.fail(f"The run is unstable after t = {samples[0].t:.10g}. {remedy}")
        elif len(rows) > 1 and abs(step) * found.frequency > 1 and not self.warning:
            self.warning = f"{COARSE_WARNING} at t = {samples[1].t:.10g}. {found.remedy(step)}"
        return self.status == "failed"

    def _finish(self, rows: np.ndarray) -> None:
        clock = self.setup.clock
        # Exactly, where the steps add up to the duration only within round-off.
        rows[-1, _TIME] = self._latest[0, _TIME] = clock.start + math.copysign(
            self._duration, clock.step
        )
        self.status = "finished"
        if self._whole_steps:
            outcome, rows = self._walker.look_ahead(_LOOK_AHEAD)
            ahead, watch = self._sample(rows), self._watch
            broke = outcome.status in (Status.UNSOLVED, Status.UNMEASURED)
            if (
                broke
                or watch.has_soared(self.latest, ahead)
                or watch.first_suspect(ahead) is not None
            ):
                self._blows_up(self._latest[0])
