"""Takes the one trial of a turn, from the last whole step.

A trial is the next step, or one that checks it, or a part of it that finds an event or gives
output. All go through the same code, so the step is compiled once. Those that are not the step
are taken aside, with a Jacobian of their own, and leave no trace in the motion.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from .. import _trees
from .._newton.iteration import Wear
from .._solver.integrator import SolverState
from .._trees import Flag
from ..typing import Scalar
from .controllers.base import Aim
from .events import root_finding
from .events.evaluation import Helm, is_near
from .state import Course, Phase, Point, Reading

Exchange = Callable[[Flag], None]  # of the kept Jacobians, for a spare set


class Trial(NamedTuple):
    """The last of some steps in a row."""

    start: Point
    first: Reading
    end: Point
    last: Reading
    taken: Scalar  # how many

    @property
    def is_sound(self) -> Flag:
        return self.end.solver.end.solved & ~jnp.isnan(self.last.gaps).any()


def tried(
    helm: Helm,
    exchange: Exchange,
    base: Point,
    course: Course,
    aim: Aim,
    is_step: Flag,
    ticks: Scalar,
) -> Trial:
    """With none to take, it is the base."""
    h, t_end = _trees.where(is_step, (aim.h, aim.beside()), _aside(helm, base, course))
    phase, wear = course.phase, base.solver.end.wear
    is_aside = (phase >= Phase.CHECK) & (phase <= Phase.OUTPUT) & (h != 0)
    start, first = with_wear(base, _trees.where(is_aside, Wear(), wear)), course.reading

    exchange(is_aside)
    if helm.plan.varies:
        pieces = jnp.where(helm.plan.has_tolerance & (phase != Phase.CHECK), 2.0, 1.0)
        solver = _in_pieces(helm, start.solver, h / pieces, t_end, pieces * (is_step | is_aside))
        trial = Trial(base, first, *helm.measured(base, first, solver, h / pieces), 1.0)
    else:
        count = jnp.where(is_step, aim.run, 1.0 * is_aside)
        row = _gliding if helm.plan.glides else _in_a_row
        trial = row(helm, Trial(start, first, start, first, 0.0), h, t_end, count, ticks)
        own = _trees.where(is_aside, wear, trial.start.solver.end.wear)
        trial = trial._replace(start=with_wear(trial.start, own))
    exchange(is_aside)
    return trial._replace(
        first=trial.first._replace(at=0.0), last=trial.last._replace(at=jnp.abs(h))
    )


def with_wear(point: Point, wear: Wear | None) -> Point:
    return point._replace(solver=point.solver._replace(end=point.solver.end._replace(wear=wear)))


def _aside(helm: Helm, base: Point, course: Course) -> tuple[Scalar, Scalar]:
    """The length of a trial that is not the step, and where it ends."""
    stride, t = course.stride, base.solver.end.state.t
    part = jnp.where(course.phase == Phase.SEARCH, stride.search.aim, stride.length)
    t_end = jnp.where(part == stride.length, stride.beside, t + helm.way * part)
    output = helm.way * helm.orders.outputs(course.outputs)
    return _trees.where(
        course.phase == Phase.OUTPUT, (output - t, output), (helm.way * part, t_end)
    )


def _in_pieces(
    helm: Helm, solver: SolverState, piece: Scalar, t_end: Scalar, count: Scalar
) -> SolverState:
    def step(now: tuple[SolverState, Scalar]) -> tuple[SolverState, Scalar]:
        left = now[1] - 1
        return helm.integrator.step(now[0], piece, t_end - left * piece), left

    return jax.lax.while_loop(lambda x: (x[1] > 0) & x[0].end.solved, step, (solver, count))[0]


def _in_a_row(
    helm: Helm, none: Trial, h: Scalar, t_end: Scalar, count: Scalar, ticks: Scalar
) -> Trial:
    """Steps of one length share much, so they have a loop of their own until one is of note."""
    clock, sides = helm.clock, none.first.sides

    def step(now: tuple[Trial, Flag]) -> tuple[Trial, Flag]:
        *_, start, first, taken = now[0]
        on_grid = clock.start + (ticks + taken + 1) * clock.step
        solver = helm.integrator.step(start.solver, h, jnp.where(count == 1, t_end, on_grid))
        first = first._replace(at=0.0, sides=sides)
        end, last = helm.measured(start, first, solver, h)
        goes_on = (
            solver.end.solved & (taken + 1 < count) & root_finding.is_clear(helm.plan, first, last)
        )
        return Trial(start, first, end, last, taken + 1), goes_on

    start: tuple[Trial, Flag] = none, count > 0
    trial = jax.lax.while_loop(lambda now: now[1], step, start)[0]
    return trial._replace(
        first=trial.first._replace(sides=sides), last=trial.last._replace(sides=sides)
    )


def _gliding(
    helm: Helm, none: Trial, h: Scalar, t_end: Scalar, count: Scalar, ticks: Scalar
) -> Trial:
    """The same without a copy of each step's start, which would add half to a large model's step.

    So it ends as a limit comes near, and only a step that is taken alone can be looked into.
    """
    clock, sides = helm.clock, none.first.sides
    Glide = tuple[Point, Reading, Reading, Scalar, Flag]

    def step(now: Glide) -> Glide:
        start, _, first, taken, _ = now
        on_grid = clock.start + (ticks + taken + 1) * clock.step
        solver = helm.integrator.step(start.solver, h, jnp.where(count == 1, t_end, on_grid))
        first = first._replace(at=0.0, sides=sides)
        last = helm.glance(first, solver, h)[0]
        is_far = root_finding.is_clear(helm.plan, first, last) & ~is_near(first, last)
        end = Point(solver, start.tally.after(start.solver.end, solver.end), None)
        goes_on = jnp.logical_and(solver.end.solved, (taken + 1 < count) & is_far)
        return end, first, last, taken + 1, goes_on

    start: Glide = none.end, none.first, none.last, 0.0, count > 0
    end, first, last, taken, _ = jax.lax.while_loop(lambda now: now[-1], step, start)
    rates = jnp.where(taken > 0, helm.sharpened(first, last, end.solver, h), last.rates)
    first, last = first._replace(sides=sides), last._replace(rates=rates, sides=sides)
    return Trial(none.start, first, end, last, taken)
