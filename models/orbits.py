"""What is read off an orbit. The pole is along z."""

from typing import NamedTuple

import jax.numpy as jnp

from lgvi.typing import Array, Scalar

from .geometry import Z, dot, norm, unit


class OrbitPoint(NamedTuple):
    """A place on an ellipse in the x–y plane, whose perigee is on the x axis."""

    perigee: Scalar  # radii
    apogee: Scalar
    true_anomaly: Scalar

    @property
    def eccentricity(self) -> Scalar:
        return (self.apogee - self.perigee) / (self.apogee + self.perigee)

    @property
    def radius(self) -> Scalar:
        e = self.eccentricity
        return self.perigee * ((1 + e) / (1 + e * jnp.cos(self.true_anomaly)))

    def speeds(self) -> tuple[Scalar, Scalar]:
        """Upwards and ahead, over the circular speed at its radius."""
        e = self.eccentricity
        ahead = jnp.sqrt(1 + e * jnp.cos(self.true_anomaly))
        return e * jnp.sin(self.true_anomaly) / ahead, ahead


def apsides(r: Array, v: Array, GM: Scalar) -> tuple[Array, Array]:
    """The least and greatest radii still to come on the Kepler orbit. An escape never returns."""
    h, energy = jnp.cross(r, v), dot(v, v) / 2 - GM / norm(r)
    scale = GM + norm(jnp.cross(v, h) - GM * r / norm(r))  # GM·(1 + e)
    least = jnp.where(scale > 0, dot(h, h) / scale, norm(r))
    is_leaving = (energy >= 0) & (dot(r, v) > 0)
    return jnp.where(is_leaving, norm(r), least), jnp.where(
        energy < 0, -GM / energy - least, jnp.inf
    )


def libration(line: Array, r: Array, momentum: Array) -> tuple[Array, Array]:
    """The angles of a line at r from the nearer vertical: ahead, and towards the orbit's normal."""
    up, normal = r / norm(r), unit(jnp.cross(r, momentum), Z)
    vertical, ahead = line @ up, line @ jnp.cross(normal, up)
    return (
        jnp.arctan2(ahead, jnp.abs(vertical)),
        jnp.arctan2(line @ normal, jnp.sqrt(vertical**2 + ahead**2)),
    )
