"""What happens between two steps: an event's jump, the passing of a breakpoint, or a stop.

A jump maps (q, v), and the Legendre transform gives the new momentum. The change of energy counts
as work. Jumps that accumulate in finite time, which is Zeno behaviour, stop the run.
"""

from functools import partial

import jax.numpy as jnp

from ... import _trees
from ..._dynamics.lagrangian import TangentPoint, legendre_transform, total_energy
from ..._groups.base import is_on_the_group
from ..._mechanics import State
from ..._trees import Flag
from ...typing import Array, Scalar
from ..clock import TIME_TOLERANCE
from ..inputs import LoopContext
from ..state import AdaptiveState, Endpoint, EventValues, PendingStep, Status
from . import root_finding
from .evaluation import values_and_rates
from .user_functions import jump_map

_MAX_SIMULTANEOUS = 200  # jumps of several events that take turns, as in a corner

# The new point; the conditions there; the triggers that the jump has carried across zero, and that
# stop the run; and whether the new state is valid
_Restart = tuple[Endpoint, EventValues, Array, Flag]


def apply_events(
    context: LoopContext, adaptive: AdaptiveState, end: Endpoint, is_due: Flag
) -> tuple[Endpoint, AdaptiveState, Scalar]:
    """Apply what ends the pending step to its `end`, if that step `is_due` to be committed.

    Returns:
        The point that the run goes on from, the state of its events, and its `Status`.
    """
    config, pending = context.config, adaptive.pending
    jumping = _jumping(context, pending)
    restart: _Restart = end, pending.values, pending.fired & False, True
    if config.has_jumps or config.has_breakpoints:
        is_wanted = is_due & (jumping.any() | pending.ends_on_breakpoint)
        restart = _trees.only_if(is_wanted, partial(_restart, context, pending), restart)
    point, values, carried_across, is_valid = restart

    accumulating, simultaneous = _detect_zeno(context, adaptive)
    stops = carried_across | (pending.fired & config.mask(lambda trigger: trigger.stops))
    status = jnp.where(accumulating.any(), float(Status.ZENO), float(Status.RUNNING))
    status = jnp.where(stops.any(), float(Status.STOPPED), status)
    causes = jnp.where(is_valid, jnp.where(stops.any(), stops, accumulating), pending.fired)
    adaptive = adaptive._replace(
        values=values,
        pending=pending._replace(fired=carried_across),
        jump_times=jnp.where(jumping, pending.t, adaptive.jump_times),
        simultaneous_jumps=simultaneous,
        cause=1.0 * jnp.argmax(jnp.append(causes, True)),  # past the triggers for a breakpoint
    )
    return point, adaptive, jnp.where(is_valid, status, float(Status.BAD_JUMP))


def time_resolution(t: Scalar, step: Scalar) -> Scalar:
    """Return how far apart two events may be, in a step of this length, and count as one time."""
    return 4 * TIME_TOLERANCE * jnp.abs(t) + 64 * root_finding.RESOLUTION * step


def _jumping(context: LoopContext, pending: PendingStep) -> Array:
    return pending.fired & context.config.mask(lambda trigger: trigger.then)


def _restart(context: LoopContext, pending: PendingStep, now: _Restart, one: Scalar) -> _Restart:
    """Apply the jumps in order, and cross a breakpoint. It all depends on `one`: see `only_if`."""
    config, model, integrator = context.config, context.model, context.integrator
    point, values, carried_across, _ = now
    solver, jumps = point.solver, _jumping(context, pending).any()
    t, q, p, v = _trees.scale(one, (*solver.state, point.v))
    energy, work = total_energy(model, t, q, v), solver.work

    after_each = {}  # the point just after each jump, by trigger
    for i, trigger in enumerate(config.triggers):
        if trigger.then:
            q, v = _trees.where(pending.fired[i], jump_map(trigger, t, q, v), (q, v))
            after_each[i] = t, q, v
    if after_each:
        p = _trees.where(jumps, legendre_transform(model, t, q, v), p)
        solver = solver._replace(
            unknowns=jnp.where(jumps, integrator.guess_from(v), solver.unknowns),
            trend=jnp.where(jumps, 0.0, solver.trend),
            mean_velocity=_trees.flatten(v),
        )
    if config.has_breakpoints:
        t = jnp.where(pending.ends_on_breakpoint, pending.restart_time, t)
        v = integrator.velocity(solver._replace(state=State(t, q, p)))[0]
    solver = integrator.restart(solver, State(t, q, p))
    if solver.state.p is not p:  # constraints have projected it
        p, v = solver.state.p, integrator.velocity(solver)[0]
    solver = solver._replace(work=work + (total_energy(model, t, q, v) - energy))

    is_valid = solver.solved & integrator.constraints.holds_at(t, q)
    is_valid &= jnp.isfinite(solver.work + _trees.flatten((q, p)).sum())
    is_valid &= ~jumps | is_on_the_group(model.group, q)
    if config.triggers:
        values, carried_across = _values_after(context, pending, (t, q, v), after_each)
        is_valid &= ~jnp.isnan(values.values).any()
    return Endpoint(solver, point.statistics, v), values, carried_across, is_valid


def _values_after(
    context: LoopContext,
    pending: PendingStep,
    at: TangentPoint,
    after_each: dict[int, TangentPoint],
) -> tuple[EventValues, Array]:
    """Return the conditions after the jumps, and the stopping triggers that those have crossed.

    An event that is left on its root returns to the sign that it came from, unless its rate carries
    it on. If its own jump turned it back and a later one undid that, as in a corner, it fires
    again.
    """
    config, before, acceleration = context.config, pending.values, context.model.group.zero()
    if config.events_read_velocity:
        acceleration = context.integrator.equations.acceleration(at)
    values, rates = values_and_rates(context, at, acceleration)
    after, own_rates = before._replace(values=values, rates=rates), jnp.asarray(rates)
    for i, point in list(after_each.items())[:-1]:
        own_rates = own_rates.at[i].set(values_and_rates(context, point, acceleration)[1][i])

    came_from, fine = pending.bracket.low.signs, root_finding.RESOLUTION * pending.length
    is_on_root = jnp.abs(values) <= 4 * (jnp.abs(before.values) + fine * jnp.abs(before.rates))
    passes_through = (came_from * rates < 0) & (came_from * own_rates < 0)
    signs = jnp.where(
        pending.fired & is_on_root & ~config.limits,
        jnp.where(passes_through, -came_from, came_from),
        jnp.where(values == before.values, before.signs, root_finding.signs_at(config, after)),
    )
    signs = jnp.where(_jumping(context, pending).any(), signs, before.signs)
    stopping = config.mask(lambda trigger: trigger.stops) & ~pending.fired
    return after._replace(signs=signs), root_finding.has_fired(config, before, after) & stopping


def _detect_zeno(context: LoopContext, adaptive: AdaptiveState) -> tuple[Array, Scalar]:
    """Return the triggers whose jumps have accumulated, and the simultaneous jumps in a row.

    A trigger's jumps accumulate once they come too close for the time, or for its own condition, to
    resolve. Several triggers may take turns at that for a while, as in a corner.
    """
    pending, times = adaptive.pending, context.direction * adaptive.jump_times
    interval, (_, values, rates, _) = jnp.abs(pending.t - adaptive.jump_times), pending.values
    is_instant = interval <= time_resolution(pending.t, pending.length)
    is_shallow = (interval <= pending.length) & (jnp.abs(rates) * interval <= 64 * jnp.abs(values))
    too_soon = _jumping(context, pending) & (is_instant | is_shallow)
    count = jnp.where(too_soon.any(), adaptive.simultaneous_jumps + 1, 0.0)
    is_latest = times >= jnp.max(jnp.where(jnp.isnan(times), -jnp.inf, times), initial=-jnp.inf)
    is_alone = is_latest & (is_latest.sum() == 1)
    return too_soon & (is_alone | (count > _MAX_SIMULTANEOUS)), count
