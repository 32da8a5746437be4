"""Vectors and constants that the models share."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

EARTH_GRAVITATIONAL_PARAMETER = 3.986004418e14  # m³/s², WGS 84
EARTH_RADIUS = 6378137.0  # m, WGS 84
AXES = dict(zip("xyz", np.eye(3), strict=True))
X, Y, Z = AXES.values()


def dot(a: Any, b: Any) -> jax.Array:
    """Row by row."""
    return jnp.sum(a * b, axis=-1)


def norm(a: Any) -> jax.Array:
    return jnp.sqrt(dot(a, a))


def vertical(gravity: Any) -> jax.Array:
    """The unit vector against gravity, or z where there is none."""
    up = jnp.where(dot(gravity, gravity) > 0, -gravity, Z)
    return up / norm(up)
