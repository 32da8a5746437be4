"""Takes a run from one phase to the next. A plain run is a relay with nothing to hand over."""

import math
import threading

import jax
import numpy as np

from ..._driver.checkpoint import number as saved_number
from ..._driver.schedule import Portion, checked_duration
from ..._driver.times import require_known
from ..._dynamics.constraints.projection import KEPT
from ..._errors import InputError
from ..._mechanics import State
from ..._results import Record
from ..._solver.system import checked_state
from ..._waiting import long_task
from ...typing import Given
from .. import problem
from ..resuming import resumed, standstill
from ..run import ActiveRun, Heritage
from ..starting import started
from .phase import FullPhase, in_phase
from .timeline import Itinerary
from .validation import explained, handed_over, rehearse

_NO_PHASES = Itinerary([], 0.0, math.inf)


class Relay:
    """`run` is that of the phase in progress."""

    def __init__(
        self, run: ActiveRun, itinerary: Itinerary = _NO_PHASES, number: int = 0, lanes: int = 1
    ) -> None:
        self.run, self._number, self._itinerary, self._lanes = run, number, itinerary, lanes
        self.phases = itinerary.phases

    @property
    def name(self) -> str:
        """Of the phase; "" in a plain run."""
        return self.phases[self._number].name if self.phases else ""

    @property
    def ahead(self) -> list[str]:
        """The phases that have not begun."""
        return [phase.name for phase in self.phases[self._number + 1 :]]

    @property
    def goes_on(self) -> bool:
        """Whether the phase has ended as planned, and the next is due."""
        if not self.ahead or not self._itinerary.time_left(self.run.t):
            return False
        is_planned = self.run.reason in ("until", *self.phases[self._number].ends_at)
        return self.run.status == "finished" or (self.run.status == "stopped" and is_planned)

    def hand_over(self, interrupted: threading.Event | None = None) -> bool:
        """Start the next phase if it is due. If it cannot start, the run ends in this one."""
        if not self.goes_on:
            return False
        if interrupted and interrupted.is_set():
            self.run.interrupt()
            return False
        name, system, *_ = self.phases[self._number + 1]
        try:
            with long_task(f"starting the phase {name!r}"):
                run = self._next_run()
        except Exception as error:
            cause = explained(error, system.model)
            self.run.fail(f"the next phase, {name!r}, cannot start: {cause}")
            return False
        self.run, self._number = run, self._number + 1
        return True

    def _next_run(self) -> ActiveRun:
        itinerary, number, last = self._itinerary, self._number + 1, self.run.latest.rows(0)
        _, system, options, engine, _ = self.phases[number]
        before = State(float(last.t), *jax.device_put((last.q, last.p)))
        state = handed_over(system.model, self.run.inputs.system.model, before)
        portion = itinerary.portion(number, float(last.t))
        run = started(
            system,
            state,
            options,
            engine=engine,
            lanes=self._lanes,
            portion=portion,
            before=self.run,
        )
        run.warnings.extend(itinerary.stray_times(number, float(last.t)))
        work = last.work + (run.latest.energy[0] - last.energy)
        run.heritage = Heritage(*itinerary[1:], float(last.steps), float(work))
        return run

    def standstill(self, name: str, record: Record) -> str:
        """Why a run that was resumed in that phase, from that record, has got no further; or ""."""
        why = standstill(self.run, record) if name == self.name else ""
        if why and self.phases and self.run.status == "finished":
            is_bounded = not self._itinerary.time_left(self.run.t)
            return why if is_bounded else f"Its last phase had ended, at t = {self.run.t:.10g}."
        return why


def started_relay(phases: list[FullPhase], state: State, duration: Given, lanes: int = 1) -> Relay:
    name, system, options, engine, _ = phases[0]
    with in_phase(name):
        require_known(state := checked_state(system.model, state, KEPT))
    itinerary = Itinerary(phases, float(state.t), whole_duration(duration))
    rehearse(itinerary)
    with in_phase(name):
        portion = itinerary.portion(0, itinerary.origin)
        run = started(system, state, options, engine=engine, lanes=lanes, portion=portion)
    run.heritage = Heritage(*itinerary[1:])
    return Relay(run, itinerary, lanes=lanes)


def whole_duration(duration: Given) -> float:
    return math.inf if duration is None else checked_duration(duration)


def resumed_relay(records: dict[str, Record], phases: list[FullPhase], duration: Given) -> Relay:
    """The records are those of the saved run's phases."""
    names, (*ended, record) = list(records), records.values()
    if names != [phase.name for phase in phases[: len(names)]]:
        raise InputError(
            f"The saved run has the phases {', '.join(map(repr, names))}. Give those first, in "
            "that order, and then any that are to follow."
        )
    for past, (name, system, *_) in zip(ended, phases, strict=False):
        with in_phase(name):
            problem.require_same(past.problem, problem.of_system(system))
    saved, number = record.checkpoint, len(ended)
    heritage = Heritage._make(saved_number(saved, key) for key in Heritage._fields)
    if duration is not None:
        heritage = heritage._replace(whole_duration=checked_duration(duration))
    itinerary, now = Itinerary(phases, *heritage[:2]), saved_number(saved, "now")
    if itinerary.duration < (done := abs(now - itinerary.origin)) * (1 - 1e-12):
        raise InputError(f"duration is the total, and the run has already covered {done:.10g}.")
    rehearse(itinerary, number)
    name, system, options, *_ = phases[number]
    with in_phase(name):
        portion = itinerary.portion(number, saved_number(saved, "origin"))
        _require_same_saving(record, portion, options.save_every, now)
        run = resumed(record, system, options, portion)
    run.heritage = heritage
    return Relay(run, itinerary, number)


def _require_same_saving(record: Record, portion: Portion, every: int, now: float) -> None:
    """Times that are listed may differ from now on."""
    saved, times = record.checkpoint, portion.outputs
    way = math.copysign(1.0, saved["step"])
    old, new = way * saved.get("save_at", np.zeros(0)), times.listed if times else np.zeros(0)
    asked = (0, times.interval) if times else (every, 0)
    if asked != (saved["save_every"], saved["save_interval"]) or not np.array_equal(
        old[old < way * now], new[new < way * now]
    ):
        raise InputError(
            "it has begun, so it must go on saving as it did. Put back its save_every or save_at."
        )
