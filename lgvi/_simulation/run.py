"""Drives an engine in chunks, and deals with what ends a run."""

import math
import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import numpy as np

from .. import _trees, checks
from .._errors import InputError
from .._solver.integrator import cold_memory
from . import diagnosis
from .engines import get_engine
from .kernel import Clock, Cursor, Sample, Setup, Status, crossed, static_until
from .system import System, checked_state, checked_step
from .trajectory import Trajectory

_CHUNK_SECONDS = 0.1  # how often control comes back to Python, for progress and Ctrl-C
_MAX_STEPS = 2**53  # the count is a double
_STEPS, _TIME = Sample._fields.index("steps"), Sample._fields.index("t")  # columns of a row
_EPSILON = float(np.finfo(float).eps)


def divide(duration: float, step: float) -> tuple[int, float]:
    """The number of whole steps, and the share of a step that is left over."""
    ratio = duration / abs(step)
    if ratio >= _MAX_STEPS:
        raise InputError(f"duration / step is {ratio:.3g} steps, which is too many to count.")
    if abs(ratio - round(ratio)) <= min(1e-9 * ratio, 1e-9 + 4 * _EPSILON * ratio):
        return round(ratio), 0.0  # 0.3 / 0.1 is 2.9999999999999996
    return math.floor(ratio), ratio - math.floor(ratio)


class Run:
    """A run in progress. Its results do not depend on where the chunks end."""

    def __init__(
        self,
        system: System,
        state: Any,
        *,
        step: Any,
        duration: Any,
        save_every: Any = 1,
        until: Callable[..., Any] | None = None,
        engine: str = "auto",
    ) -> None:
        state, step = checked_state(system.model, state), checked_step(step)
        duration = checks.number("duration", duration)
        if not _trees.is_concrete((system, state, step, duration)):
            raise InputError("simulate cannot run under jit, grad or vmap. Use lgvi.advance.")
        if duration < 0:
            raise InputError(f"duration is {duration:g}. To run backwards, make step negative.")
        if until is not None and not callable(until):
            raise InputError(f"until must be a function of (t, q, v). Got {until!r}.")
        self._whole_steps, self._last_share = divide(duration, step)
        self.total_steps = self._whole_steps + (self._last_share > 0)
        self._end = state.t + math.copysign(duration, step)

        clock = Clock(state.t, step, 1.0, float(checks.count("save_every", save_every)), 0.0)
        static = None if until is None else static_until(until, state)
        self.setup = jax.device_get(Setup(system, static, clock))
        memory = cold_memory(system.model, system.rule, state)
        self.cursor = Cursor(
            memory, 0.0, np.zeros(0 if until is None else 1), float(Status.RUNNING)
        )
        self.engine = get_engine(engine, self.setup, self.cursor)
        self.status, self.reason = "running", ""
        self._interrupted = False

        self.cursor, self._latest = self._measured(*self.engine(self.setup, self.cursor))
        self._saved_steps = -1.0
        if self.cursor.status != Status.RUNNING or np.isnan(self.cursor.gaps).any():
            raise InputError(diagnosis.unmeasured(self.setup, self.cursor))

    @property
    def steps(self) -> int:
        return int(self.cursor.steps)

    @property
    def time(self) -> float:
        return float(self._latest[0, _TIME])

    def blocks(self) -> Iterator[np.ndarray]:
        """Take the steps, and give the saved samples as rows. A block may be empty."""
        yield self.unsaved()
        chunk = 64
        while self.status == "running" and self.steps < self.total_steps:
            if self._interrupted:
                self.status = "interrupted"
                break
            began = time.perf_counter()
            if self.steps < self._whole_steps:
                rows = self._advance(min(self.steps + chunk, self._whole_steps), 1.0)
            else:
                rows = self._advance(self.total_steps, self._last_share)
            chunk = max(
                1, int(chunk * min(8, _CHUNK_SECONDS / (time.perf_counter() - began + 1e-9)))
            )
            chunk = min(chunk, self.total_steps)
            if self.status == "running" and self.steps == self.total_steps:
                rows[-1, _TIME] = (
                    self._end
                )  # exactly, where the steps add up to it within round-off
            if len(rows):
                self._latest = rows[-1:]
            rows = rows[rows[:, _STEPS] % self.setup.clock.save_every == 0]
            self._saved_steps = rows[:, _STEPS].max(initial=self._saved_steps)
            yield rows
        if self.status == "running":
            self.status = "finished"
        yield self.unsaved()

    def interrupt(self) -> None:
        """End the run at the next pause. A signal handler may call this."""
        self._interrupted = True

    def unsaved(self) -> np.ndarray:
        """The latest good sample, unless it has been given already."""
        rows = self._latest[self._latest[:, _STEPS] > self._saved_steps]
        self._saved_steps = self._latest[0, _STEPS]
        return rows

    def trajectory(self, blocks: Sequence[np.ndarray]) -> Trajectory:
        fields = self.engine.sample.unflatten(np.concatenate(blocks))._asdict()
        fields |= {name: dict(fields[name]) for name in ("momentum", "observables")}
        fields["steps"] = int(fields["steps"][-1])
        return Trajectory(**fields, status=self.status, reason=self.reason, engine=self.engine.name)

    def _until(self, stop: float, share: float = 1.0) -> Setup:
        return self.setup._replace(clock=self.setup.clock._replace(stop=float(stop), share=share))

    def _advance(self, stop: int, share: float) -> np.ndarray:
        """Move the cursor towards `stop`, and give the good samples on the way."""
        if stop == self.steps + 1:
            cursor, rows = self._one_step(share)
        else:
            cursor, rows = self._measured(*self.engine(self._until(stop), self.cursor))
        if cursor.status == Status.RUNNING:
            self.cursor = cursor
            return rows
        if cursor.status == Status.UNMEASURED:
            self.status, self.reason = "failed", diagnosis.unmeasured(self.setup, cursor)
            return rows[:-1]
        if stop > self.steps + 1:
            # Keeping the previous state would slow every step, so go over the chunk again.
            last = int(cursor.steps)
            blocks = [rows[:0]]
            while self.status == "running" and self.steps < last:
                blocks.append(self._advance(max(last - 1, self.steps + 1), 1.0))
            return np.concatenate(blocks)
        if cursor.status == Status.CROSSED:
            cursor, rows = self._locate(cursor, share)
        if cursor.status == Status.CROSSED:
            self.cursor, self.status, self.reason = cursor, "stopped", "until"
            return rows
        before = self.engine.sample.unflatten(
            self.engine(self._until(self.steps), self.cursor)[1][0]
        )
        self.status = "failed"
        self.reason = diagnosis.unsolved(self._until(stop, share), before, cursor)
        return rows[:0]

    def _one_step(self, share: float) -> tuple[Cursor, np.ndarray]:
        """If the step fails, try it again with no guess, and with pivots chosen by their values."""
        setup = self._until(self.steps + 1, share)
        cursor, rows = self.engine(setup, self.cursor)
        if cursor.status == Status.UNSOLVED:
            memory, rest = self.cursor.memory, np.zeros_like(self.cursor.memory.trend)
            cold = self.cursor._replace(
                memory=memory._replace(
                    phase=memory.phase._replace(rates=rest), trend=rest, warm=False
                )
            )
            cursor, rows = get_engine("jax", setup, cold)(setup, cold)
        return self._measured(cursor, rows)

    def _measured(self, cursor: Cursor, rows: np.ndarray) -> tuple[Cursor, np.ndarray]:
        """The same second chance, for the velocity of the last sample."""
        if cursor.status != Status.UNMEASURED or self.engine.name == "jax":
            return cursor, rows.copy()
        setup, cursor = self._until(cursor.steps), cursor._replace(status=float(Status.RUNNING))
        cursor, row = get_engine("jax", setup, cursor)(setup, cursor)
        return cursor, np.concatenate([rows[:-1], row])

    def _locate(self, beyond: Cursor, share: float) -> tuple[Cursor, np.ndarray]:
        """Shorten the step to end at the event, or just past it, so that a new run can leave."""
        from scipy.optimize import brentq

        def gap(part: float, event: int) -> float:
            cursor = self._one_step(part)[0] if part > _EPSILON**2 else self.cursor
            return float(np.nan_to_num(cursor.gaps[event]))

        events = np.flatnonzero(crossed(self.cursor.gaps, beyond.gaps))
        part = min(brentq(gap, 0.0, share, (i,), xtol=_EPSILON, disp=False) for i in events)
        for nudge in (0.0, *(_EPSILON * 2.0 ** np.arange(54))):
            cursor, rows = self._one_step(min(max(part + nudge, _EPSILON), share))
            if cursor.status != Status.RUNNING:
                break
        return cursor, rows
