"""Finds what would go wrong in any phase, before the first step, and with nothing compiled."""

from functools import partial

import jax

from ..._errors import InputError, suggestion
from ..._groups import chart_of
from ..._mechanics import Model, State
from ..._solver.system import checked_state
from ..._stepping.cost import require_engine
from ..._stepping.events.triggers import Plan
from ..._stepping.fixed_loop import LoopInputs
from ..._tracing import jaxprs
from ..._tracing.memoization import tracing_user_code
from ..._trees import is_concrete
from ...typing import Array, Scalar, Velocity
from ..starting import first_grid, set_up
from .phase import in_phase
from .timeline import Itinerary, own_duration


def rehearse(itinerary: Itinerary, first: int = 0) -> None:
    """From the phase of that number on."""
    phases = itinerary.phases
    for phase in phases:
        with in_phase(phase.name):
            own_duration(phase)
    for number, (name, system, options, engine, _) in enumerate(phases[first:], first):
        with in_phase(name):
            require_engine(engine)
            if itinerary.way_of(number) != itinerary.way_of(first):
                raise InputError("step would turn the run round. Give it one sign in all phases.")
            portion = itinerary.portion(number, itinerary.origin)
            grid = first_grid(system, itinerary.origin, options, portion)
            inputs = set_up(system, _stand_in(system.model), grid, options).inputs
            _require_an_end(itinerary, number, inputs)
            if number > first:
                _require_a_way_on(system.model, phases[number - 1].system.model)


def handed_over(new: Model, old: Model, state: State) -> State:
    """The result of `continue_from`, as checked."""
    result, method = new.continue_from(old, state), f"{type(new).__name__}.continue_from"
    if not isinstance(result, State):
        raise InputError(f"{method} must return a State, as self.state(q, v, state.t) does.")
    try:
        result = checked_state(new, result)
    except InputError as error:
        raise InputError(f"{method} gives no state of its model: {error}") from None
    if is_concrete(result.t) and not (is_concrete(state.t) and result.t == state.t):
        raise InputError(f"{method} must keep the time, as self.state(q, v, state.t) does.")
    return result


def _stand_in(model: Model) -> State:
    return State(1.0, *jax.device_put((model.group.identity(), model.group.zero())))


def _require_an_end(itinerary: Itinerary, number: int, inputs: LoopInputs) -> None:
    phase, triggers = itinerary.phases[number], inputs.plan.triggers
    stops = [x.name for x in triggers if x.is_limit or (x.is_recorded and x.stops)]
    for name in (name for name in phase.ends_at if name not in stops):
        raise InputError(
            f"ends_at has {name!r}, which is neither a limit of this phase's model nor an event "
            f"that stops. {suggestion(name, stops)}"
        )
    if phase.ends_at or phase.options.duration is not None:
        return
    if phase.options.until is not None:
        assert inputs.orders is not None
        if not _can_change(Plan(triggers[:1]), phase.system.model, inputs.orders.levels):
            raise InputError(
                "it can never end, as nothing that until reads changes in it. Give another until, "
                "a duration or ends_at."
            )
    elif number < len(itinerary.phases) - 1 or itinerary.duration == float("inf"):
        raise InputError("it can never end. Give it until, a duration or ends_at.")


def _can_change(until: Plan, model: Model, levels: Array) -> bool:
    group = model.group

    def gap(t: Scalar, shift: Velocity, v: Velocity) -> Array:
        return until.gaps(model, levels, t, chart_of(group).displace(group.identity(), shift), v)

    with tracing_user_code():
        return jaxprs.reads(jax.make_jaxpr(gap)(0.0, group.zero(), group.zero()), slice(None))


def _require_a_way_on(new: Model, old: Model) -> None:
    """A fault that shows alike for an unknown state and for a known one is none of the state's."""
    attempt, state = partial(handed_over, new, old), _stand_in(old)
    try:
        with tracing_user_code():
            jax.eval_shape(attempt, state)
    except Exception as unknown:
        if isinstance(unknown, jax.errors.JAXTypeError):  # it is written for known values
            return
        try:
            attempt(state)
        except Exception as known:
            if explained(known, new) == explained(unknown, new):
                raise InputError(explained(known, new)) from None


def explained(error: Exception, model: Model) -> str:
    """Of an error in a hand-over, which may be the user's own."""
    if isinstance(error, InputError):
        return str(error)
    place = jaxprs.place_of_error(error) or f"in {type(model).__name__}.continue_from"
    return f"{type(error).__name__} {place}: {error}"
