"""Samples the forces within a step, to find one that is too steep for it, as friction is.

A variational rule does not damp what it cannot resolve. So where such a force holds a body still,
the velocity at the end of each step stays off the step's mean velocity for ever, however small it
is beside the motion before.
"""

from functools import partial

import jax
import jax.numpy as jnp

from .. import _trees
from .._dynamics.lagrangian import TangentPoint, mass_product
from .._solver.forces import force_terms
from .._solver.system import DiscreteSystem
from .._tracing import jaxprs
from ..typing import Array, Scalar, Velocity

NEGLIGIBLE = 1e-10  # the p·v of an error in the velocity, as a fraction of the usual p·v
_STIFF = 1.5  # step × rate of damping. Where friction holds a body, its secant gives 2 or more.


def forces_read(system: DiscreteSystem, at: TangentPoint) -> tuple[bool, bool]:
    """Return whether the forces that are not held depend on any of (t, q, v), and whether on v."""
    if all(term.is_held for term in force_terms(system.model, system.forces)):
        return False, False
    trace, count = jax.make_jaxpr(partial(total_force, system))(at), len(jax.tree.leaves(at[2]))
    reads_velocity = count > 0 and jaxprs.depends_on(trace, slice(-count, None))
    return jaxprs.depends_on(trace, slice(None)), reads_velocity


def total_force(system: DiscreteSystem, at: TangentPoint) -> Array:
    """Return the flat sum of the forces that are not held."""
    terms = force_terms(system.model, system.forces)
    return _trees.flatten(_trees.add(*(term.force(*at) for term in terms if not term.is_held)))


def force_along(system: DiscreteSystem, at: TangentPoint, lag: Velocity, s: Scalar) -> Array:
    """Return that sum at the velocity v − s·lag."""
    return total_force(system, (*at[:2], _trees.add(at[2], _trees.scale(-s, lag))))


def stiff_coordinates(
    system: DiscreteSystem, h: Scalar, at: TangentPoint, lag: Velocity, usual: Scalar
) -> Array:
    """Return in which coordinates the forces would damp a lag within a step, if it is of note.

    `lag` is the velocity less the step's mean, and `usual` is the usual p·v. The secant spans the
    lag on both sides of the mean, since a tangent would miss a narrow rise in the force.
    """
    here, mirrored = jax.lax.map(lambda s: force_along(system, at, lag, s), jnp.array([0.0, 2.0]))
    flat = _trees.flatten(lag)
    energies = jnp.abs(flat * _trees.flatten(mass_product(system.model, at, lag)))
    is_stiff = jnp.abs(h * flat * (mirrored - here)) > 2 * _STIFF * energies
    return is_stiff & (energies > NEGLIGIBLE * usual)


def indicator(
    system: DiscreteSystem, h: Scalar, at: TangentPoint, lag: Velocity, usual: Scalar, due: Scalar
) -> Scalar:
    """Return `due`, which is zero if no test is, where any coordinate is stiff; and else zero."""

    def test(_: Scalar, one: Scalar) -> Scalar:
        is_stiff = stiff_coordinates(
            system, h, _trees.scale(one, at), _trees.scale(one, lag), usual
        )
        return jnp.where(is_stiff.any(), due, 0.0)

    return _trees.only_if(due > 0, test, 0.0) if forces_read(system, at)[1] else 0.0
