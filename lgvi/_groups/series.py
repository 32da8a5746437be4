"""The scalar functions behind exp and log of rotations, which are smooth through zero.

Each is a Taylor series near zero, and a closed form beyond. The series is long enough that three
derivatives are exact to round-off at the threshold, and the threshold is far enough out that the
closed form's are too. The unused branch gets a harmless argument, since its NaN would otherwise
leak into reverse-mode derivatives.
"""

import math
from collections.abc import Sequence
from functools import partial

import jax
import jax.numpy as jnp


def _horner(coefficients: Sequence[float], z: jax.Array) -> jax.Array:
    """Evaluate Σ coefficients[n]·zⁿ by Horner's method."""
    total = jnp.full_like(z, coefficients[-1])
    for coefficient in reversed(coefficients[:-1]):
        total = total * z + coefficient
    return total


@partial(jax.custom_jvp, nondiff_argnums=(0,))
@partial(jax.jit, static_argnums=0)
def stumpff(k: int, z: jax.Array) -> jax.Array:
    """Return the Stumpff function cₖ(z) = Σ (−z)ⁿ/(2n + k)!.

    With z = θ², c₁ = sin θ/θ, c₂ = (1 − cos θ)/θ², c₃ = (θ − sin θ)/θ³, and so on.
    """
    small = z < 1
    series = _horner([(-1) ** n / math.factorial(2 * n + k) for n in range(10)], z)
    z = jnp.where(small, 1e-18, z)  # where sin and cos cost next to nothing
    angle = jnp.sqrt(z)
    closed = jnp.sin(angle) / angle if k % 2 else (1 - jnp.cos(angle)) / z
    for j in range(2 - k % 2, k, 2):
        closed = (1 / math.factorial(j) - closed) / z
    return jnp.where(small, series, closed)


@stumpff.defjvp
def _stumpff_jvp(k: int, z: tuple[jax.Array], dz: tuple[jax.Array]) -> tuple[jax.Array, jax.Array]:
    """Differentiate by the recurrence 2·cₖ′ = k·cₖ₊₂ − cₖ₊₁.

    It is exact, and gives far less code for each further derivative than the series would.
    """
    return stumpff(k, *z), (k * stumpff(k + 2, *z) - stumpff(k + 1, *z)) / 2 * dz[0]


@jax.jit
def atan2_over_y(y_squared: jax.Array, x: jax.Array) -> jax.Array:
    """Return atan2(y, x)/y, from y² and x ≥ 0."""
    small = y_squared < 0.01 * x**2
    inverse = 1 / jnp.where(small, x, 1.0)
    series = _horner([(-1) ** n / (2 * n + 1) for n in range(11)], y_squared * inverse**2)
    y = jnp.sqrt(jnp.where(small, 1.0, y_squared))
    return jnp.where(small, series * inverse, jnp.arctan2(y, x) / y)
