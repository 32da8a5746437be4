"""Gravity about an oblate planet, and what is read off an orbit. The pole is along z."""

from typing import Any

import jax.numpy as jnp

import lgvi

from .geometry import Z, dot, norm, unit


def potential(r: Any, GM: Any, radius: Any, j2: Any) -> Any:
    """Of a unit mass at each point."""
    nearness = 1 / norm(r)
    if lgvi.is_off(j2):
        return -GM * nearness
    legendre = (3 * (r[..., 2] * nearness) ** 2 - 1) / 2
    return -GM * nearness * (1 - j2 * (radius * nearness) ** 2 * legendre)


def apsides(r: Any, v: Any, GM: Any) -> tuple[Any, Any]:
    """The least and greatest radii still to come on the Kepler orbit. An escape never returns."""
    h, energy = jnp.cross(r, v), dot(v, v) / 2 - GM / norm(r)
    scale = GM + norm(jnp.cross(v, h) - GM * r / norm(r))  # GM·(1 + e)
    least = jnp.where(scale > 0, dot(h, h) / scale, norm(r))
    is_leaving = (energy >= 0) & (dot(r, v) > 0)
    return jnp.where(is_leaving, norm(r), least), jnp.where(
        energy < 0, -GM / energy - least, jnp.inf
    )


def libration(line: Any, r: Any, momentum: Any) -> tuple[Any, Any]:
    """The angles of a line at r from the nearer vertical: ahead, and towards the orbit's normal."""
    up, normal = r / norm(r), unit(jnp.cross(r, momentum), Z)
    vertical, ahead = line @ up, line @ jnp.cross(normal, up)
    return (
        jnp.arctan2(ahead, jnp.abs(vertical)),
        jnp.arctan2(line @ normal, jnp.sqrt(vertical**2 + ahead**2)),
    )
