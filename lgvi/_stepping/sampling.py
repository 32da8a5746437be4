"""What an engine repeats: go on to the next state that is to be shown, and measure it."""

from collections import OrderedDict
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .. import _compiler, _trees
from .._dynamics.constraints.holonomic import Constraints, is_constrained, is_of_a_sphere
from .._dynamics.equations import Motion, Point
from .._dynamics.lagrangian import scalar_lagrangian
from .._dynamics.validation import generators, observables_of
from .._newton.finder import root_finder
from .._trees import Flag
from ..typing import Array, Scalar, Velocity
from .adaptive_loop import Halt, travel
from .events.evaluation import Helm, course_of
from .fixed_loop import LoopInputs, LoopState, Status, march
from .monitors import read
from .sample import Kind, Sample


class _Measured(NamedTuple):
    carry: LoopState
    halt: Halt | None  # of a run that is steered
    v: Velocity
    energy: Scalar
    goes_on: Flag


def next_sample(
    engine: str, inputs: LoopInputs, carry: LoopState
) -> tuple[LoopState, Sample, Array, Flag]:
    """Give the carry at the next row; its sample; its marks; and whether to go on.

    The marks say which events fire there, and last what `Kind` of row it is.
    """
    model, clock, plan = inputs.system.model, inputs.clock, inputs.plan
    integrator = inputs.system.integrator(root_finder(engine))
    helm, is_steered = Helm(inputs, integrator), carry.course is not None
    exchange = _compiler.exchange_jacobians if engine == "native" else lambda wanted: None
    target = jnp.minimum(carry.steps + clock.steps_to_save(carry.steps - clock.first), clock.stop)

    def to_next_reading(before: _Measured) -> _Measured:
        watch, halt = before.carry.watch, None
        unwatched = before.carry._replace(watch=None)  # type: ignore[arg-type]
        if is_steered:
            now, halt = travel(helm, exchange, unwatched, jnp.minimum(clock.stop, watch.due))
        else:
            now = march(inputs, integrator, unwatched, jnp.minimum(target, watch.due))
        solver = (halt or now).solver
        end, (v, found) = solver.end, integrator.velocity(solver)
        t, q, p = end.state
        energy = _trees.dot(p, v) - scalar_lagrangian(model, t, q, v)
        unmeasured = (now.status == float(Status.RUNNING)) & ~(found & jnp.isfinite(energy))
        status = jnp.where(unmeasured, float(Status.UNMEASURED), now.status)
        now = now._replace(status=status)

        is_due = (status == float(Status.RUNNING)) & (now.steps >= watch.due)
        goes_on = now.is_short_of(target)
        h: Scalar = clock.step
        if halt:
            course = course_of(now)
            is_due &= halt.kind < Kind.OUTPUT
            goes_on = _may_go_on(helm, now) & (halt.kind == Kind.UNSAVED)
            h = helm.way * course.stride.length if plan.varies else h
        fresh = read(inputs.system, watch, now.tally, now.steps, h, end, v, energy)
        tally = now.tally._replace(jolt=jnp.where(is_due, 0.0, now.tally.jolt))
        now = now._replace(tally=tally, watch=_trees.where(is_due, fresh, watch))
        return _Measured(now, halt, v, energy, jnp.where(now.watch.alarm, False, goes_on))

    halt = Halt(carry.solver, 0.0, 0.0, 0.0, plan.limits) if is_steered else None
    start = _Measured(carry, halt, model.group.zero(), 0.0, True)
    carry, halt, v, energy, _ = jax.lax.while_loop(lambda now: now.goes_on, to_next_reading, start)

    end = (halt or carry).solver.end
    (t, q, p), steps = end.state, (halt or carry).steps
    # A plain dict would come back from JAX sorted.
    momenta = OrderedDict((name, _trees.dot(p, xi)) for name, xi in generators(model, q).items())
    observables = OrderedDict(observables_of(model, t, q, v))
    held = _of_constraints(integrator.motion, (t, q, v))
    t = halt.t if halt else t
    sample = Sample._make((steps, t, q, v, p, energy, end.work, momenta, observables, *held))
    primed = integrator.prime((halt or carry).solver, v)
    if halt:
        # From the state that is shown, as in a plain run, so that the two round alike.
        is_cold = ~carry.solver.warm & (halt.kind < Kind.OUTPUT) & (carry.status < Status.UNSOLVED)
        carry = carry._replace(solver=_trees.select(is_cold, primed, carry.solver))
        recorded = np.flatnonzero(plan.mask(lambda trigger: trigger.is_recorded))
        marks = _trees.flatten([halt.fired[recorded], halt.kind])
        carry, goes_on = helm.primed(carry, v), _may_go_on(helm, carry)
    else:
        marks = _trees.flatten(clock.saves(steps - clock.first))
        carry, goes_on = carry._replace(solver=primed), carry.is_short_of(clock.stop)
    return carry, sample, marks, jnp.where(carry.watch.alarm, False, goes_on)


def _of_constraints(motion: Motion, at: Point) -> list[OrderedDict[str, jax.Array]]:
    """The reactions, and the violations."""
    gaps = Constraints(motion.model)(*at[:2]) if is_constrained(motion.model) else {}
    own = [name for name in gaps if not is_of_a_sphere(name)]
    multipliers = motion.reacted(at)[1] if own else {}
    return [
        OrderedDict((name, multipliers[name]) for name in own),
        OrderedDict((name, jnp.abs(g).max(initial=0.0)) for name, g in gaps.items()),
    ]


def _may_go_on(helm: Helm, carry: LoopState) -> Flag:
    course, orders = course_of(carry), helm.orders
    is_spent = orders.outputs.is_spent(course.outputs)
    is_spent |= orders.breakpoints.is_spent(course.breakpoints)
    is_free = jnp.logical_not(course.is_blocked | is_spent)
    return (is_free & carry.is_short_of(helm.clock.stop)) | course.is_unshown
