"""All that a turn of the steered loop consults, and the measurements that it can make."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import jaxpr_as_fun

from ... import _trees
from ..._groups import chart_of
from ..._newton.iteration import Wear
from ..._solver.integrator import Integrator, SolverState
from ..._tracing import jaxprs
from ..._trees import Flag, Tree
from ...typing import Array, Configuration, Scalar, Velocity
from ..controllers.estimated import Density, Estimate
from ..controllers.tolerance import Control
from ..fixed_loop import Clock, LoopInputs, LoopState
from ..state import SNAP, Course, Orders, Point, Reading, Search, Stride
from .triggers import Plan, Stepping

_NEAR = 8.0  # steps from zero, at a condition's present rate


class Helm(NamedTuple):
    inputs: LoopInputs
    integrator: Integrator

    @property
    def plan(self) -> Plan:
        return self.inputs.plan

    @property
    def clock(self) -> Clock:
        return self.inputs.clock

    @property
    def orders(self) -> Orders:
        assert self.inputs.orders is not None
        return self.inputs.orders

    @property
    def way(self) -> Scalar:
        """1 forwards in time, and −1 backwards."""
        return jnp.sign(self.clock.step)

    def read(
        self, t: Scalar, q: Configuration, v: Velocity, acceleration: Velocity
    ) -> tuple[Array, Array]:
        """The triggers' conditions, and their rates."""
        gaps = partial(self.plan.gaps, self.inputs.system.model, self.orders.levels)
        try:
            values, rates = self.integrator.motion.changed(gaps, (t, q, v), (1.0, v, acceleration))
        except (TypeError, ValueError, NotImplementedError):  # as of a callback, which has none
            values, rates = gaps(t, q, v), jnp.zeros(len(self.plan.triggers))
        return values, self.way * rates

    def has_reached(self, time: Scalar, t: Scalar) -> Flag:
        """Whether t is at or past a time of a window."""
        return time <= self.way * t + SNAP * jnp.abs(t)

    def measured(
        self, before: Point, first: Reading, solver: SolverState, h: Scalar
    ) -> tuple[Point, Reading]:
        """Where a solver has come to, by a last piece of length h. The sides stay as they were."""
        (t, q, _), v, gaps, rates = solver.end.state, None, first.gaps, first.rates
        if self.plan.recorded or before.v is not None:
            v = self.integrator.velocity(solver)[0]
            gaps, rates = self.read(t, q, v, self._acceleration(solver, v, h))
        elif self.plan.triggers:
            rough, known = self.glance(first, solver, h)
            gaps, rates = rough.gaps, self.sharpened(first, rough, solver, h, known)
        tally = before.tally.after(before.solver.end, solver.end)
        point = Point(solver, tally, None if before.v is None else v)
        return point, Reading(jnp.abs(h), gaps, rates, first.sides)

    def glance(
        self, first: Reading, solver: SolverState, h: Scalar
    ) -> tuple[Reading, Velocity | None]:
        """At `until` and limits, with mean rates, which cost nothing; and v, if they read it."""
        t, q, p = solver.end.state
        condition = partial(self.plan.gaps, self.inputs.system.model, self.orders.levels, t, q)
        trace = jax.make_jaxpr(condition)(p)
        v = self.integrator.velocity(solver)[0] if jaxprs.reads(trace, slice(None)) else None
        (gaps,) = jaxpr_as_fun(trace)(*jax.tree.leaves(p if v is None else v))
        return Reading(jnp.abs(h), gaps, (gaps - first.gaps) * (1 / jnp.abs(h)), first.sides), v

    def sharpened(
        self,
        first: Reading,
        last: Reading,
        solver: SolverState,
        h: Scalar,
        v: Velocity | None = None,
    ) -> Array:
        """Near zero, the exact rates take the place of those."""

        def exact(_: Array, one: Scalar) -> Array:
            end = solver.end._replace(state=_trees.scale(one, solver.end.state))
            own = self.integrator.velocity(solver._replace(end=end))[0] if v is None else v
            return self.read(*end.state[:2], own, self._acceleration(solver, own, h))[1]

        return _trees.only_if(is_near(first, last), exact, last.rates)

    def _acceleration(self, solver: SolverState, v: Velocity, h: Scalar) -> Velocity:
        """Unless a named event depends on it, the step's own estimate will do."""
        t, q, _ = solver.end.state
        if self.plan.events_read_velocity:
            return self.integrator.motion.acceleration((t, q, v))
        increment = _trees.Layout(v).unflatten(h * solver.end.chord)
        mean = _trees.scale(1 / h, chart_of(self.inputs.system.model.group).geodesic(increment))
        return _trees.scale(2 / h, _trees.add(v, _trees.scale(-1.0, mean)))

    def primed(self, carry: LoopState, v: Velocity) -> LoopState:
        """A cold carry gets its velocity and its reading."""
        course, (t, q, _) = course_of(carry), carry.solver.end.state
        reading = course.reading
        if self.plan.triggers:
            gaps, rates = self.read(t, q, v, self.inputs.system.model.group.zero())
            fresh = Reading(0.0, gaps, rates, jnp.where(self.plan.limits, 1.0, jnp.sign(gaps)))
            reading = _trees.where(jnp.isnan(reading.gaps).any(), fresh, reading)
        if course.v is not None:
            is_cold = jnp.isnan(_trees.flatten(course.v)[:1]).any()
            course = course._replace(v=_trees.where(is_cold, v, course.v))
        return carry._replace(course=course._replace(reading=reading))


def is_near(first: Reading, last: Reading) -> Flag:
    reach = _NEAR * last.at * (jnp.abs(last.rates) + jnp.abs(first.rates))
    return (jnp.abs(last.gaps) <= reach).any()


def course_of(carry: LoopState) -> Course:
    assert carry.course is not None
    return carry.course


def with_course(inputs: LoopInputs, carry: LoopState) -> LoopState:
    """A cold carry, for a run that is steered."""
    if inputs.static_plan is None:
        return carry
    plan, group, t = inputs.plan, inputs.system.model.group, carry.solver.end.state.t
    unknown, none = np.full(len(plan.triggers), np.nan), np.zeros(len(plan.triggers))
    reading, memory = Reading(0.0, unknown, none, none), _memory(plan, group.dim)
    v = None if plan.is_regular else _trees.scale(np.nan, group.zero())
    search, ahead = Search(reading, reading, 0.0, 0.0, none), Point(carry.solver, carry.tally, v)
    stride = Stride(t, t, reading, Wear(), 0.0, False, False, False, search, none != 0)
    leaps = np.array([unknown, unknown])
    return carry._replace(
        course=Course(t, v, reading, memory, unknown, leaps, stride, ahead, memory)
    )


def _memory(plan: Plan, size: int) -> Tree:
    if plan.has_tolerance:
        return Control.of(size)
    if plan.stepping == Stepping.FIXED:
        return None
    return Estimate.of(size) if plan.stepping == Stepping.ESTIMATED else Density()
