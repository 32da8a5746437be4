"""The times of a run: where it ends, and how it gets there."""

import math
from typing import NamedTuple

from .. import checks
from .._errors import InputError
from .._stepping.fixed_loop import Clock, LoopState
from .._stepping.state import SNAP
from ..typing import Given
from .times import Pace, Times, require_known

MAX_SAMPLES = 10**9
_MAX_STEPS = 2**53  # the count is a double


class Leg(NamedTuple):
    """How far a call of the engine may go. By default it has no end."""

    share: float = 1.0
    end: float = math.inf  # as in `Orders`
    closes: bool = False


class TimeGrid(NamedTuple):
    clock: Clock
    pace: Pace
    origin: float  # the first time. The clock starts later if the run has changed its step.
    duration: float  # infinite for a phase that only a trigger ends
    span: float  # in steps from the clock's start, if they are fixed
    outputs: Times | None
    saves_last: bool  # whether it is saved, though the run finish and it be no output

    @property
    def way(self) -> float:
        return math.copysign(1.0, self.clock.step)

    @property
    def end_time(self) -> float:
        return self.origin + self.way * self.duration

    @property
    def total_samples(self) -> int | None:
        """If it is known, but for those that events and breakpoints add."""
        if self.duration == math.inf:
            return None
        if self.outputs is not None:
            return self.outputs.size + self.saves_last
        return None if self.pace.varies else 1 + math.ceil(self.span / self.clock.save_every)

    def ticks(self, carry: LoopState) -> float:
        """The fixed steps since the clock's start."""
        return float(carry.steps - self.clock.first - (carry.course.splits if carry.course else 0))

    def steps_left(self, carry: LoopState) -> float:
        """The whole ones, if they are fixed."""
        return math.floor(self.span) - self.ticks(carry) if math.isfinite(self.span) else math.inf

    def leg(self, carry: LoopState, is_closing: bool) -> Leg:
        if carry.course is None:
            return Leg(self.span % 1 if is_closing else 1.0)
        return Leg(1.0, self.way * self.end_time if self.pace.varies else self.span, is_closing)

    def must_close(self, carry: LoopState) -> bool:
        """Whether no whole step is left. What follows is not a part of a longer run."""
        if self.pace.varies:
            return bool(carry.course and carry.course.is_blocked)
        return self.steps_left(carry) <= 0

    def is_reached(self, carry: LoopState) -> bool:
        if self.duration == math.inf:
            return False
        if not self.pace.varies and self.ticks(carry) >= self.span:
            return True
        if carry.course is None or not (self.pace.varies or self.steps_left(carry) <= 0):
            return False
        end = self.end_time if self.pace.varies else self.clock.start + self.span * self.clock.step
        return self.way * (end - float(carry.t)) <= SNAP * abs(end)


class Portion(NamedTuple):
    """How long a run lasts, and the times that it saves, as checked."""

    duration: float
    outputs: Times | None
    saves_last: bool


def checked_duration(duration: Given) -> float:
    require_known(duration := checks.number("duration", duration, unit="s"))
    if duration < 0:
        raise InputError(f"duration is {duration:g}. To run backwards, make step negative.")
    return duration


def checked_grid(clock: Clock, pace: Pace, origin: float, portion: Portion) -> TimeGrid:
    duration, outputs, saves_last = portion
    clock = clock._replace(save_every=0.0) if outputs else clock
    left = max(duration - abs(clock.start - origin), 0.0)
    span = math.nan if pace.varies else _span(clock, left)
    grid = TimeGrid(clock, pace, origin, duration, span, outputs, saves_last)
    if (grid.total_samples or 0) > MAX_SAMPLES:
        cure = "save_every" if outputs is None else "save_interval"
        raise InputError(
            f"This would save {grid.total_samples:.3g} samples, and the limit is "
            f"{MAX_SAMPLES:.0e}. Raise {cure}, or shorten the duration."
        )
    return grid


def _span(clock: Clock, duration: float) -> float:
    if duration == math.inf:
        return duration
    start, step = clock.start, abs(clock.step)
    ratio, resolution = duration / step, math.ulp(abs(start) + duration)
    if ratio >= _MAX_STEPS:
        raise InputError(f"duration / step is {ratio:.3g} steps, which is too many to count.")
    if 0 < min(step * (clock.save_every or 1), duration) < 2 * resolution:
        raise InputError(
            f"Near t = {start:.10g} the time is kept only to {resolution:.1g}, which cannot "
            "tell the saved states apart. Count the time from a later origin."
        )
    # 0.3 / 0.1 is 2.9999999999999996, and a duration may be the difference of two late times.
    slack = min(1e-9 * ratio, 1e-9 + 1e-15 * ratio)
    is_whole = abs(ratio - round(ratio)) <= max(slack, min(2 * resolution / step, ratio / 2))
    return float(round(ratio)) if is_whole else ratio
