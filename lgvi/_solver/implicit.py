"""The derivative of a root, by the implicit function theorem: dx = −J⁻¹·∂r."""

import jax
import jax.numpy as jnp

from . import dense, newton
from .newton import PIVOT_TOLERANCE, Linearize, Operator, Root


def find_root(
    linearize: Linearize, equations: Operator, guess: jax.Array, magnitude: jax.Array
) -> Root:
    """Newton's method, with derivatives in all that `equations` closes over. It is not unrolled."""

    def solve(equations: Operator, guess: jax.Array) -> tuple[jax.Array, jax.Array]:
        root = newton.find_root(linearize, equations, guess, magnitude)
        return root.x, jnp.array([root.converged, root.residual], float)

    def solve_linear(J: Operator, b: jax.Array) -> jax.Array:
        if linearize is dense.linearize:  # this form can be transposed and differentiated again
            return jnp.linalg.solve(jax.jacfwd(J)(jnp.zeros(b.shape)), b)
        return linearize(J, jnp.zeros(b.shape), PIVOT_TOLERANCE)[1](b)

    guess, magnitude = jax.lax.stop_gradient((guess, magnitude))
    x, (converged, residual) = jax.lax.custom_root(equations, guess, solve, solve_linear, True)
    return Root(x, converged != 0, residual)
