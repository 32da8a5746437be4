"""Projects a user's state onto holonomic constraints by the least change.

The position is found by the Gauss–Newton method with a backtracking line search. The velocity is
the one that an impulse Gᵀμ leaves. Both take minimum-norm solutions, so constraints may be
redundant.
"""

import jax
import jax.numpy as jnp
import numpy as np

from ... import _trees
from ..._backend.functions import compiled
from ..._errors import InputError
from ..._groups import chart_of
from ..._groups.base import difference
from ...typing import Array, Configuration, Scalar, Velocity
from ..lagrangian import LagrangianSystem, legendre_transform
from .base import ByConstraint
from .function import ConstraintFunction, probes
from .least_change import RANK_TOLERANCE, LeastChange

INPUT_TOLERANCE = 3e-3  # how far off the constraints a state that was typed in may be
RUN_TOLERANCE = 1e-7  # how far off one that a run starts from may be
_ROUND_OFF, _SATISFIED = 2e-15, 1e-11
_MAX_ITERATIONS, _TRACED_ITERATIONS, _ATTEMPTS = 100, 4, 3
_MAX_COORDINATES = 15_000  # as G is a full matrix here
_ROUGH = "Correct it, or pass project=True to model.state, which assembles a rough guess."


def project_state(
    model: LagrangianSystem, t: Scalar, q: Configuration, v: Velocity, is_rough: bool
) -> tuple[Configuration, Velocity]:
    """Return (q, v) on g = 0 and ġ = 0. Traced values get a fixed number of iterations."""
    if not _trees.is_concrete((model, t, q, v)):
        for _ in range(_TRACED_ITERATIONS * (1 + 3 * is_rough)):
            g, _, G = _linearize(model, t, q, v)
            q = _displace(model, q, -_traced_least_squares(G, g))
        return q, _after_impulse(model, t, q, v)

    size, (name, off), _ = _size(model, q), *_largest_violations(model, t, q, v)
    if _ROUND_OFF * size < off:
        start, q = q, _project_position(model, t, q, v)
        moved = abs(np.asarray(_separation(model, start, q))).max()
        if not is_rough and moved > _allowed_distance(size, INPUT_TOLERANCE):
            raise InputError(f"q is off the constraint {name!r}, by about {moved:.2g}. {_ROUGH}")
    _require_gradients(model, t, q)
    speed = abs(_trees.flatten_concrete(v)).max(initial=0.0)
    name, off = _largest_violations(model, t, q, v)[1]
    if off > _ROUND_OFF * speed:
        given, v = v, _after_impulse(model, t, q, v)
        change = _trees.flatten_concrete(v) - _trees.flatten_concrete(given)
        unmet, left = _largest_violations(model, t, q, v)[1]
        if left > 1e3 * _SATISFIED * max(speed, abs(change).max()):
            raise InputError(
                f"No velocity keeps the constraint {unmet!r} along with the others. They "
                "contradict each other, or the mechanism is locked here."
            )
        if not is_rough and abs(change).max() > INPUT_TOLERANCE * speed:
            by = abs(change).max()
            raise InputError(f"v would break the constraint {name!r}, by about {by:.2g}. {_ROUGH}")
    return q, v


def _after_impulse(model: LagrangianSystem, t: Scalar, q: Configuration, v: Velocity) -> Velocity:
    """Return the admissible velocity whose momentum differs from that of v by an impulse Gᵀμ.

    One step of Newton's method finds it, unless the mass depends on the velocity.
    """
    is_concrete, (p, _) = _trees.is_concrete((model, t, q, v)), _momentum(model, t, q, v)
    first = 0.0
    for _ in range(_MAX_ITERATIONS if is_concrete else 2 * _TRACED_ITERATIONS):
        (_, rates, G), (now, M) = _linearize(model, t, q, v), _momentum(model, t, q, v)
        system = LeastChange(G, M)
        change = system.solve(rates, p - now)
        v = _subtract(v, -change)
        if is_concrete and (size := system.norm(change)) <= 1e-9 * (first := first or size):
            break
    return v


def _require_gradients(model: LagrangianSystem, t: Scalar, q: Configuration) -> None:
    """Refuse a constraint whose gradient vanishes at q, as that of a square or a norm does."""
    nearby = _displace(model, q, 1e-2 * min(_size(model, q), 1.0) * probes(model.group.dim)[0])
    here, there = (jax.device_get(_squared_gradients(model, t, x)) for x in (q, nearby))
    for name, slope in here.items():
        if not slope >= 1e-8 * there[name] and there[name] > 1e-20:
            raise InputError(
                f"The constraint {name!r} has no gradient where it is zero, as a square or a norm "
                "has none. Give the signed numbers themselves: q - a for norm(q - a), g for g**2."
            )


def require_satisfied(
    model: LagrangianSystem, t: Scalar, q: Configuration, tolerance: float
) -> None:
    """Refuse a q off the constraints, as in a state built by hand or for other fields."""
    if _trees.is_concrete((model, t, q)):
        name, off = _largest_violations(model, t, q, model.group.zero())[0]
        if off > _allowed_distance(_size(model, q), tolerance):
            raise InputError(
                f"state.q is off the constraint {name!r}, by about {off:.2g}. Make the state with "
                "this model's state(q, v), which mends it."
            )


def is_near(model: LagrangianSystem, t: Scalar, q: Configuration) -> bool:
    off = _largest_violations(model, t, q, model.group.zero())[0][1]
    return off <= _allowed_distance(_size(model, q), INPUT_TOLERANCE)


def most_violated(model: LagrangianSystem, t: Scalar, q: Configuration) -> str:
    """Return the name of the constraint that q is furthest from, or "" if it meets them all."""
    name, off = _largest_violations(model, t, q, model.group.zero())[0]
    return name if off > _SATISFIED * _size(model, q) else ""


def jacobian(model: LagrangianSystem, t: Scalar, q: Configuration) -> np.ndarray:
    return np.asarray(_linearize(model, t, q, model.group.zero())[2])


def null_space(G: np.ndarray) -> np.ndarray:
    """Return orthonormal columns that span the directions which the constraints leave free."""
    _, values, rows = np.linalg.svd(_normalize_rows(G)[0])
    return rows[(values > RANK_TOLERANCE * values.max(initial=0.0)).sum() :].T


def _allowed_distance(size: float, tolerance: float) -> float:
    """Return the distance that is allowed. It is less in a small model, and more in a large one."""
    return tolerance * max(min(size, 1.0), 3e-3 * min(size, 1e4)) + 1e-13 * size


def _size(model: LagrangianSystem, q: Configuration) -> float:
    return abs(_trees.flatten_concrete(q)).max(initial=0.0) or 1.0


def _project_position(
    model: LagrangianSystem, t: Scalar, q: Configuration, v: Velocity
) -> Configuration:
    """Solve g = 0 near q. A guess at which G vanishes, as for a rod of no length, is perturbed."""
    size, best = _size(model, q), (np.inf, "")
    for attempt in range(_ATTEMPTS):
        perturbation = 0.1 * attempt * min(size, 1.0) * probes(model.group.dim)[attempt]
        found = gauss_newton(model, t, _displace(model, q, perturbation) if attempt else q)
        name, off = _largest_violations(model, t, found, v)[0]
        if off <= _SATISFIED * max(size, _size(model, found)):
            return found
        best = min(best, (off, name)) if best[1] else (off, name)
    raise InputError(
        f"The constraint {best[1]!r} cannot be met along with the others. They contradict each "
        "other, or q is too rough a guess."
    )


def gauss_newton(model: LagrangianSystem, t: Scalar, q: Configuration) -> Configuration:
    """Move q by Gauss–Newton steps until the residuals shrink no further."""
    v = model.group.zero()
    for _ in range(_MAX_ITERATIONS):
        g, _, G = map(np.asarray, _linearize(model, t, q, v))
        if not (np.isfinite(g).all() and np.isfinite(G).all()):
            return q
        move, weights = -_least_squares(G, g), _normalize_rows(G)[1]
        norm = np.linalg.norm(g * weights)
        for fraction in 0.5 ** np.arange(12):
            trial = _displace(model, q, fraction * move)
            residuals = _trees.flatten_concrete(_violations(model, t, trial, v)[0])
            if np.linalg.norm(residuals * weights) < (1 - fraction / 10) * norm:
                break
        else:
            return q
        q = trial
        if abs(move).max() < 1e-9 * _size(model, q):
            break
    return q


def _normalize_rows(G: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return G with rows of unit length, and their factors. A row of mere round-off stays small."""
    lengths = np.linalg.norm(G, axis=1)
    weights = 1 / np.maximum(lengths, 1e-6 * lengths.max(initial=0.0) or 1.0)
    return G * weights[:, None], weights


def _least_squares(G: np.ndarray, residuals: np.ndarray) -> np.ndarray:
    rows, weights = _normalize_rows(G)
    return np.linalg.lstsq(rows, residuals * weights, rcond=RANK_TOLERANCE)[0]


def _traced_least_squares(G: jax.Array, residuals: jax.Array) -> jax.Array:
    S = G @ G.T
    return G.T @ jnp.linalg.solve(S + 1e-13 * jnp.diag(jnp.diag(S) + 1e-6 * S.max()), residuals)


def _subtract(v: Velocity, change: Array) -> Velocity:
    return _trees.add(v, _trees.Layout(v).unflatten(-change))


def _largest_violations(
    model: LagrangianSystem, t: Scalar, q: Configuration, v: Velocity
) -> list[tuple[str, float]]:
    """Return the constraint that q is furthest from, with the distance; and the same for v."""
    found = []
    for distances in jax.device_get(_violations(model, t, q, v)[1:]):
        sizes = {
            name: np.nan_to_num(x, nan=np.inf).max(initial=0.0) for name, x in distances.items()
        }
        found.append(max(sizes.items(), key=lambda item: item[1], default=("", 0.0)))
    return found


@compiled
def _violations(
    model: LagrangianSystem, t: Scalar, q: Configuration, v: Velocity
) -> list[ByConstraint]:
    """Return g, and the distances of q and of v from each constraint."""
    constraints = ConstraintFunction(model)
    g, rates = constraints.jvp(t, q, 1.0, v)
    return [g, constraints.distances(t, q, g), constraints.distances(t, q, rates)]


@compiled
def _squared_gradients(model: LagrangianSystem, t: Scalar, q: Configuration) -> ByConstraint:
    norms = ConstraintFunction(model).squared_row_norms(t, q, np.ones(model.group.dim))
    return jax.tree.map(jnp.sum, norms)


@compiled
def _linearize(
    model: LagrangianSystem, t: Scalar, q: Configuration, v: Velocity
) -> list[jax.Array]:
    """Return g and ġ as vectors, and G as a matrix."""
    constraints, layout = ConstraintFunction(model), _trees.Layout(model.group.zero())
    if layout.size > _MAX_COORDINATES:
        raise InputError(
            f"{type(model).__name__} has {layout.size:,} coordinates, and a start can be mended "
            f"only up to {_MAX_COORDINATES:,}. Give q and v that meet the constraints to round-off."
        )
    G = jax.jacfwd(lambda u: _trees.flatten(constraints.jvp(t, q, 0.0, layout.unflatten(u))[1]))
    return [*map(_trees.flatten, constraints.jvp(t, q, 1.0, v)), G(jnp.zeros(layout.size))]


@compiled
def _momentum(model: LagrangianSystem, t: Scalar, q: Configuration, v: Velocity) -> list[jax.Array]:
    """Return p as a vector, and M as a matrix."""
    layout = _trees.Layout(v)

    def momentum(u: jax.Array) -> jax.Array:
        return _trees.flatten(legendre_transform(model, t, q, layout.unflatten(u)))

    return [momentum(_trees.flatten(v)), jax.jacfwd(momentum)(_trees.flatten(v))]


@compiled
def _displace(model: LagrangianSystem, q: Configuration, eta: Array) -> Configuration:
    return chart_of(model.group).displace(q, _trees.Layout(model.group.zero()).unflatten(eta))


@compiled
def _separation(model: LagrangianSystem, a: Configuration, b: Configuration) -> jax.Array:
    return _trees.flatten(difference(model.group, a, b))
