"""Solves linearised constraints for the change that is least in the metric of the mass.

With M = C·Cᵀ, the change u = C⁻ᵀ·y has the norm |y|, and meets G·C⁻ᵀ·y = r. Once its rows have unit
length that matrix is free of units, and so is its rank. Solutions have minimum norm, so constraints
may be redundant. The arrays are NumPy's, or JAX's under a transformation.
"""

import jax
import jax.numpy as jnp
import numpy as np

from ... import _trees
from ...typing import Array

RANK_TOLERANCE = 1e-9  # a singular value below this fraction of the largest is zero


class LeastChange:
    """The constraints' Jacobian G at one point, with the mass matrix M there.

    Attributes:
        weights: The factor that gives each row of G·C⁻ᵀ unit length. A row that is shorter than
            its entry of `floors` is only round-off, and stays short.
    """

    def __init__(self, G: Array, M: Array, floors: Array) -> None:
        self._is_concrete = _trees.is_concrete((G, M, floors))
        self._xp = xp = np if self._is_concrete else jnp
        self._factor = _mass_factor(np.asarray(M)) if self._is_concrete else _traced_mass_factor(M)
        rows = self._divide(xp.asarray(G).T).T
        squares = xp.maximum((rows * rows).sum(axis=1), xp.asarray(floors) ** 2)
        self.weights = 1 / xp.sqrt(xp.where(squares > 0, squares, 1.0))
        self._rows = rows * self.weights[:, None]

    def solve(self, residuals: Array, load: Array | None = None) -> Array:
        """Return the u for which M·u = load + Gᵀμ and G·u + residuals = 0."""
        A, xp = self._rows, self._xp
        free = xp.zeros(A.shape[1]) if load is None else self._divide(xp.asarray(load))
        right = xp.asarray(residuals) * self.weights + A @ free
        if self._is_concrete:
            bound = np.linalg.lstsq(A, right, rcond=RANK_TOLERANCE)[0]
        else:
            bound = A.T @ jnp.linalg.solve(A @ A.T + 1e-13 * np.eye(len(A)), right)
        return self._divide(free - bound, transposed=True)

    def norm(self, u: Array) -> float:
        """Return the length √(u·M·u) of a concrete vector."""
        C, u = self._factor, np.asarray(u)
        return float(np.linalg.norm(u * C if C.ndim == 1 else u @ C))

    def _divide(self, b: Array, *, transposed: bool = False) -> Array:
        """Return C⁻¹·b, or C⁻ᵀ·b."""
        if self._factor.ndim == 1:
            return (b.T / self._factor).T
        if not self._is_concrete:
            return jax.scipy.linalg.solve_triangular(self._factor, b, int(transposed), lower=True)
        from scipy.linalg import solve_triangular

        return solve_triangular(self._factor, b, int(transposed), lower=True, check_finite=False)


def _mass_factor(M: np.ndarray) -> np.ndarray:
    """Return the Cholesky factor C, or only its diagonal if it has no more.

    A mass that is not positive definite is no metric. Its diagonal stands in, so that the state can
    be made, and a run can name the fault.
    """
    diagonal = abs(np.diag(M))
    if np.isfinite(M).all() and np.count_nonzero(M) > len(M):
        try:
            if (np.diag(C := np.linalg.cholesky(M)) ** 2 > 1e-13 * diagonal).all():
                return C
        except np.linalg.LinAlgError:
            pass
    is_usable = np.isfinite(diagonal) & (diagonal > 0)
    return np.sqrt(np.where(is_usable, diagonal, diagonal[is_usable].max(initial=0.0) or 1.0))


def _traced_mass_factor(M: Array) -> jax.Array:
    is_definite = jnp.isfinite(jnp.linalg.cholesky(jax.lax.stop_gradient(M))).all()
    return jnp.linalg.cholesky(jnp.where(is_definite, M, np.eye(len(M))))
