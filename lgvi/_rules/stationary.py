"""Eliminates the interior unknowns of a discrete Lagrangian.

Only a direct call of a rule needs this. In a step they are solved for along with the increment.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp

from .._trees import Layout, Tree
from ..typing import Scalar


def stationary_value(action: Callable[[Tree], Scalar], unknowns: Layout) -> jax.Array:
    """Return the action at its stationary point, found by Newton's method from zero.

    The result is NaN if that does not converge.
    """

    def value(x: jax.Array) -> jax.Array:
        return jnp.asarray(action(unknowns.unflatten(x)))

    def newton_step(x: jax.Array, _: None) -> tuple[jax.Array, jax.Array]:
        gradient = jax.grad(value)(x)
        correction = jnp.linalg.solve(jax.hessian(value)(x), gradient)
        return x - correction, jnp.abs(correction @ gradient)

    if not unknowns.size:
        return value(jnp.zeros(0))
    x, changes = jax.lax.scan(newton_step, jnp.zeros(unknowns.size), length=12)
    result = value(x)
    return result * jnp.where(changes[-1] <= 1e-12 * (changes[0] + jnp.abs(result)), 1.0, jnp.nan)
