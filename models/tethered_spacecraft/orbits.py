"""Kepler orbits, and the libration angles of a tether. The planet's pole is along z."""

from typing import NamedTuple

import jax.numpy as jnp

from lgvi.typing import Array, Scalar

from ..geometry import X, Z, distance_from_planet, dot, norm, unit


class OrbitPoint(NamedTuple):
    """A point on an ellipse in the x–y plane, whose perigee is on the x axis.

    Attributes:
        perigee: The least distance from the planet's centre.
        apogee: The greatest distance from the planet's centre.
        true_anomaly: The angle of the point from the perigee.
    """

    perigee: Scalar
    apogee: Scalar
    true_anomaly: Scalar

    @property
    def eccentricity(self) -> Scalar:
        major_axis = self.apogee + self.perigee
        return (self.apogee - self.perigee) / jnp.where(major_axis == 0, 1.0, major_axis)

    @property
    def radius(self) -> Scalar:
        e = self.eccentricity
        return self.perigee * ((1 + e) / (1 + e * jnp.cos(self.true_anomaly)))

    def speeds(self) -> tuple[Scalar, Scalar]:
        """Return the radial and transverse speeds, in units of the circular speed at its radius."""
        e = self.eccentricity
        transverse = jnp.sqrt(1 + e * jnp.cos(self.true_anomaly))
        return e * jnp.sin(self.true_anomaly) / transverse, transverse


def apsides(r: Array, v: Array, GM: Scalar) -> tuple[Array, Array]:
    """Return the least and the greatest radius still to come on the Kepler orbit through (r, v).

    On an escape the greatest is infinite, and once outbound the least is the present radius.
    """
    distance = distance_from_planet(r, GM)
    h, energy = jnp.cross(r, v), dot(v, v) / 2 - GM / distance
    scale = GM + norm(jnp.cross(v, h) - GM * r / distance)  # GM·(1 + e)
    least = jnp.where(scale > 0, dot(h, h) / scale, norm(r))
    is_escaping = (energy >= 0) & (dot(r, v) > 0)
    perigee = jnp.where(is_escaping, norm(r), least)
    return perigee, jnp.where(energy < 0, -GM / energy - least, jnp.inf)


def libration(line: Array, r: Array, momentum: Array) -> tuple[Array, Array]:
    """Return the in-plane and out-of-plane angles of a line at r, from the nearer vertical.

    They are positive ahead, and towards the normal of the orbit, which `momentum` determines.
    """
    up, normal = unit(r, X), unit(jnp.cross(r, momentum), Z)
    vertical, ahead = line @ up, line @ jnp.cross(normal, up)
    in_plane = jnp.arctan2(ahead, jnp.abs(vertical))
    return in_plane, jnp.arctan2(line @ normal, jnp.sqrt(vertical**2 + ahead**2))
