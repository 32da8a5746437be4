"""What happens between two steps: an event's jump, or the passing of a breakpoint."""

from typing import NamedTuple

import jax.numpy as jnp

from ... import _trees
from ..._dynamics.constraints.holonomic import Constraints, is_constrained
from ..._dynamics.constraints.projection import KEPT
from ..._groups.base import is_on_the_group
from ..._mechanics import State
from ..._trees import Flag
from ...typing import Array, Scalar
from ..state import BESIDE, SNAP, Course, Point, Reading, Stride
from . import root_finding
from .evaluation import Helm

_MOST_AT_ONCE = 200


class Restart(NamedTuple):
    point: Point
    reading: Reading
    stops: Array  # the triggers that it carried across zero, and that end the run
    is_sound: Flag


def restarted(helm: Helm, stride: Stride, now: Restart, one: Scalar) -> Restart:
    """The change of energy counts as work. All of it is to depend on `one`: see `only_if`."""
    plan, integrator, motion = helm.plan, helm.integrator, helm.integrator.motion
    point, reading, stops, _ = now
    solver, end = point.solver, point.solver.end
    t, q, p, v = _trees.scale(one, (*end.state, point.v))
    before, jumps = motion.energy(t, q, v), _jumping(helm, stride).any()
    between = {}  # the state just after each jump
    if plan.jumps:
        for i, trigger in enumerate(plan.triggers):
            if trigger.then:
                q, v = _trees.where(stride.fired[i], trigger.jumped(t, q, v), (q, v))
                between[i] = q, v
        p, chord = _trees.where(jumps, motion.momentum(t, q, v), p), _trees.flatten(v)
        guess = jnp.zeros(len(end.rates)).at[: len(chord)].set(chord)
        end = end._replace(rates=jnp.where(jumps, guess, end.rates), chord=chord)
        solver = solver._replace(trend=jnp.where(jumps, 0.0, solver.trend))
    if plan.has_breakpoints:
        beyond = stride.t + helm.way * BESIDE * jnp.maximum(jnp.abs(stride.t), stride.length)
        t = jnp.where(stride.ends_on_breakpoint, beyond, t)
        v = integrator.velocity(solver._replace(end=end._replace(state=State(t, q, p))))[0]
    end, work, is_sound = integrator.restarted(end, State(t, q, p)), end.work, jnp.array(True)
    if is_constrained(motion.model):
        p, v = end.state.p, integrator.velocity(solver._replace(end=end))[0]
        constraints = Constraints(motion.model)
        off = _trees.flatten(constraints.distances(t, q, constraints(t, q)))
        is_sound &= end.solved & (off <= KEPT * jnp.abs(_trees.flatten(q)).max()).all()
    end = end._replace(work=work + (motion.energy(t, q, v) - before))

    is_sound &= jnp.isfinite(end.work + _trees.flatten((q, p)).sum())
    if plan.triggers:
        is_exact = plan.events_read_velocity
        a = motion.acceleration((t, q, v)) if is_exact else motion.model.group.zero()
        gaps, rates = helm.read(t, q, v, a)
        after = reading._replace(gaps=gaps, rates=rates)
        own = jnp.asarray(rates)
        for i, point_then in list(between.items())[:-1]:
            own = own.at[i].set(helm.read(t, *point_then, a)[1][i])
        stops = root_finding.crossed(plan, reading, after) & root_finding.counts(plan, reading)
        stops &= plan.mask(lambda trigger: trigger.stops) & ~stride.fired
        reading = after._replace(
            sides=jnp.where(jumps, _sides(helm, stride, reading, after, own), reading.sides)
        )
        is_sound &= ~jnp.isnan(gaps).any()
    is_sound &= ~jumps | is_on_the_group(motion.model.group, q)
    return Restart(Point(solver._replace(end=end), point.tally, v), reading, stops, is_sound)


def _jumping(helm: Helm, stride: Stride) -> Array:
    return stride.fired & helm.plan.mask(lambda trigger: trigger.then)


def is_wanted(helm: Helm, stride: Stride) -> Flag:
    return _jumping(helm, stride).any() | stride.ends_on_breakpoint


def _sides(helm: Helm, stride: Stride, before: Reading, after: Reading, own: Array) -> Array:
    """One that is left on its root goes back, unless its rate carries it on.

    If its `own` jump turned it back and a later one undid that, as in a corner, it fires again.
    """
    came_from, fine = stride.search.low.sides, root_finding.RESOLUTION * stride.length
    is_on_root = jnp.abs(after.gaps) <= 4 * (jnp.abs(before.gaps) + fine * jnp.abs(before.rates))
    on_root = jnp.where(
        (came_from * after.rates < 0) & (came_from * own < 0), -came_from, came_from
    )
    others = jnp.where(
        after.gaps == before.gaps, before.sides, root_finding.side_of(helm.plan, after)
    )
    return jnp.where(stride.fired & is_on_root & ~helm.plan.limits, on_root, others)


def piled_up(helm: Helm, course: Course) -> tuple[Array, Scalar]:
    """The triggers whose jumps have; and how many jumps in a row have come at once.

    Several may take turns for a while, as in a corner.
    """
    stride, jumped = course.stride, course.jumped
    sudden, is_latest = _too_soon(helm, stride, jumped), helm.way * jumped >= _latest(helm, jumped)
    count = jnp.where(sudden.any(), course.sudden + 1, 0.0)
    is_alone = is_latest & (is_latest.sum() == 1)
    return sudden & (is_alone | (count > _MOST_AT_ONCE)), count


def _latest(helm: Helm, jumped: Array) -> Scalar:
    return jnp.max(jnp.where(jnp.isnan(jumped), -jnp.inf, helm.way * jumped), initial=-jnp.inf)


def instant(t: Scalar, step: Scalar) -> Scalar:
    """How far apart two times may be, in a step of this length, and still be one."""
    return 4 * SNAP * jnp.abs(t) + 64 * root_finding.RESOLUTION * step


def _too_soon(helm: Helm, stride: Stride, jumped: Array) -> Array:
    """The triggers that jump again too soon for the time, or their own condition, to resolve."""
    t, (_, gaps, rates, _) = stride.t, stride.reading
    interval, step = jnp.abs(t - jumped), stride.length
    is_sudden = interval <= instant(t, step)
    is_shallow = (interval <= step) & (jnp.abs(rates) * interval <= 64 * jnp.abs(gaps))
    return _jumping(helm, stride) & (is_sudden | is_shallow)


def noted(helm: Helm, stride: Stride, jumped: Array) -> Array:
    return jnp.where(_jumping(helm, stride), stride.t, jumped)
