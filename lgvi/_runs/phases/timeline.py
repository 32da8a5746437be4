"""The phases of a run, and the times that they share."""

import math
from typing import NamedTuple

import numpy as np

from ..._driver.schedule import Portion, checked_duration
from ..._driver.times import checked_outputs, checked_pace, checked_times
from ..._stepping.state import SNAP
from .phase import FullPhase


class Itinerary(NamedTuple):
    phases: list[FullPhase]
    origin: float
    duration: float  # of the whole, at most

    def way_of(self, number: int) -> float:
        _, system, options, *_ = self.phases[number]
        return math.copysign(1.0, checked_pace(system.model, options.step, options.tolerance).step)

    def time_left(self, t: float) -> float:
        """Round-off is none."""
        left = self.duration - abs(t - self.origin)
        return left if left > 4 * SNAP * (abs(t) + abs(self.origin)) else 0.0

    def portion(self, number: int, start: float) -> Portion:
        """Of the phase that starts then. Every phase saves its end, but for a last with times."""
        options, way = self.phases[number].options, self.way_of(number)
        duration = min(own_duration(self.phases[number]), self.time_left(start))
        whole = self.origin, self._longest, way
        times = checked_outputs(options.save_at, options.save_interval, *whole)
        times = times and times.within(way * start, way * start + duration)
        is_last = number == len(self.phases) - 1
        return Portion(duration, times, not (is_last and times and len(times.listed)))

    def stray_times(self, number: int, start: float) -> list[str]:
        """Warnings of times that the phase brings itself, but that lie before its start."""
        way, found = self.way_of(number), []
        for key in ("save_at", "breakpoints"):
            given = (getattr(phase.options, key) for phase in self.phases[number - 1 : number + 1])
            kept, times = (checked_times(key, [] if x is None else x, way) for x in given)
            for time in np.setdiff1d(times[times < way * start - SNAP * abs(start)], kept)[:1]:
                found.append(
                    f"{key} has {way * time:.10g}, which is passed over, as the phase began at "
                    f"t = {start:.10g}. Give times of the whole run."
                )
        return found

    @property
    def _longest(self) -> float:
        return min(self.duration, sum(map(own_duration, self.phases)))


def own_duration(phase: FullPhase) -> float:
    return math.inf if phase.options.duration is None else checked_duration(phase.options.duration)
