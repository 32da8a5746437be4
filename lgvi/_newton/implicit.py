"""The derivative of a root, by the implicit function theorem: dx = −J⁻¹·∂r."""

from functools import partial

import jax
import jax.numpy as jnp

from ..typing import Array
from . import iteration
from .iteration import Algebra, Give, Operator, Root, Wear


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
        root = iteration.find_root(algebra, equations, guess, magnitude, None, give)
        return root.x, jnp.array([root.converged, root.residual], float)

    guess, magnitude, give = jax.lax.stop_gradient((guess, magnitude, give))
    x, (converged, residual) = jax.lax.custom_root(
        equations, guess, solve, partial(_solve_linear, algebra, give, guess), has_aux=True
    )
    return Root(x, x, converged != 0, residual, wear)


def at_root(
    algebra: Algebra, equations: Operator, x: Array, example: jax.Array, give: Give = None
) -> Root:
    """The same derivatives, of a root that was found before."""
    x, example, give = jax.lax.stop_gradient((x, example, give))
    solve_linear = partial(_solve_linear, algebra, give, example)
    regrouped = jnp.where(True, x, example)  # the native compiler then cuts the two alike
    root = jax.lax.custom_root(equations, regrouped, lambda _, x: x, solve_linear)
    return Root(root, root, jnp.array(True), jnp.zeros(()), None)


def _solve_linear(
    algebra: Algebra, give: Give, example: jax.Array, J: Operator, b: jax.Array
) -> jax.Array:
    x = algebra.solve_linear(J, b, give, example)
    return x if give is None else x + algebra.solve_linear(J, b - J(x), give, example)
