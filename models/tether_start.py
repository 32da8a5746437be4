"""Where the tethered spacecraft starts, and how it moves there."""

from functools import partial
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np

import lgvi
from lgvi.typing import Array, Configuration, Scalar, Velocity

from .geometry import X, Y, Z, norm, turn_onto
from .orbits import OrbitPoint

if TYPE_CHECKING:
    from .tethered_spacecraft import TetheredSpacecraft

_LEVEL = np.array([1.0, 1.0, 0.0])  # takes a point into the plane of the orbit
_POSITIONS = "base_lump", "inner_nodes", "body_lump"
_ITERATIONS = 100  # each shrinks the error in the strain by about the strain


@lgvi.compiled
def tether_start(
    model: "TetheredSpacecraft",
    lengths: Configuration,
    orbit: OrbitPoint,
    payout_rate: Scalar,
    side: float,
    swing: Array,
    inclination: Scalar,
    kicks: tuple[Array, Array],
    start: str,
    may_swing: bool,
) -> tuple[Configuration, Velocity, Scalar]:
    """q and v, and the largest strain, which means nothing past 1."""
    (base, reel, tether, *_), radius = model.parts(), orbit.radius
    in_plane = jnp.cos(swing[0]) * side * X + jnp.sin(swing[0]) * Y
    along = jnp.cos(swing[1]) * in_plane + jnp.sin(swing[1]) * Z
    normal = jnp.cos(swing[1]) * Z - jnp.sin(swing[1]) * in_plane
    attitude = jnp.column_stack([jnp.cross(normal, along), normal, along])
    arms = {"base_attitude": model.exit_point, "body_attitude": model.body_center}
    q = lengths | {
        name: attitude @ turn_onto(arm, Z) if start == "equilibrium" else attitude
        for name, arm in arms.items()
    }
    q |= {"base_lump": radius * X + base.offset(q)}

    def stretched(strain: Array) -> Array:
        tension = _balance(model, q | model.straight(q, along, strain), along)[1]
        return tether.carried_strain(tension / model.axial_stiffness)

    strain = jnp.zeros(model.elements)
    if start == "equilibrium":
        strain = jax.lax.fori_loop(0, _ITERATIONS, lambda _, strain: stretched(strain), strain)
    q |= model.straight(q, along, strain)

    v = _each_in_its_orbit(model, q, radius)
    if start == "equilibrium" or may_swing:
        turning = model.turning(q, _balance(model, q, along)[0] * Z)
        v = jax.tree.map(partial(jnp.where, swing.any() | (start == "equilibrium")), turning, v)
    upwards, ahead = orbit.speeds()
    v = jax.tree.map(lambda x: ahead * x, v)
    for name in _POSITIONS:
        climb = upwards * jnp.sqrt(model.gravitational_parameter / radius) * X
        v[name] += jnp.broadcast_to(climb, v[name].shape)
    if reel.mode == "free":  # the nodes move apart as the elements lengthen
        spread = payout_rate * jnp.cumsum(1 + strain)[:, None] / model.elements * along[None]
        v |= {
            "inner_nodes": v["inner_nodes"] + spread[:-1],
            "body_lump": v["body_lump"] + spread[-1],
        }
        v |= {reel.coordinate: payout_rate}
    tilt = _turn_about(X, inclination) @ _turn_about(Z, orbit.true_anomaly)
    v |= {"base_lump": v["base_lump"] + kicks[0], "body_lump": v["body_lump"] + kicks[1]}
    for name in _POSITIONS:
        q[name], v[name] = q[name] @ tilt.T, v[name] @ tilt.T
    q |= {name: tilt @ q[name] for name in arms}
    return model.coordinates(q), model.group.zero() | v, jnp.abs(strain).max()


def _turn_about(axis: np.ndarray, angle: Scalar) -> Array:
    """One of the coordinate axes."""
    along, across = np.outer(axis, axis), np.cross(np.eye(3), axis)
    return along + jnp.cos(angle) * (np.eye(3) - along) + jnp.sin(angle) * across


def _each_in_its_orbit(model: "TetheredSpacecraft", q: Configuration, radius: Scalar) -> Velocity:
    """The paper's start: each part has the circular speed for its radius, and nothing spins."""

    def circular(r: Array) -> Array:
        return jnp.multiply.outer(jnp.sqrt(model.gravitational_parameter / norm(r)), Y)

    return {
        "base_lump": circular(jnp.multiply(radius, X)),
        "inner_nodes": circular(q["inner_nodes"]),
        "body_lump": circular(model.parts().string.nodes(q)[-1]),
        **dict.fromkeys(("base_attitude", "body_attitude"), jnp.zeros(3)),
    }


def _balance(model: "TetheredSpacecraft", q: Configuration, along: Array) -> tuple[Array, Array]:
    """The rate about z at which the whole is in a circular orbit, and the tensions that gives."""
    base, reel, tether, _, planet = model.parts()
    points, element = model.points(q), reel.element_mass(q)
    r = jnp.vstack([points["base"], points["elements"], points["body"]])
    masses = jnp.hstack([base.carried_mass(q), jnp.full(model.elements, element), model.body_mass])
    gravity, moment = planet.acceleration(r), masses @ r * _LEVEL
    rate_squared = -(masses @ gravity) @ moment / (moment @ moment)

    outward = (gravity + rate_squared * r * _LEVEL[None]) @ along
    loads = masses * (outward - masses @ outward / masses.sum())
    beyond = jnp.cumsum(loads[::-1])[::-1]
    # An element holds all that is beyond it and half of itself, and its far half is flung harder.
    flung = element * rate_squared / 12 * (tether.spans(q) @ (along * _LEVEL))
    return jnp.sqrt(rate_squared), beyond[2:] + loads[1:-1] / 2 + flung
