"""The error of a step that was taken in two halves, and checked against one whole.

Each coordinate's error and motion are weighed as kinetic energies, so no unit or origin enters.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from ... import _trees
from ..._dynamics.equations import Motion, Point
from ..._dynamics.lagrangian import scalar_lagrangian
from ..._groups import chart_of
from ..._groups.base import between
from ..._trees import Flag
from ...typing import Array, Scalar, Velocity
from ..state import EPSILON


class Errors(NamedTuple):
    each: Array  # of the halves, as a velocity, squared and times the mass
    motion: Array  # the same of the velocity itself
    imbalance: Scalar  # of the energy, which shows a contact that lies outside all the nodes
    is_credible: Flag  # whether the two agree on the size of the motion
    is_still: Flag  # whether q moves by little more than its round-off


def errors_of(
    motion: Motion, order: int, h: Scalar, start: Point, halves: Point, whole: Point, work: Scalar
) -> Errors:
    group, (_, q, v) = motion.model.group, halves
    layout, size = _trees.Layout(v), chart_of(group).magnitude(q)

    def energies(u: Velocity) -> Array:
        return jnp.abs(_trees.flatten(u) * _trees.flatten(motion.times_mass(halves, u)))

    def beyond_round_off(difference: Velocity, size: Velocity, scale: Scalar) -> Array:
        x, noise = _trees.flatten(difference), 4 * EPSILON * jnp.abs(_trees.flatten(size))
        return energies(layout.unflatten(scale * (x - jnp.clip(x, -noise, noise))))

    apart = beyond_round_off(between(group, q, whole[1]), size, 1 / h)
    slip, own = beyond_round_off(_trees.add(whole[2], _trees.scale(-1.0, v)), v, 1.0), energies(v)
    return Errors(
        (apart + slip) / (2.0**order - 1) ** 2,
        own,
        _imbalance(motion, start, halves, work),
        is_credible=slip.sum() <= 4 * jnp.minimum(own.sum(), energies(whole[2]).sum()),
        is_still=h * h * own.sum() <= (1e3 * EPSILON) ** 2 * energies(size).sum(),
    )


def _imbalance(motion: Motion, start: Point, end: Point, work: Scalar) -> Scalar:
    """The change of energy less the work, beyond round-off."""
    (t, q, v), model, chart = end, motion.model, chart_of(motion.model.group)
    L, slope = jax.value_and_grad(lambda x: scalar_lagrangian(model, t, chart.displace(q, x), v))(
        model.group.zero()
    )
    pv = _trees.dot(motion.momentum(*end), v)
    terms = jnp.abs(_trees.flatten(slope)) @ _trees.flatten(chart.magnitude(q))
    noise = 64 * EPSILON * (jnp.abs(L) + jnp.abs(pv) + terms)
    # As 1 − cos q is for a tiny q, it may be too coarse to change at all.
    is_flat = scalar_lagrangian(model, t, start[1], v) == L
    return jnp.where(is_flat, 0.0, jnp.abs(pv - L - motion.energy(*start) - work) - noise)
