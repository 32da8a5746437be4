"""Differentiates a root by the implicit function theorem, dx = −J⁻¹·∂r, not through iterations."""

from functools import partial

import jax
import jax.numpy as jnp

from ..typing import Array
from . import iteration
from .iteration import JacobianAge, LinearAlgebra, Operator, Regularization, Root


def find_root(
    algebra: LinearAlgebra,
    equations: Operator,
    guess: jax.Array,
    magnitude: jax.Array,
    jacobian_age: JacobianAge | None,
    regularization: Regularization = None,
) -> Root:
    """Solve as `iteration.find_root` does, with derivatives in all that `equations` closes over."""

    def solve(equations: Operator, guess: jax.Array) -> tuple[jax.Array, jax.Array]:
        root = iteration.find_root(algebra, equations, guess, magnitude, None, regularization)
        return root.x, jnp.array([root.converged, root.residual], float)

    guess, magnitude, regularization = jax.lax.stop_gradient((guess, magnitude, regularization))
    x, (converged, residual) = jax.lax.custom_root(
        equations,
        guess,
        solve,
        partial(_solve_linear, algebra, regularization, guess),
        has_aux=True,
    )
    return Root(x, x, converged != 0, residual, jacobian_age)


def differentiate_root(
    algebra: LinearAlgebra,
    equations: Operator,
    x: Array,
    example: jax.Array,
    regularization: Regularization = None,
) -> Root:
    """Attach those derivatives to a root x that was found before."""
    x, example, regularization = jax.lax.stop_gradient((x, example, regularization))
    solve_linear = partial(_solve_linear, algebra, regularization, example)
    regrouped = jnp.where(True, x, example)  # the native compiler then splits the two alike
    root = jax.lax.custom_root(equations, regrouped, lambda _, x: x, solve_linear)
    return Root(root, root, jnp.array(True), jnp.zeros(()), None)


def _solve_linear(
    algebra: LinearAlgebra,
    regularization: Regularization,
    example: jax.Array,
    J: Operator,
    b: jax.Array,
) -> jax.Array:
    """Solve J·x = b. One step of iterative refinement removes the error of regularisation."""
    x = algebra.solve_linear(J, b, regularization, example)
    return (
        x
        if regularization is None
        else x + algebra.solve_linear(J, b - J(x), regularization, example)
    )
