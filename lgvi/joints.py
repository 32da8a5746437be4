"""The constraints of the common joints, for `Model.constraints`.

Each takes two poses, as 4×4 matrices, of which either may be None for the ground. A point `at` or
an `axis` is a pair: in the frame of the first, and in that of the second. One vector stands for
both. Each gives an array that is zero while the joint holds, with its lengths first.
"""

import jax
import jax.numpy as jnp
import numpy as np

from . import checks
from ._errors import InputError
from ._groups.so3 import axial
from .typing import Array, Given

__all__ = ["ball", "hinge", "slider", "universal", "weld"]

_ORIGIN, _ALIGNED = (0.0, 0.0, 0.0), np.eye(3)


def ball(a: Array | None, b: Array | None, *, at: Given = _ORIGIN) -> jax.Array:
    """The two points coincide. The reaction is the force on b, in the axes of space."""
    (A, x), (B, y), (on_a, on_b) = _parts(a), _parts(b), _pair("at", at)
    return jnp.asarray((y + B @ on_b) - (x + A @ on_a))


def hinge(a: Array | None, b: Array | None, *, axis: Given, at: Given = _ORIGIN) -> jax.Array:
    """The points coincide, and so do the axes."""
    of_a, of_b = _axes(axis)
    tilts = _across(of_a) @ _parts(a)[0].T @ (_parts(b)[0] @ of_b)
    return jnp.concatenate([ball(a, b, at=at), tilts])


def universal(a: Array | None, b: Array | None, *, axis: Given, at: Given = _ORIGIN) -> jax.Array:
    """The points coincide, and the two axes stay square to each other."""
    of_a, of_b = _axes(axis)
    return jnp.append(ball(a, b, at=at), (_parts(a)[0] @ of_a) @ (_parts(b)[0] @ of_b))


def slider(
    a: Array | None, b: Array | None, *, axis: Given, at: Given = _ORIGIN, turn: Given = _ALIGNED
) -> jax.Array:
    """b's point stays on the line through a's, along a's `axis`. `turn` is as in `weld`."""
    offsets = _across(_axes(axis)[0]) @ _parts(a)[0].T @ ball(a, b, at=at)
    return jnp.concatenate([offsets, _twist(a, b, turn)])


def weld(
    a: Array | None, b: Array | None, *, at: Given = _ORIGIN, turn: Given = _ALIGNED
) -> jax.Array:
    """The points coincide, and b keeps the attitude `turn` in the frame of a."""
    return jnp.concatenate([ball(a, b, at=at), _twist(a, b, turn)])


def _parts(pose: Array | None) -> tuple[Array, Array]:
    if pose is None:
        return _ALIGNED, np.zeros(3)
    if np.shape(pose) != (4, 4):
        raise InputError(
            f"A joint takes 4×4 poses, as of SE3(), or None for the ground. Got shape "
            f"{np.shape(pose)}. For many joints at once, use jax.vmap."
        )
    return pose[:3, :3], pose[:3, 3]


def _pair(name: str, value: Given) -> Array:
    vectors = checks.array(f"A joint's {name}", value)
    if vectors.shape not in ((3,), (2, 3)):
        raise InputError(f"A joint's {name} must be a vector or a pair. Got shape {vectors.shape}.")
    return vectors * np.ones((2, 1))


def _axes(value: Given) -> Array:
    axes = _pair("axis", value)
    checks.require("A joint's axis", lambda x: x.any(axis=1), "not be zero", axes)
    return axes / (axes * axes).sum(axis=1, keepdims=True) ** 0.5


def _across(axis: Array) -> jax.Array:
    """Two unit rows that are square to it and to each other: a mirror's images of x and y."""
    normal = axis + jnp.where(axis[2] < 0, -1.0, 1.0) * _ALIGNED[2]
    return _ALIGNED[:2] - 2 * jnp.outer(normal[:2], normal) / (normal @ normal)


def _twist(a: Array | None, b: Array | None, turn: Given) -> jax.Array:
    """Twice the tangent of half the angle, along its axis, so half a turn is no solution."""
    F = (_parts(a)[0] @ checks.rotation("A joint's turn", turn)).T @ _parts(b)[0]
    return axial(F) * (4 / (1 + jnp.trace(F)))
