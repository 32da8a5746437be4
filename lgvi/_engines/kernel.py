"""What an engine repeats: march to the next saved state, and measure it."""

from collections import OrderedDict
from typing import NamedTuple

import jax
import jax.numpy as jnp

from .. import _trees
from .._mechanics.inspection import generators, observed
from .._mechanics.model import scalar_lagrangian
from .._solver.step import FindRoot
from ..typing import Scalar, Velocity
from .gauges import read
from .loop import LoopInputs, LoopState, Status, march
from .sample import Sample


class _Measured(NamedTuple):
    carry: LoopState
    v: Velocity
    energy: Scalar
    goes_on: Scalar


def next_sample(
    find_root: FindRoot, inputs: LoopInputs, carry: LoopState
) -> tuple[LoopState, Sample, Scalar]:
    """Give the carry at the next save, pause or alarm; its sample; and whether to go on."""
    model, clock = inputs.system.model, inputs.clock
    integrator = inputs.system.integrator(find_root)
    next_save = (jnp.floor(carry.steps / clock.save_every) + 1) * clock.save_every
    target = jnp.minimum(next_save, clock.stop)

    def to_next_reading(before: _Measured) -> _Measured:
        watch = before.carry.watch
        unwatched = before.carry._replace(watch=None)  # type: ignore[arg-type]
        now = march(inputs, integrator, unwatched, jnp.minimum(target, watch.due))
        end, (v, found) = now.solver.end, integrator.velocity(now.solver)
        t, q, p = end.state
        energy = _trees.dot(p, v) - scalar_lagrangian(model, t, q, v)
        unmeasured = (now.status == float(Status.RUNNING)) & ~(found & jnp.isfinite(energy))
        status = jnp.where(unmeasured, float(Status.UNMEASURED), now.status)

        is_due = (status == float(Status.RUNNING)) & (now.steps >= watch.due)
        fresh = read(inputs.system, watch, now.tally, now.steps, clock.step, end, v, energy)
        tally = now.tally._replace(jolt=jnp.where(is_due, 0.0, now.tally.jolt))
        now = now._replace(status=status, tally=tally, watch=_trees.where(is_due, fresh, watch))
        return _Measured(now, v, energy, jnp.where(now.watch.alarm, False, now.is_short_of(target)))

    start = _Measured(carry, model.group.zero(), 0.0, True)
    carry, v, energy, _ = jax.lax.while_loop(lambda now: now.goes_on, to_next_reading, start)

    end, (t, q, p) = carry.solver.end, carry.solver.end.state
    # A plain dict would come back from JAX sorted.
    momenta = OrderedDict((name, _trees.dot(p, xi)) for name, xi in generators(model, q).items())
    observables = OrderedDict(observed(model, t, q, v))
    sample = Sample._make((carry.steps, t, q, v, p, energy, end.work, momenta, observables))
    carry = carry._replace(
        solver=integrator.prime(carry.solver, v),
        gaps=jnp.where(jnp.isnan(carry.gaps), inputs.gaps(end.state, v), carry.gaps),
    )
    return carry, sample, jnp.where(carry.watch.alarm, False, carry.is_short_of(clock.stop))
