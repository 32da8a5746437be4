"""Checks the functions that a user gives to steer a run, and makes a plan of them."""

import inspect
import zlib
from collections.abc import Callable, Mapping
from typing import NamedTuple

import jax
import numpy as np

from .._dynamics.validation import call_user_code, is_boolean
from .._errors import InputError, warn_of_accuracy
from .._mechanics import Event, Held, Model, State
from .._solver.system import DiscreteSystem
from .._stepping.events.triggers import Limit, Observable, Plan, Stepping, Trigger, signed
from .._tracing import jaxprs
from .._tracing.traces import Trace, abstract_values, trace_function
from .._trees import Tree
from ..typing import Given
from .times import Pace


class ObservableEvent(NamedTuple):
    """An event, or `until`, where an observable crosses a value."""

    observable: str
    value: float = 0.0
    direction: int = 0
    stop: bool = False


def planned(
    system: DiscreteSystem,
    example: State,
    pace: Pace,
    until: Given,
    events: Given,
    has_breakpoints: bool,
) -> tuple[Plan, np.ndarray]:
    """With the values that its observables cross."""
    model, limits = system.model, system.behaviour.limits
    named = _checked_events(events, limits)
    if until is not None and not (callable(until) or isinstance(until, ObservableEvent)):
        raise InputError(f"until must be a function of (t, q, v). Got {until!r}.")
    first = (
        {}
        if until is None
        else {"until": until if isinstance(until, ObservableEvent) else Event(until)}
    )
    triggers = [_trigger(name, event, name in named) for name, event in (first | named).items()]
    levels = [x.value if isinstance(x, ObservableEvent) else 0.0 for x in (first | named).values()]
    plan = Plan(
        (*triggers, *(Trigger(name, Limit(name)) for name in limits)),
        pace.stepping,
        pace.function,
        has_tolerance=pace.tolerance > 0,
        has_breakpoints=has_breakpoints,
    )
    if plan.varies and any(isinstance(force, Held) for force in system.forces):
        raise InputError(
            "A Held force is sampled once a step, so it needs a step that is a number, and no "
            "tolerance. Give its period as the step, or take the force out of Held."
        )
    for trigger in triggers:
        _require_three(f"The condition of {trigger.title}", trigger.condition)
        _require_three(f"The then of {trigger.title}", trigger.then)
    _require_three("The step function", pace.function)
    point, traces, reads = abstract_values(example), [], False
    for trigger, level in zip(triggers, levels, strict=True):
        if callable(trigger.condition):
            traces.append(trace := trace_function(trigger.title, _condition, trigger, *point))
        elif trigger.is_recorded:
            alone = Plan((trigger,))
            trace = trace_function(
                trigger.title, Plan.gaps, alone, *abstract_values((model, [level])), *point
            )
        reads |= trigger.is_recorded and _reads_velocity(trace, example)
        if trigger.then:
            traces.append(
                trace_function(f"The then of {trigger.title}", Trigger.jumped, trigger, *point)
            )
    if pace.stepping in (Stepping.FUNCTION, Stepping.MODELS):
        traces.append(_length_trace(model, example, pace.function))
        plan = plan._replace(step_reads_velocity=_reads_velocity(traces[-1], example))
    for doubt in dict.fromkeys(doubt for trace in traces for doubt in trace.doubts):
        warn_of_accuracy(doubt)
    plan = plan._replace(
        events_read_velocity=reads,
        may_hang=any("while" in jaxprs.primitives(trace.jaxpr) for trace in traces),
        traces=tuple(trace.key for trace in traces),
    )
    return plan, np.array([*levels, *[0.0] * len(limits)], float)


def mark_of(model: Model, example: State, pace: Pace) -> float:
    """A number for what a step function computes, or 0 if there is none."""
    if pace.function is None:
        return 0.0
    return zlib.crc32(str(_length_trace(model, example, pace.function).key.program).encode())


def _length_trace(model: Model, example: State, function: Callable[..., Given] | None) -> Trace:
    name = "The step function" if function else f"{type(model).__name__}.step_size"
    owner = None if function else model
    return trace_function(
        name, Plan.length, Plan(function=function), *abstract_values((owner, *example))
    )


def _checked_events(events: Given, limits: list[str]) -> dict[str, Event | ObservableEvent]:
    if events is None:
        return {}
    form = 'as in events={"bounce": lgvi.Event(lambda t, q, v: q[2])}'
    if not isinstance(events, Mapping):
        raise InputError(f"events must be a dict by name, {form}. Got {type(events).__name__}.")
    for name, event in events.items():
        if not isinstance(name, str) or not name:
            raise InputError(f"An event's name must be text, {form}. Got {name!r}.")
        if not isinstance(event, Event | ObservableEvent):
            raise InputError(f"events[{name!r}] must be an Event, {form}. Got {event!r}.")
        if name == "until" or name in limits:
            taker = "the option until" if name == "until" else "a limit of the model"
            raise InputError(f"The name {name!r} is that of {taker}. Give the event another.")
    return dict(events)


def _trigger(name: str, event: Event | ObservableEvent, is_named: bool) -> Trigger:
    direction, stops = int(event.direction), bool(event.stop) or not is_named
    if isinstance(event, ObservableEvent):
        return Trigger(name, Observable(event.observable), direction, stops, None, is_named)
    return Trigger(name, event.condition, direction, stops, event.then, is_named)


def _require_three(name: str, function: object) -> None:
    try:
        signature = inspect.signature(function)  # type: ignore[arg-type]
    except (TypeError, ValueError):  # it is no function, or does not tell
        return
    try:
        signature.bind("t", "q", "v")
    except TypeError:
        raise InputError(f"{name} must take (t, q, v), but takes {signature}.") from None


def _condition(trigger: Trigger, *point: Tree) -> jax.Array:
    assert callable(trigger.condition)
    if trigger.then and is_boolean(call_user_code(trigger.title, trigger.condition, *point)):
        raise InputError(
            f"The condition of {trigger.title} must be a signed number, not True or False, since "
            "it jumps: such as q[2] in the place of q[2] > 0."
        )
    return signed(trigger.title, trigger.condition, *point)


def _reads_velocity(trace: Trace, example: State) -> bool:
    count = len(jax.tree.leaves(example.p))
    return count > 0 and jaxprs.reads(trace.jaxpr, slice(-count, None))
