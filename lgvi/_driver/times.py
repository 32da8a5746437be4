"""How a run is to step, and the times that it is to save or to end a step on, as checked."""

import inspect
import math
import sys
from typing import NamedTuple

import numpy as np

from .. import _trees, checks
from .._errors import InputError
from .._fields.parameters import ArgumentError
from .._inputs.numbers import real
from .._mechanics import Held, Model
from .._mechanics.event import Condition
from .._solver.system import DiscreteSystem, checked_step
from .._stepping.events.triggers import Stepping
from .._stepping.state import SNAP, Window
from ..typing import Given

_LEAST_TOLERANCE = 1e-14
_FORMS = 'a number of seconds, a function of (t, q, v), or "auto"'


def require_known(values: _trees.Tree) -> None:
    if not _trees.is_concrete(values):
        raise InputError(
            "A run or a Stepper cannot work under jit, grad or vmap. Use lgvi.advance."
        )


class Pace(NamedTuple):
    """A way of stepping."""

    stepping: Stepping
    step: float  # or the way of the run, ±1, where the length varies
    function: Condition | None = None
    tolerance: float = 0.0
    longest: float = math.inf

    @property
    def varies(self) -> bool:
        return self.tolerance > 0 or self.stepping != Stepping.FIXED


def checked_pace(model: Model, step: Given, tolerance: Given) -> Pace:
    if step is None and tolerance is None:
        raise ArgumentError(f"Give step, which is {_FORMS}; or give tolerance.")
    if callable(step):
        pace = Pace(Stepping.FUNCTION, 1.0, step)
    elif isinstance(step, str):
        if step != "auto":
            raise InputError(f"step must be {_FORMS}. Got {step!r}.")
        pace = Pace(Stepping.MODELS if _has_step_size(model) else Stepping.ESTIMATED, 1.0)
    else:
        require_known(step := math.inf if step is None else checked_step(step))
        pace = Pace(Stepping.FIXED, step)
    if tolerance is None:
        return pace
    require_known(tolerance := checks.number("tolerance", tolerance, unit="1"))
    if not _LEAST_TOLERANCE <= tolerance < 1:
        why = "round-off is larger than that" if 0 < tolerance < 1 else "it is a relative error"
        raise InputError(
            f"tolerance is {tolerance:g}, but {why}. Give one from {_LEAST_TOLERANCE:g} to below 1."
        )
    longest = abs(pace.step) if pace.stepping == Stepping.FIXED else math.inf
    return pace._replace(step=math.copysign(1.0, pace.step), tolerance=tolerance, longest=longest)


def _has_step_size(model: Model) -> bool:
    """A field of that name may be anything."""
    return callable(getattr(model, "step_size", None))


class Times(NamedTuple):
    """In the order of a run, and negated if it goes backwards: listed, or else evenly spaced."""

    listed: np.ndarray = np.zeros(0)
    origin: float = 0.0
    interval: float = 0.0
    end: float = 0.0

    @property
    def size(self) -> int:
        if not self.interval:
            return len(self.listed)
        intervals = (self.end - self.origin) / self.interval * (1 + SNAP) + 1e-9
        return 1 + math.floor(min(intervals, sys.maxsize))

    def part(self, first: int, count: int) -> np.ndarray:
        if not self.interval:
            return self.listed[first : first + count]
        return self.origin + self.interval * np.arange(first, min(first + count, self.size))

    def window(self, first: float, size: int) -> Window:
        times, part = np.full(size, math.inf), self.part(int(first), size)
        times[: len(part)] = part
        return Window(times, first)

    def before(self, time: float) -> int:
        """How many there are."""
        first = max(math.floor((time - self.origin) / self.interval) - 2, 0) if self.interval else 0
        near = self.part(first, 5 if self.interval else self.size)
        return first + int(np.searchsorted(near, time))

    def within(self, first: float, last: float) -> "Times":
        """Evenly spaced ones keep their origin, and a run passes over those before its own."""
        if self.interval:
            return self._replace(end=last)
        slack = SNAP * abs(self.listed)
        return Times(self.listed[(self.listed >= first - slack) & (self.listed <= last + slack)])


def checked_times(name: str, given: Given, way: float) -> np.ndarray:
    """In the order of the run, and times its way."""
    require_known(times := checks.array(name, given, unit="s"))
    if times.ndim > 1:
        raise InputError(f"{name} must be a list of times. Got shape {times.shape}.")
    times = way * np.array(times, float, ndmin=1)
    for i in np.flatnonzero(np.diff(times) <= 0)[:1]:
        order = "rise" if way > 0 else "fall, as the run goes backwards"
        raise InputError(
            f"The times in {name} must {order}, but {way * times[i]:.10g} is followed by "
            f"{way * times[i + 1]:.10g}. Sort them, and leave out repeats."
        )
    return times


def checked_outputs(
    save_at: Given, interval: Given, start: float, duration: float, way: float
) -> Times | None:
    first, last = way * start, way * start + duration
    resolution = 4 * SNAP * max(abs(first), abs(last) if last < math.inf else 0.0)
    if save_at is None:
        if interval is None:
            return None
        interval = checks.positive("save_interval", interval)
        need = f"be over {resolution:.1g}, as the time is kept no finer"
        checks.require("save_interval", lambda x: x > resolution, need, interval)
        return Times(origin=first, interval=interval, end=last)
    if interval is not None:
        raise InputError("save_at and save_interval are both given. Keep one.")
    times = checked_times("save_at", save_at, way)
    if not len(times):
        raise InputError("save_at is empty. Give at least one time, or leave it out.")
    for time in times[(times < first - resolution / 4) | (times > last + resolution)][:1]:
        raise InputError(
            f"save_at has {way * time:.15g}, which is outside the run, from {start:.15g} to "
            f"{way * last:.15g}. Leave it out, or change the duration."
        )
    for i in np.flatnonzero(np.diff(times) <= 4 * SNAP * abs(times[1:]))[:1]:
        raise InputError(
            f"save_at has two times within round-off of {way * times[i]:.15g}. Leave one out."
        )
    return Times(times)


def all_breakpoints(system: DiscreteSystem, given: np.ndarray, start: float, way: float) -> Times:
    """Those that are given, with the model's and the forces' own, from the start on."""
    holders = [
        system.model,
        *system.forces,
        *(x.force for x in system.forces if isinstance(x, Held)),
    ]
    declared = [way * times for holder in holders if (times := _declared(holder)) is not None]
    if not declared and not len(given):
        return Times()
    times = np.unique(np.concatenate([given, *declared]))
    times = times[np.isfinite(times) & (times >= way * start - SNAP * abs(start))]
    return Times(times[np.diff(times, prepend=-math.inf) > 4 * SNAP * abs(times)])


def _declared(holder: object) -> np.ndarray | None:
    """An attribute of this name that holds no times is the class's own affair."""
    value = getattr(holder, "breakpoints", None)
    if inspect.ismethod(value) and not inspect.signature(value).parameters:
        value = value()
    if value is None or isinstance(value, int | str | dict) or callable(value):
        return None
    try:
        times = np.asarray(
            real("breakpoints", sorted(value) if isinstance(value, set) else value, "s")
        )
    except InputError:
        return None
    if np.isnan(times).any():
        raise InputError(f"{type(holder).__name__}.breakpoints must be times, and has NaN.")
    return times.ravel() if times.ndim < 2 else None
