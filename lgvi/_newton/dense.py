"""Newton's linear algebra in plain JAX, which forms and factorises a matrix each time."""

import abc
from functools import partial

import jax
import jax.numpy as jnp

from ..typing import Scalar
from .iteration import PIVOT_TOLERANCE, Give, Operator, Terms


class Matrices(abc.ABC):
    """An `Algebra`."""

    @abc.abstractmethod
    def factorise(self, function: Operator, x: jax.Array) -> tuple[Operator, Operator]:
        """The maps b ↦ J⁻¹b and b ↦ |J|b, for the function's Jacobian J at x."""

    def system(self, equations: Operator, example: jax.Array, give: Give = None) -> "_System":
        return _System(self, jax.jit(equations), give)  # traced once, used twice

    def solve_linear(
        self, J: Operator, b: jax.Array, give: Give = None, example: jax.Array | None = None
    ) -> jax.Array:
        J = _softened(J, give)
        solve, _ = self.factorise(J, jnp.zeros(b.shape))
        return jax.lax.custom_linear_solve(
            J, b, lambda _, b: solve(b), lambda _, b: jax.vjp(solve, b)[1](b)[0]
        )


class _System:
    def __init__(self, matrices: Matrices, equations: Operator, give: Give) -> None:
        self._matrices, self._equations, self._give = matrices, equations, give

    def refresh_cost(self) -> float:
        return 1.0  # it is never kept

    def unsolved(self, x: jax.Array) -> jax.Array:
        return x

    def completed(self, x: jax.Array) -> jax.Array:
        return x

    def residual(self, x: jax.Array) -> jax.Array:
        return self._equations(x)

    def linearize(self, x: jax.Array, refresh: Scalar) -> tuple[Operator, Terms]:
        solve, bound = self._matrices.factorise(_softened(self._equations, self._give), x)
        return solve, lambda x, slack: bound(jnp.abs(x) + slack)


def _softened(function: Operator, give: Give) -> Operator:
    if give is None:
        return function
    return lambda x: function(x) - jnp.pad(give, (len(x) - len(give), 0)) * x


def pivoted_solver(A: jax.Array) -> Operator:
    """b ↦ A⁻¹b, or NaN if a pivot has all but cancelled."""
    lu, _, order = jax.lax.linalg.lu(A)
    subtracted = (jnp.abs(jnp.tril(lu, -1)) * jnp.abs(lu.T)).sum(axis=1)
    sound = jnp.where((jnp.abs(jnp.diag(lu)) > PIVOT_TOLERANCE * subtracted).all(), 1.0, jnp.nan)
    substituted = partial(jax.lax.linalg.triangular_solve, lu, left_side=True)

    def solve(b: jax.Array) -> jax.Array:
        """As SciPy's `lu_solve`, in primitives that the native compiler has too."""
        y = substituted(b[order].reshape(len(b), -1), lower=True, unit_diagonal=True)
        return sound * substituted(y).reshape(b.shape)

    return solve


class Diagonal(Matrices):
    def factorise(self, function: Operator, x: jax.Array) -> tuple[Operator, Operator]:
        J = jax.jvp(function, (x,), (jnp.ones(x.shape),))[1]
        return lambda b: b / jnp.where(J == 0, jnp.nan, J), lambda b: jnp.abs(J) * b


class Dense(Matrices):
    def factorise(self, function: Operator, x: jax.Array) -> tuple[Operator, Operator]:
        J = jax.jacfwd(function)(x)
        return pivoted_solver(J), lambda b: jnp.abs(J) @ b

    def solve_linear(
        self, J: Operator, b: jax.Array, give: Give = None, example: jax.Array | None = None
    ) -> jax.Array:
        return jnp.linalg.solve(jax.jacfwd(_softened(J, give))(jnp.zeros(b.shape)), b)
