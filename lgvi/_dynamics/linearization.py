"""The continuous motion near a state, from which scales and frequencies are read."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .. import _trees
from .._backend.functions import prepared, sparse_jacobian
from .._groups import LieGroup, chart_of
from .._mechanics.model import Model
from .._trees import Tree
from ..typing import Configuration, Scalar, Velocity
from .lagrangian import scalar_lagrangian

Matrix = Any  # NumPy's, or SciPy's sparse one, which is slow to import
_ITERATIONS = 200  # even, since η and p trade places at each
LARGEST_DENSE = 2000  # coordinates of a model whose matrices are formed in full
_SMALL = 200  # coordinates, for which the full matrices are the quicker to get


def bracket(group: LieGroup, a: Velocity, b: Velocity) -> Velocity:
    """[a, b], the derivative of Ad."""
    return jax.jvp(lambda x: group.adjoint(chart_of(group).retract(x), b), (group.zero(),), (a,))[1]


class Expansion(NamedTuple):
    """The Lagrangian about a point, in flat coordinates: η for q·exp(η), and v."""

    value: np.ndarray
    rate: np.ndarray  # ∂L/∂t
    force: np.ndarray  # ∂L/∂η
    stiffness: Matrix  # −∂force/∂η
    coupling: Matrix  # ∂p/∂η
    mass: Matrix  # ∂p/∂v
    turning: Matrix  # η ↦ [v, η]
    twisting: Matrix  # p·[eᵢ, eⱼ]


def expansion(model: Model, t: Scalar, q: Configuration, v: Velocity) -> Expansion:
    size, along = model.group.dim, _columns(model, t, q, v)
    (value, rate, force, _), _ = along(np.zeros(2 * size))
    columns = [along(np.eye(1, 2 * size, i)[0])[1] for i in range(2 * size)]
    softness, of_p, turning, twisting = (
        np.reshape([column[k] for column in columns], (2 * size, size)).T for k in range(4)
    )
    of_eta = slice(size)
    return Expansion(
        value,
        rate,
        force,
        stiffness=-softness[:, of_eta],
        coupling=of_p[:, of_eta],
        mass=of_p[:, size:],
        turning=turning[:, of_eta],
        twisting=twisting[:, of_eta],
    )


def sparse_expansion(model: Model, t: Scalar, q: Configuration, v: Velocity) -> Expansion | None:
    """The same with SciPy's sparse matrices. None if the model is too large for its pattern."""
    from scipy import sparse

    size, point = model.group.dim, (model, float(t), q, v)
    entries = sparse_jacobian(_changes, point, np.zeros(2 * size)) if size > _SMALL else None
    if entries is None:
        local = expansion(*point) if size <= LARGEST_DENSE else None
        return local and Expansion._make((*local[:3], *map(sparse.csc_array, local[3:])))
    matrix = sparse.csc_array((entries[0], tuple(entries[1])), (4 * size, 2 * size))
    softness, of_p, turning, twisting = (matrix[k * size : (k + 1) * size] for k in range(4))
    blocks = -softness[:, :size], of_p[:, :size], of_p[:, size:], turning[:, :size]
    return Expansion._make((*first_derivatives(*point)[:3], *blocks, twisting[:, :size]))


def inertia_of(model: Model, t: Scalar, q: Configuration, v: Velocity, i: int) -> float:
    """An entry of the mass matrix's diagonal."""
    size = model.group.dim
    return float(_columns(model, t, q, v)(np.eye(1, 2 * size, size + i)[0])[1][1][i])


def first_derivatives(
    model: Model, t: Scalar, q: Configuration, v: Velocity
) -> tuple[np.ndarray, ...]:
    """`slopes` of known values, at no cost of compiling beyond that of `expansion`."""
    return _columns(model, t, q, v)(np.zeros(2 * model.group.dim))[0]


def _columns(
    model: Model, t: Scalar, q: Configuration, v: Velocity
) -> Callable[[np.ndarray], Tree]:
    return prepared(_column, (model, float(t), q, v), np.zeros(2 * model.group.dim))


def slopes(model: Model, t: Scalar, q: Configuration, v: Velocity) -> tuple[jax.Array, ...]:
    """L, ∂L/∂t, and flat ∂L/∂η and ∂L/∂v."""
    layout = _trees.Layout(v)

    def L(t: Scalar, eta: jax.Array, u: jax.Array) -> jax.Array:
        moved = chart_of(model.group).displace(q, layout.unflatten(eta))
        return scalar_lagrangian(model, t, moved, layout.unflatten(u))

    value, rest = jax.value_and_grad(L, (0, 1, 2))(t, jnp.zeros(layout.size), _trees.flatten(v))
    return value, *rest


def _column(model: Model, t: Scalar, q: Configuration, v: Velocity, direction: jax.Array) -> Tree:
    """The first derivatives, and the second ones along a direction."""
    changes = jax.jvp(partial(_changes, model, t, q, v), (0 * direction,), (direction,))[1]
    return slopes(model, t, q, v), changes


def _changes(model: Model, t: Scalar, q: Configuration, v: Velocity, shift: jax.Array) -> Tree:
    """What the matrices of an `Expansion` are the derivatives of, in the shift (η, δv)."""
    group, layout = model.group, _trees.Layout(v)
    eta, dv = map(layout.unflatten, jnp.split(shift, 2))
    p = layout.unflatten(slopes(model, t, q, v)[3])
    moved = slopes(model, t, chart_of(group).displace(q, eta), _trees.add(v, dv))
    twisting = jax.grad(lambda a: _trees.dot(p, bracket(group, a, eta)))(group.zero())
    return *moved[2:], _trees.flatten(bracket(group, v, eta)), _trees.flatten(twisting)


def highest_frequency(local: Expansion | None) -> float:
    """The spectral radius, in rad/s, of the linearised equations of motion, forces left out.

    It is the mean growth under the power method, good to about 1%, which spares a large model the
    cost of all its eigenvalues.
    """
    from scipy import sparse
    from scipy.sparse.linalg import splu

    if local is None:
        return math.nan
    K, B, M, turning, twisting = matrices = list(map(sparse.csc_array, local[3:]))
    if not all(np.isfinite(part).all() for part in (*local[:3], *(x.data for x in matrices))):
        return math.nan
    try:
        mass = splu(M)
    except RuntimeError:  # singular
        return math.nan
    of_dv, of_dp = (twisting + B).T, turning.T
    y, growths = np.random.default_rng(0).normal(size=(2, M.shape[0])), []
    for _ in range(2 * _ITERATIONS):
        # With δv = M⁻¹(δp − Bη): η̇ = δv − [v, η], and ṗ = ad*_v p + ∂L/∂η.
        eta, dp = y
        dv = mass.solve(dp - B @ eta)
        y = np.array([dv - turning @ eta, of_dv @ dv - K @ eta + of_dp @ dp])
        size = abs(y).max()
        if not 0 < size < math.inf:
            return float(size)
        y /= size
        growths.append(math.log(size))
    return math.exp(np.mean(growths[_ITERATIONS:]))
