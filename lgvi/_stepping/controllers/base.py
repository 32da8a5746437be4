"""Where the next step is to end: on the grid or by its length, unless something comes first."""

from typing import NamedTuple

import jax.numpy as jnp

from ..._trees import Flag, Tree
from ...typing import Scalar
from ..events.evaluation import Helm
from ..events.triggers import Stepping
from ..fixed_loop import Status
from ..state import BESIDE, SNAP, Course, Point


class Aim(NamedTuple):
    h: Scalar
    t: Scalar  # where it ends
    run: Scalar = 1.0  # of such steps in a row, which are sure to meet no time of note
    ends_on_grid: Flag = True
    ends_on_breakpoint: Flag = False
    is_short: Flag = False
    is_blocked: Flag = False
    status: Scalar = float(Status.RUNNING)
    wanted: Scalar = 0.0
    memory: Tree = None

    def beside(self) -> Scalar:
        """The time that the state gets. Short of a breakpoint, it sees that side's force."""
        offset = BESIDE * jnp.sign(self.h) * jnp.maximum(jnp.abs(self.t), jnp.abs(self.h))
        return jnp.where(self.ends_on_breakpoint, self.t - offset, self.t)


def ticks_of(helm: Helm, course: Course, steps: Scalar) -> Scalar:
    return steps - helm.clock.first - course.splits


def aimed(helm: Helm, base: Point, course: Course, steps: Scalar, last: Scalar) -> Aim:
    """No step is to have a number past `last`."""
    if helm.plan.varies:
        aim = _by_length(helm, base, course)
    else:
        aim = _on_the_grid(helm, base, course, steps, last)
    exact = aim.beside() - base.solver.end.state.t
    is_plain = False if helm.plan.varies else _is_on_grid(base, course) & ~aim.ends_on_breakpoint
    aim = aim._replace(h=jnp.where(is_plain, aim.h, exact))
    # A trial of a share of it
    share, is_trial = helm.clock.share, jnp.not_equal(helm.clock.share, 1)
    return aim._replace(
        h=share * aim.h,
        t=jnp.where(is_trial, course.t + share * aim.h, aim.t),
        run=jnp.where(is_trial, 1.0, aim.run),
        ends_on_breakpoint=aim.ends_on_breakpoint & ~is_trial,
    )


def _is_on_grid(base: Point, course: Course) -> Flag:
    """After a breakpoint on it, the state is just beside it."""
    return jnp.logical_not(course.is_off_grid) & (base.solver.end.state.t == course.t)


def _on_the_grid(helm: Helm, base: Point, course: Course, steps: Scalar, last: Scalar) -> Aim:
    clock, orders, way = helm.clock, helm.orders, helm.way
    ticks = ticks_of(helm, course, steps)
    share = jnp.minimum(1.0, orders.end - ticks)
    t = clock.start + (ticks + share) * clock.step
    is_past = (share <= 0) | (course.is_off_grid & (way * (t - course.t) <= SNAP * jnp.abs(t)))
    is_blocked = is_past | ((share < 1) & (orders.closes == 0))

    def steps_to(time: Scalar) -> Scalar:
        """To the end of the step that holds it, or to a step before."""
        room = time - way * course.t - 4 * SNAP * jnp.abs(course.t)
        return jnp.ceil(room * ((1 - 1e-6) / jnp.abs(clock.step)))

    bounds = [last - steps, clock.steps_to_save(ticks), jnp.floor(orders.end - ticks)]
    bounds.append(steps_to(orders.outputs(course.outputs)) - helm.plan.glides)
    if helm.plan.has_breakpoints:
        bounds.append(steps_to(orders.breakpoints(course.breakpoints)) - 1)
    count = jnp.where(_is_on_grid(base, course), jnp.maximum(jnp.array(bounds).min(), 1.0), 1.0)
    aim = Aim(share * clock.step, t, count, share == 1, jnp.array(False), is_blocked=is_blocked)
    return _up_to_a_breakpoint(helm, course, aim)


def _up_to_a_breakpoint(helm: Helm, course: Course, aim: Aim) -> Aim:
    if not helm.plan.has_breakpoints:
        return aim
    point = helm.orders.breakpoints(course.breakpoints)
    beyond, snap = helm.way * aim.t - point, SNAP * jnp.maximum(jnp.abs(aim.t), jnp.abs(aim.h))
    return aim._replace(
        t=jnp.where(beyond >= -snap, helm.way * point, aim.t),
        run=jnp.where(beyond >= -snap, 1.0, aim.run),
        ends_on_grid=aim.ends_on_grid & (helm.plan.varies | (beyond <= snap)),
        ends_on_breakpoint=beyond >= -snap,
        is_short=beyond > snap,
    )


def _by_length(helm: Helm, base: Point, course: Course) -> Aim:
    way, end = helm.way, helm.orders.end
    wanted, memory = _wanted(helm, base, course)
    status = jnp.where(wanted > SNAP * jnp.abs(course.t), Status.RUNNING, Status.TOO_SHORT)
    status = jnp.where((wanted > 0) & (wanted < jnp.inf), status, Status.BAD_LENGTH).astype(float)
    aim = Aim(way * wanted, course.t + way * wanted, 1.0, True, jnp.array(False), False)
    aim = _up_to_a_breakpoint(helm, course, aim)
    passes, is_there = (
        jnp.greater(way * aim.t, end),
        end - way * course.t <= SNAP * jnp.abs(course.t),
    )
    is_blocked = is_there | (passes & (helm.orders.closes == 0) & (status == Status.RUNNING))
    return aim._replace(
        t=jnp.where(passes, way * end, aim.t),
        ends_on_breakpoint=aim.ends_on_breakpoint & ~passes,
        is_short=aim.is_short | passes,
        is_blocked=is_blocked,
        status=jnp.where(is_blocked, float(Status.RUNNING), status),
        wanted=wanted,
        memory=memory,
    )


def _wanted(helm: Helm, base: Point, course: Course) -> tuple[Scalar, Tree]:
    memory = course.memory
    plan, motion, scale = helm.plan, helm.integrator.motion, helm.clock.step
    at = base.solver.end.state.t, base.solver.end.state.q, base.v
    if plan.has_tolerance:
        wanted = jnp.minimum(memory.wanted(course.t), helm.orders.longest)
        if plan.stepping in (Stepping.FUNCTION, Stepping.MODELS):
            wanted = jnp.minimum(wanted, plan.length(motion.model, *at))
        return wanted, memory
    source = helm.inputs.system.rule if plan.stepping == Stepping.ESTIMATED else plan
    return memory.wanted(source, motion, at, scale)
