"""The shape of a model's constraints near a state."""

import jax
import numpy as np

from .. import _trees
from .._backend import compiled
from .._dynamics.constraints.function import ConstraintFunction
from .._dynamics.constraints.projection import RANK_TOLERANCE, null_space
from .._dynamics.linearization import Expansion
from .._groups import chart_of
from .._mechanics import Model
from ..typing import Array, Configuration, Scalar, Velocity
from ._flow import Path


def tangents(model: Model, point: Path, local: Expansion) -> np.ndarray:
    """Columns that span the (η, δp) which keep both g = 0 and ġ = 0."""
    G, turning = map(np.asarray, _slopes(model, point.t, point.q, point.v))
    free, inverse = null_space(G), np.linalg.pinv(G, rtol=RANK_TOLERANCE)
    eta = np.hstack([free, 0 * free])
    dv = np.hstack([-inverse @ turning @ free, free])
    return np.vstack([eta, local.coupling @ eta + local.mass @ dv])


@compiled
def _slopes(model: Model, t: Scalar, q: Configuration, v: Velocity) -> list[jax.Array]:
    """Of g and of ġ, in η."""
    layout = _trees.Layout(v)

    def near(eta: jax.Array) -> list[jax.Array]:
        moved = chart_of(model.group).displace(q, layout.unflatten(eta))
        return list(map(_trees.flatten, ConstraintFunction(model).jvp(t, moved, 1.0, v)))

    return jax.jacfwd(near)(np.zeros(layout.size))


def swinging_frequency(model: Model, point: Path, local: Expansion) -> float:
    """About the highest that the constraints add: by their tension, and by how fast they turn."""
    G, turning = map(np.asarray, _slopes(model, point.t, point.q, point.v))
    tension = np.linalg.lstsq(G.T, -local.force, rcond=RANK_TOLERANCE)[0]
    stiffness = np.asarray(_curvature(model, point.t, point.q, tension))
    squares = abs(np.linalg.eigvals(np.linalg.solve(local.mass, stiffness)))
    return float(
        np.sqrt(squares.max()) + abs(turning).max(initial=0) / (abs(G).max(initial=0) or 1)
    )


@compiled
def _curvature(model: Model, t: Scalar, q: Configuration, multipliers: Array) -> jax.Array:
    layout, chart = _trees.Layout(model.group.zero()), chart_of(model.group)

    def work(eta: jax.Array) -> Array:
        return multipliers @ _trees.flatten(
            ConstraintFunction(model)(t, chart.displace(q, layout.unflatten(eta)))
        )

    return jax.hessian(work)(np.zeros(layout.size))
