"""Linearises the continuous equations of motion about a point, for scales and frequencies.

In the coordinates η, for q·exp(η), and δp, with δv = M⁻¹(δp − B·η) and forces left out,

    η̇ = δv − ad_v η,    δṗ = ad*_δv p + ad*_v δp + Bᵀ·δv − K·η.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .. import _trees
from .._backend.functions import compile_partial, sparse_jacobian
from .._groups import chart_of
from .._trees import Tree
from ..typing import Configuration, Scalar, Velocity
from .lagrangian import LagrangianSystem, bracket, scalar_lagrangian

Matrix = Any  # NumPy's, or SciPy's sparse one, which is slow to import
_ITERATIONS = 200  # even, since η and p trade places at each
MAX_DENSE_COORDINATES = 2000  # coordinates of a model whose matrices are formed in full
_SMALL = 200  # coordinates, for which the full matrices are the quicker to get


class Expansion(NamedTuple):
    """The Lagrangian to second order about a point, in flat coordinates: η for q·exp(η), and v."""

    value: np.ndarray
    rate: np.ndarray  # ∂L/∂t
    force: np.ndarray  # ∂L/∂η
    stiffness: Matrix  # K = −∂force/∂η
    coupling: Matrix  # B = ∂p/∂η
    mass: Matrix  # M = ∂p/∂v
    ad_velocity: Matrix  # ad_v, which is η ↦ [v, η]
    ad_momentum: Matrix  # p·[eᵢ, eⱼ], the Lie–Poisson tensor up to its sign


def expansion(model: LagrangianSystem, t: Scalar, q: Configuration, v: Velocity) -> Expansion:
    """Expand the Lagrangian at a concrete point, with dense matrices."""
    size, along = model.group.dim, _columns(model, t, q, v)
    gradient, _ = along(np.zeros(2 * size))
    columns = [along(np.eye(1, 2 * size, i)[0])[1] for i in range(2 * size)]
    matrix = np.reshape([np.concatenate(column) for column in columns], (2 * size, 4 * size)).T
    return _from_jacobian(gradient, matrix, size)


def sparse_expansion(
    model: LagrangianSystem, t: Scalar, q: Configuration, v: Velocity
) -> Expansion | None:
    """Expand it with sparse matrices, or return None for a large model with no known pattern."""
    from scipy import sparse

    size, point = model.group.dim, (model, float(t), q, v)
    entries = sparse_jacobian(_expanded_terms, point, np.zeros(2 * size)) if size > _SMALL else None
    if entries is None:
        local = expansion(*point) if size <= MAX_DENSE_COORDINATES else None
        return local and Expansion._make((*local[:3], *map(sparse.csc_array, local[3:])))
    matrix = sparse.csc_array((entries[0], tuple(entries[1])), (4 * size, 2 * size))
    return _from_jacobian(first_derivatives(*point), matrix, size)


def _from_jacobian(gradient: tuple[np.ndarray, ...], jacobian: Matrix, size: int) -> Expansion:
    """Cut the Jacobian of `_expanded_terms` into the matrices of an expansion."""
    of_force, of_p, of_ad_v, of_ad_p = (jacobian[k * size : (k + 1) * size] for k in range(4))
    blocks = -of_force[:, :size], of_p[:, :size], of_p[:, size:], of_ad_v[:, :size]
    return Expansion._make((*gradient[:3], *blocks, of_ad_p[:, :size]))


def inertia_of(model: LagrangianSystem, t: Scalar, q: Configuration, v: Velocity, i: int) -> float:
    """Return entry i of the mass matrix's diagonal."""
    size = model.group.dim
    return float(_columns(model, t, q, v)(np.eye(1, 2 * size, size + i)[0])[1][1][i])


def first_derivatives(
    model: LagrangianSystem, t: Scalar, q: Configuration, v: Velocity
) -> tuple[np.ndarray, ...]:
    """Evaluate `lagrangian_gradient` at a concrete point, by the code of `expansion`."""
    return _columns(model, t, q, v)(np.zeros(2 * model.group.dim))[0]


def _columns(
    model: LagrangianSystem, t: Scalar, q: Configuration, v: Velocity
) -> Callable[[np.ndarray], Tree]:
    return compile_partial(_column, (model, float(t), q, v), np.zeros(2 * model.group.dim))


def lagrangian_gradient(
    model: LagrangianSystem, t: Scalar, q: Configuration, v: Velocity
) -> tuple[jax.Array, ...]:
    """Return L, ∂L/∂t, and the flat ∂L/∂η and ∂L/∂v."""
    layout = _trees.Layout(v)

    def L(t: Scalar, eta: jax.Array, u: jax.Array) -> jax.Array:
        moved = chart_of(model.group).displace(q, layout.unflatten(eta))
        return scalar_lagrangian(model, t, moved, layout.unflatten(u))

    value, rest = jax.value_and_grad(L, (0, 1, 2))(t, jnp.zeros(layout.size), _trees.flatten(v))
    return value, *rest


def _column(
    model: LagrangianSystem, t: Scalar, q: Configuration, v: Velocity, direction: jax.Array
) -> Tree:
    """Return the first derivatives, and the second ones along a direction."""
    changes = jax.jvp(partial(_expanded_terms, model, t, q, v), (0 * direction,), (direction,))[1]
    return lagrangian_gradient(model, t, q, v), changes


def _expanded_terms(
    model: LagrangianSystem, t: Scalar, q: Configuration, v: Velocity, shift: jax.Array
) -> Tree:
    """Return the vectors whose Jacobians in the shift (η, δv) are the matrices of an expansion."""
    group, layout = model.group, _trees.Layout(v)
    eta, dv = map(layout.unflatten, jnp.split(shift, 2))
    p = layout.unflatten(lagrangian_gradient(model, t, q, v)[3])
    moved = lagrangian_gradient(model, t, chart_of(group).displace(q, eta), _trees.add(v, dv))
    ad_momentum = jax.grad(lambda a: _trees.dot(p, bracket(group, a, eta)))(group.zero())
    return *moved[2:], _trees.flatten(bracket(group, v, eta)), _trees.flatten(ad_momentum)


def highest_frequency(local: Expansion | None) -> float:
    """Estimate the spectral radius of the linearised equations of motion, in rad/s.

    It is the mean growth under the power method, good to about 1%, which spares a large model the
    cost of all its eigenvalues.
    """
    from scipy import sparse
    from scipy.sparse.linalg import splu

    if local is None:
        return math.nan
    K, B, M, ad_velocity, ad_momentum = matrices = list(map(sparse.csc_array, local[3:]))
    if not all(np.isfinite(part).all() for part in (*local[:3], *(x.data for x in matrices))):
        return math.nan
    try:
        mass = splu(M)
    except RuntimeError:  # singular
        return math.nan
    of_dv, of_dp = (ad_momentum + B).T, ad_velocity.T
    y, growths = np.random.default_rng(0).normal(size=(2, M.shape[0])), []
    for _ in range(2 * _ITERATIONS):
        eta, dp = y
        dv = mass.solve(dp - B @ eta)
        y = np.array([dv - ad_velocity @ eta, of_dv @ dv - K @ eta + of_dp @ dp])
        size = abs(y).max()
        if not 0 < size < math.inf:
            return float(size)
        y /= size
        growths.append(math.log(size))
    return math.exp(np.mean(growths[_ITERATIONS:]))
