"""The loop of a steered run. Each turn takes one trial, and acts on what that shows.

step ──► check ──► search for events ──► output ──► move on
  ▲        │              ▲ │             ▲ │
  └────────┘              └─┘             └─┘
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp

from .. import _trees
from .._solver.integrator import SolverState
from .._trees import Flag
from ..typing import Array, Scalar
from .controllers.base import Aim, aimed, ticks_of
from .controllers.error_estimate import errors_of
from .controllers.tolerance import Verdict
from .events import jumps, root_finding
from .events.evaluation import Helm, course_of
from .events.location import Scan, scanned
from .fixed_loop import LoopState, Status
from .sample import Kind
from .state import SNAP, Course, Phase, Point, Search, Stride
from .trial import Exchange, Trial, tried, with_wear


class Halt(NamedTuple):
    """The state that the loop has halted to show."""

    solver: SolverState
    t: Scalar
    steps: Scalar
    kind: Scalar
    fired: Array  # by trigger


class _Journey(NamedTuple):
    base: Point
    course: Course
    steps: Scalar
    status: Scalar
    aside: Halt  # the last trial, if its kind is OUTPUT or EVENT

    @property
    def goes_on(self) -> Flag:
        is_due = self.course.is_unshown | self.course.is_blocked | (self.aside.kind > 0)
        return (self.status == Status.RUNNING) & jnp.logical_not(is_due)


def travel(
    helm: Helm, exchange: Exchange, carry: LoopState, last: Scalar
) -> tuple[LoopState, Halt]:
    """Go on until there is something to show, or up to the step `last`."""
    course = course_of(carry)
    is_there = (course.phase == Phase.STEP) & (carry.steps >= last)
    start = _Journey(
        Point(carry.solver, carry.tally, course.v),
        course._replace(v=None, is_blocked=False, is_unshown=course.is_unshown | is_there),
        carry.steps,
        carry.status,
        Halt(carry.solver, course.t, carry.steps, 0.0, course.stride.fired),
    )
    (solver, tally, v), course, steps, status, aside = jax.lax.while_loop(
        lambda now: now.goes_on, lambda now: _turn(helm, exchange, now, last), start
    )

    has_failed, output = status >= Status.UNSOLVED, helm.orders.outputs(course.outputs)
    is_aside = jnp.logical_and(aside.kind > 0, status < Status.UNSOLVED)
    is_output = ~(is_aside | has_failed) & helm.has_reached(output, course.t)
    t = jnp.where(is_output, helm.way * output, course.t)
    kind = 1.0 * (is_output | _is_counted(helm, course, steps))
    course = course._replace(
        v=v, outputs=course.outputs + is_output, is_unshown=is_aside & course.is_unshown
    )
    # What Newton's method ended on tells why it failed.
    lost = {x: getattr(aside.solver.end, x) for x in ("solved", "residual", "chord")}
    end = _trees.where(status == Status.UNSOLVED, solver.end._replace(**lost), solver.end)
    after = LoopState(solver._replace(end=end), steps, status, tally, carry.watch, course)
    return after, _trees.select(is_aside, aside, Halt(solver, t, steps, kind, course.stride.fired))


def _is_counted(helm: Helm, course: Course, steps: Scalar) -> Flag:
    """Whether `save_every` picks the step. Saved states keep to a fixed grid, unless all are."""
    is_picked = helm.clock.saves(ticks_of(helm, course, steps))
    return (helm.clock.save_every == 1) | (is_picked & jnp.logical_not(course.is_off_grid))


def _turn(helm: Helm, exchange: Exchange, now: _Journey, last: Scalar) -> _Journey:
    (base, course, steps, _, _), plan, phase = now, helm.plan, now.course.phase
    aim, is_next = aimed(helm, base, course, steps, last), phase == Phase.STEP
    status = jnp.where(is_next, aim.status, float(Status.RUNNING))
    is_step = is_next & jnp.logical_not(aim.is_blocked) & (status == Status.RUNNING)
    trial = tried(helm, exchange, base, course, aim, is_step, ticks_of(helm, course, steps))
    steps += jnp.where(is_step, trial.taken - 1, 0.0)
    course = _begun(course, aim, trial, is_step)._replace(
        outputs=course.outputs + (phase == Phase.OUTPUT),
        is_blocked=is_next & aim.is_blocked,
        cause=jnp.where(status == Status.RUNNING, course.cause, aim.wanted),
    )

    is_taken, is_sound = is_step, trial.is_sound
    following = jnp.where(is_next & ~is_step, float(Phase.STEP), float(Phase.SETTLED))
    if plan.has_tolerance:
        is_judged = (phase == Phase.CHECK) | (is_step & jnp.logical_not(is_sound))
        is_taken, is_hopeless, control = _judged(helm, course, trial, is_judged)
        status = jnp.where(is_hopeless, float(Status.TOO_SHORT), status)
        memory = _trees.select(is_judged & jnp.logical_not(is_taken), control, course.memory)
        course = course._replace(memory=memory, next_memory=control)
        following = jnp.where(is_step, float(Phase.CHECK), following)
        following = jnp.where(is_judged & jnp.logical_not(is_taken), float(Phase.STEP), following)
        is_sound |= is_judged
    status = jnp.where(is_sound, status, float(Status.UNSOLVED))

    scan = Scan(course.stride, course.leaps, following, plan.limits & False)
    if plan.triggers:
        is_clear = root_finding.is_clear(plan, course.reading, course.stride.reading)
        if plan.glides:
            has_overshot = is_sound & (trial.taken > 1) & jnp.logical_not(is_clear)
            status = jnp.where(has_overshot, float(Status.OVERSHOT), status)
            is_clear |= has_overshot
        is_begun = (phase == Phase.SEARCH) | (phase == Phase.RESCAN)
        scan = _trees.only_if(
            is_sound & (is_begun | (is_taken & jnp.logical_not(is_clear))),
            lambda scan, _: scanned(helm, course, scan, trial.last, is_taken),
            scan,
        )
        culprit = jnp.argmax(jnp.isnan(trial.last.gaps))
        course = course._replace(cause=jnp.where(is_sound, course.cause, culprit))
    stride, is_cut = scan.stride, (scan.fired & scan.stride.fired).any()
    has_output = helm.orders.outputs(course.outputs) < helm.way * stride.t - SNAP * jnp.abs(
        stride.t
    )
    course = course._replace(
        stride=stride,
        ahead=_trees.select(is_step | is_cut, trial.end, course.ahead),
        leaps=scan.leaps,
        phase=jnp.where((scan.phase == Phase.SETTLED) & has_output, 1.0 * Phase.OUTPUT, scan.phase),
    )

    shown = scan.fired & plan.mask(lambda trigger: trigger.is_recorded)
    kind = jnp.where(shown.any(), float(Kind.EVENT), float(Kind.OUTPUT) * (phase == Phase.OUTPUT))
    t = jnp.where(is_cut, stride.t, trial.end.solver.end.state.t)
    aside = Halt(trial.end.solver, t, steps, kind, shown)
    now = _moved_on(helm, _Journey(trial.start, course, steps, status, aside), last)
    return now._replace(steps=jnp.where(now.status >= Status.UNSOLVED, steps + 1, now.steps))


def _begun(course: Course, aim: Aim, trial: Trial, is_step: Flag) -> Course:
    """With the stride of a new step, if the trial is one."""
    (first, last), end, is_lone = (trial.first, trial.last), trial.end.solver.end, trial.taken == 1
    stride = Stride(
        jnp.where(is_lone, aim.t, end.state.t),
        end.state.t,
        last,
        end.wear,
        jnp.abs(aim.h),
        aim.ends_on_grid,
        aim.ends_on_breakpoint,
        aim.is_short,
        Search(first, last, 0.0, 0.0, jnp.zeros(last.rates.shape)),
        course.stride.fired & False,
    )
    t = jnp.where(is_lone, course.t, trial.start.solver.end.state.t)
    begun = course._replace(t=t, reading=first, stride=stride, next_memory=aim.memory)
    return _trees.select(is_step, begun, course)


def _judged(helm: Helm, course: Course, trial: Trial, is_wanted: Flag) -> Verdict:
    def judged(verdict: Verdict, one: Scalar) -> Verdict:
        start, end, whole = (
            _trees.scale(one, (*x.solver.end.state[:2], x.v))
            for x in (trial.start, course.ahead, trial.end)
        )
        order, h = helm.inputs.system.rule.order, course.stride.length
        work = course.ahead.solver.end.work - trial.start.solver.end.work
        errors = errors_of(helm.integrator.motion, order, h, start, end, whole, work)
        return verdict.control.judged(
            errors, order, helm.orders.tolerance, end[0], h, trial.is_sound
        )

    return _trees.only_if(is_wanted, judged, Verdict(False, False, course.next_memory))


def _moved_on(helm: Helm, now: _Journey, last: Scalar) -> _Journey:
    """To the end of the stride, if that is settled."""
    plan, orders, course, stride = helm.plan, helm.orders, now.course, now.course.stride
    moves, steps = (course.phase == Phase.SETTLED) & (now.status == Status.RUNNING), now.steps + 1
    solver, memory = with_wear(course.ahead, stride.wear).solver, course.next_memory
    end = solver.end._replace(state=solver.end.state._replace(t=stride.beside))
    base = _trees.select(moves, course.ahead._replace(solver=solver._replace(end=end)), now.base)
    restart = jumps.Restart(base, stride.reading, stride.fired & False, True)
    if plan.jumps or plan.has_breakpoints:
        restart = _trees.only_if(
            moves & jumps.is_wanted(helm, stride), partial(jumps.restarted, helm, stride), restart
        )
    if plan.varies:
        memory = _trees.select(stride.is_short, memory.after_a_short_step(course.memory), memory)
    piled, sudden = jumps.piled_up(helm, course)
    status, cause = _ending(helm, stride.fired, piled, restart)
    moved = course._replace(
        t=stride.t,
        reading=restart.reading,
        memory=memory,
        jumped=jumps.noted(helm, stride, course.jumped),
        stride=stride._replace(fired=restart.stops),
        phase=float(Phase.STEP),
        splits=course.splits + jnp.logical_not(stride.ends_on_grid),
        is_off_grid=jnp.logical_not(stride.ends_on_grid),
        breakpoints=course.breakpoints + stride.ends_on_breakpoint,
        sudden=sudden,
        cause=cause,
    )
    is_due = (status != Status.RUNNING) | (steps >= last) | _is_counted(helm, moved, steps)
    is_due |= helm.has_reached(orders.outputs(course.outputs), stride.t)
    is_due |= orders.breakpoints.is_spent(moved.breakpoints)
    after = now._replace(course=moved._replace(is_unshown=is_due), steps=steps, status=status)
    return _trees.select(moves, after, now)._replace(base=restart.point)


def _ending(
    helm: Helm, fired: Array, piled: Array, restart: jumps.Restart
) -> tuple[Scalar, Scalar]:
    """The status at the end of the stride, and the trigger that is its cause."""
    stops = restart.stops | (fired & helm.plan.mask(lambda trigger: trigger.stops))
    status = jnp.where(piled.any(), float(Status.PILED_UP), float(Status.RUNNING))
    status = jnp.where(stops.any(), float(Status.STOPPED), status)
    culprits = jnp.where(restart.is_sound, jnp.where(stops.any(), stops, piled), fired)
    first = jnp.argmax(jnp.append(culprits, True))
    return jnp.where(restart.is_sound, status, float(Status.BAD_JUMP)), 1.0 * first
