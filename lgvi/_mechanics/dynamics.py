"""The continuous motion near a state, from which scales and frequencies are read."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .. import _trees
from .._groups import LieGroup, chart_of
from .._trees import Tree
from ..typing import Configuration, Scalar, Velocity
from .compiling import prepared
from .model import Model, scalar_lagrangian

_ITERATIONS = 200  # even, since η and p trade places at each


def bracket(group: LieGroup, a: Velocity, b: Velocity) -> Velocity:
    """[a, b], the derivative of Ad."""
    return jax.jvp(lambda x: group.adjoint(chart_of(group).retract(x), b), (group.zero(),), (a,))[1]


class Expansion(NamedTuple):
    """The Lagrangian about a point, in flat coordinates: η for q·exp(η), and v."""

    value: np.ndarray
    rate: np.ndarray  # ∂L/∂t
    force: np.ndarray  # ∂L/∂η
    stiffness: np.ndarray  # −∂force/∂η
    coupling: np.ndarray  # ∂p/∂η
    mass: np.ndarray  # ∂p/∂v
    turning: np.ndarray  # η ↦ [v, η]
    twisting: np.ndarray  # p·[eᵢ, eⱼ]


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
    """The first derivatives, and the second ones along a direction (η, δv)."""
    group, layout = model.group, _trees.Layout(v)
    zero, u, (eta, du) = jnp.zeros(layout.size), _trees.flatten(v), direction.reshape(2, -1)

    def moved(eta: jax.Array, u: jax.Array) -> tuple[jax.Array, ...]:
        return slopes(
            model, t, chart_of(group).displace(q, layout.unflatten(eta)), layout.unflatten(u)
        )

    def flat_bracket(a: jax.Array, b: jax.Array) -> jax.Array:
        return _trees.flatten(bracket(group, layout.unflatten(a), layout.unflatten(b)))

    values, (*_, softness, of_p) = jax.jvp(moved, (zero, u), (eta, du))
    twisting = jax.grad(lambda a: values[-1] @ flat_bracket(a, eta))(zero)
    return values, (softness, of_p, flat_bracket(u, eta), twisting)


def highest_frequency(local: Expansion) -> float:
    """The spectral radius, in rad/s, of the linearised equations of motion, forces left out.

    It is the mean growth under the power method, good to about 1%, which spares a large model the
    cost of all its eigenvalues.
    """
    from scipy import sparse
    from scipy.sparse.linalg import splu

    if not all(np.isfinite(part).all() for part in local):
        return math.nan
    K, B, M, turning, twisting = map(sparse.csc_array, local[3:])
    try:
        mass = splu(M)
    except RuntimeError:  # singular
        return math.nan
    of_dv, of_dp = (twisting + B).T, turning.T
    y, growths = np.random.default_rng(0).normal(size=(2, len(local.mass))), []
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
