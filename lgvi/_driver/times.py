"""Checks the times that a run is to save, or to end a step on.

All are multiplied by the run's direction, ±1, so that they increase even if it goes backwards.
"""

import inspect
import math
import sys
from typing import NamedTuple

import numpy as np

from .. import _trees, checks
from .._errors import InputError
from .._inputs.numbers import as_real_array
from .._mechanics import Held
from .._solver.system import DiscreteSystem
from .._stepping.inputs import TIME_TOLERANCE, Window
from ..typing import Given, Scalar


def require_concrete(values: _trees.Tree) -> None:
    if not _trees.is_concrete(values):
        raise InputError(
            "A run or a Stepper cannot work under jit, grad or vmap. Use lgvi.advance."
        )


class Times(NamedTuple):
    """Increasing times, either listed or evenly spaced from `origin` up to `end`."""

    listed: np.ndarray = np.zeros(0)
    origin: float = 0.0
    interval: float = 0.0
    end: float = 0.0

    @property
    def size(self) -> int:
        if not self.interval:
            return len(self.listed)
        intervals = (self.end - self.origin) / self.interval * (1 + TIME_TOLERANCE) + 1e-9
        return 1 + math.floor(min(intervals, sys.maxsize))

    def part(self, first: int, count: int) -> np.ndarray:
        if not self.interval:
            return self.listed[first : first + count]
        return self.origin + self.interval * np.arange(first, min(first + count, self.size))

    def window(self, first: Scalar, size: int) -> Window:
        times, part = np.full(size, math.inf), self.part(int(first), size)
        times[: len(part)] = part
        return Window(times, first)

    def count_before(self, time: float) -> int:
        first = max(math.floor((time - self.origin) / self.interval) - 2, 0) if self.interval else 0
        near = self.part(first, 5 if self.interval else self.size)
        return first + int(np.searchsorted(near, time))

    def within(self, first: float, last: float) -> "Times":
        """Return those in an interval. Evenly spaced ones keep their origin, for a run to skip."""
        if self.interval:
            return self._replace(end=last)
        slack = TIME_TOLERANCE * abs(self.listed)
        return Times(self.listed[(self.listed >= first - slack) & (self.listed <= last + slack)])


def checked_times(name: str, given: Given, direction: float) -> np.ndarray:
    """Return a user's list of times, which must be in the order of the run."""
    require_concrete(times := checks.array(name, given, unit="s"))
    if times.ndim > 1:
        raise InputError(f"{name} must be a list of times. Got shape {times.shape}.")
    times = direction * np.array(times, float, ndmin=1)
    for i in np.flatnonzero(np.diff(times) <= 0)[:1]:
        order = "rise" if direction > 0 else "fall, as the run goes backwards"
        raise InputError(
            f"The times in {name} must {order}, but {direction * times[i]:.10g} is followed by "
            f"{direction * times[i + 1]:.10g}. Sort them, and leave out repeats."
        )
    return times


def checked_outputs(
    save_at: Given, interval: Given, start: float, duration: float, direction: float
) -> Times | None:
    """Return the times that `save_at` or `save_interval` asks for, or None if neither is given."""
    first, last = direction * start, direction * start + duration
    resolution = 4 * TIME_TOLERANCE * max(abs(first), abs(last) if last < math.inf else 0.0)
    if save_at is None:
        if interval is None:
            return None
        interval = checks.positive("save_interval", interval)
        need = f"be over {resolution:.1g}, as the time is kept no finer"
        checks.require("save_interval", lambda x: x > resolution, need, interval)
        return Times(origin=first, interval=interval, end=last)
    if interval is not None:
        raise InputError("save_at and save_interval are both given. Keep one.")
    times = checked_times("save_at", save_at, direction)
    if not len(times):
        raise InputError("save_at is empty. Give at least one time, or leave it out.")
    for time in times[(times < first - resolution / 4) | (times > last + resolution)][:1]:
        raise InputError(
            f"save_at has {direction * time:.15g}, which is outside the run, from {start:.15g} to "
            f"{direction * last:.15g}. Leave it out, or change the duration."
        )
    for i in np.flatnonzero(np.diff(times) <= 4 * TIME_TOLERANCE * abs(times[1:]))[:1]:
        raise InputError(
            f"save_at has two times within round-off of {direction * times[i]:.15g}. Leave one out."
        )
    return Times(times)


def all_breakpoints(
    system: DiscreteSystem, given: np.ndarray, start: float, direction: float
) -> Times:
    """Return the given breakpoints, with the model's and the forces' own, from the start on."""
    held = [x.force for x in system.forces if isinstance(x, Held)]
    found = map(_declared_breakpoints, (system.model, *system.forces, *held))
    declared = [direction * times for times in found if times is not None]
    if not declared and not len(given):
        return Times()
    times = np.unique(np.concatenate([given, *declared]))
    times = times[np.isfinite(times) & (times >= direction * start - TIME_TOLERANCE * abs(start))]
    return Times(times[np.diff(times, prepend=-math.inf) > 4 * TIME_TOLERANCE * abs(times)])


def _declared_breakpoints(holder: object) -> np.ndarray | None:
    """Return a model's or a force's `breakpoints`, unless that attribute holds no times."""
    value = getattr(holder, "breakpoints", None)
    if inspect.ismethod(value) and not inspect.signature(value).parameters:
        value = value()
    if value is None or isinstance(value, int | str | dict) or callable(value):
        return None
    value = sorted(value) if isinstance(value, set) else value
    try:
        times = np.asarray(as_real_array("breakpoints", value, "s"))
    except InputError:
        return None
    if np.isnan(times).any():
        raise InputError(f"{type(holder).__name__}.breakpoints must be times, and has NaN.")
    return times.ravel() if times.ndim < 2 else None
