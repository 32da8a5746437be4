"""The derivative of a root, by the implicit function theorem: dx = −J⁻¹·∂r."""

import jax
import jax.numpy as jnp

from . import newton
from .newton import Algebra, Give, Operator, Root, Wear


def find_root(
    algebra: Algebra,
    equations: Operator,
    guess: jax.Array,
    magnitude: jax.Array,
    wear: Wear | None,
    give: Give = None,
) -> Root:
    """Newton's method, with derivatives in all that `equations` closes over. It is not unrolled."""

    def solve(equations: Operator, guess: jax.Array) -> tuple[jax.Array, jax.Array]:
        root = newton.find_root(algebra, equations, guess, magnitude, None, give)
        return root.x, jnp.array([root.converged, root.residual], float)

    def solve_linear(J: Operator, b: jax.Array) -> jax.Array:
        x = algebra.solve_linear(J, b, give)
        return x if give is None else x + algebra.solve_linear(J, b - J(x), give)

    guess, magnitude, give = jax.lax.stop_gradient((guess, magnitude, give))
    x, (converged, residual) = jax.lax.custom_root(
        equations, guess, solve, solve_linear, has_aux=True
    )
    return Root(x, x, converged != 0, residual, wear)
