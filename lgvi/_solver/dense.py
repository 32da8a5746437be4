"""Newton's linear algebra in plain JAX: a dense Jacobian, factorised with pivoting."""

import jax
import jax.numpy as jnp
from jax.scipy.linalg import lu_factor, lu_solve

from .newton import Operator


def linearize(
    function: Operator, x: jax.Array, tolerance: float
) -> tuple[jax.Array, Operator, Operator]:
    """Give function(x), and the maps b ↦ J⁻¹b and b ↦ |J|b for its Jacobian J at x."""
    J, y = jax.jacfwd(lambda x: (function(x),) * 2, has_aux=True)(x)
    lu, pivots = lu_factor(J)
    subtracted = (jnp.abs(jnp.tril(lu, -1)) * jnp.abs(lu.T)).sum(axis=1)
    sound = jnp.where((jnp.abs(jnp.diag(lu)) > tolerance * subtracted).all(), 1.0, jnp.nan)
    return y, lambda b: sound * lu_solve((lu, pivots), b), lambda b: jnp.abs(J) @ b
