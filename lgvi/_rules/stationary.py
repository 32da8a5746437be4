"""The value of a rule that has interior unknowns. Only a direct call of the rule needs it."""

from collections.abc import Callable

import jax
import jax.numpy as jnp

from .._trees import Layout, Tree
from ..typing import Scalar


def stationary_value(action: Callable[[Tree], Scalar], unknowns: Layout) -> jax.Array:
    """By Newton's method from zero. It is NaN if that does not converge."""

    def value(x: jax.Array) -> jax.Array:
        return jnp.asarray(action(unknowns.unflatten(x)))

    def improve(x: jax.Array, _: None) -> tuple[jax.Array, jax.Array]:
        slope = jax.grad(value)(x)
        correction = jnp.linalg.solve(jax.hessian(value)(x), slope)
        return x - correction, jnp.abs(correction @ slope)

    if not unknowns.size:
        return value(jnp.zeros(0))
    x, changes = jax.lax.scan(improve, jnp.zeros(unknowns.size), length=12)
    result = value(x)
    return result * jnp.where(changes[-1] <= 1e-12 * (changes[0] + jnp.abs(result)), 1.0, jnp.nan)
