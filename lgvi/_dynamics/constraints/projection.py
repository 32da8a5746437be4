"""Brings a start onto its constraints, by the least change, with the method of Gauss and Newton."""

from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np

from ... import _trees
from ..._backend.functions import compiled
from ..._errors import InputError
from ..._groups import chart_of
from ...typing import Array, Configuration, Scalar, Velocity
from .holonomic import ByConstraint, Constraints, probes

if TYPE_CHECKING:
    from ..._mechanics.model import Model

TYPED, KEPT = 3e-3, 1e-7  # how far off a start may be that is typed, and one that is run
_ROUND_OFF, _MET = 2e-15, 1e-11
RANK = 1e-9  # a singular value below this share of the largest is zero
_MOST_ROUNDS, _TRACED_ROUNDS, _ATTEMPTS = 100, 4, 3
_LARGEST = 15_000  # coordinates, as G is a full matrix here
_ROUGH = "Correct it, or pass project=True to model.state, which assembles a rough guess."


def assembled(
    model: "Model", t: Scalar, q: Configuration, v: Velocity, is_rough: bool
) -> tuple[Configuration, Velocity]:
    if not _trees.is_concrete((model, t, q, v)):
        for _ in range(_TRACED_ROUNDS * (1 + 3 * is_rough)):
            g, _, G = _linearised(model, t, q, v)
            q = _moved(model, q, -_least_traced(G, g))
        _, rates, G = _linearised(model, t, q, v)
        return q, _less(v, _least_traced(G, rates))

    size, (name, off), _ = _size(model, q), *_worst(model, t, q, v)
    if _ROUND_OFF * size < off:
        start, q = q, _position(model, t, q, v)
        moved = abs(np.asarray(_separation(model, start, q))).max()
        if not is_rough and moved > _allowance(size, TYPED):
            raise InputError(f"q is off the constraint {name!r}, by about {moved:.2g}. {_ROUGH}")
    _require_slopes(model, t, q)
    speed, (name, off) = abs(_trees.flatten_concrete(v)).max(initial=0.0), _worst(model, t, q, v)[1]
    if off > _ROUND_OFF * speed:
        _, rates, G = _linearised(model, t, q, v)
        change = _least(np.asarray(G), np.asarray(rates))
        v = _less(v, change)
        unmet, left = _worst(model, t, q, v)[1]
        if left > 1e3 * _MET * max(speed, abs(change).max()):
            raise InputError(
                f"No velocity keeps the constraint {unmet!r} along with the others. They "
                "contradict each other, or the mechanism is locked here."
            )
        if not is_rough and abs(change).max() > TYPED * speed:
            by = abs(change).max()
            raise InputError(f"v would break the constraint {name!r}, by about {by:.2g}. {_ROUGH}")
    return q, v


def _require_slopes(model: "Model", t: Scalar, q: Configuration) -> None:
    """A constraint acts through its gradient, which a square or a norm lacks at zero."""
    nearby = _moved(model, q, 1e-2 * min(_size(model, q), 1.0) * probes(model.group.dim)[0])
    here, there = (jax.device_get(_steepness(model, t, x)) for x in (q, nearby))
    for name, slope in here.items():
        if not slope >= 1e-8 * there[name] and there[name] > 1e-20:
            raise InputError(
                f"The constraint {name!r} has no gradient where it is zero, as a square or a norm "
                "has none. Give the signed numbers themselves: q - a for norm(q - a), g for g**2."
            )


def require_assembled(model: "Model", t: Scalar, q: Configuration, share: float) -> None:
    """Of a state that may have been put together by hand, or made for other fields."""
    if _trees.is_concrete((model, t, q)):
        name, off = _worst(model, t, q, model.group.zero())[0]
        if off > _allowance(_size(model, q), share):
            raise InputError(
                f"state.q is off the constraint {name!r}, by about {off:.2g}. Make the state with "
                "this model's state(q, v), which mends it."
            )


def unmet(model: "Model", t: float, q: Configuration) -> str:
    """The constraint that no position near q meets at that time, or ""."""
    return furthest(model, t, _descended(model, t, q, model.group.zero()))


def furthest(model: "Model", t: Scalar, q: Configuration) -> str:
    """The constraint that q is furthest from, or "" if it meets them all."""
    name, off = _worst(model, t, q, model.group.zero())[0]
    return name if off > _MET * _size(model, q) else ""


def jacobian(model: "Model", t: Scalar, q: Configuration) -> np.ndarray:
    return np.asarray(_linearised(model, t, q, model.group.zero())[2])


def null_space(G: np.ndarray) -> np.ndarray:
    """Orthonormal columns: the directions that the constraints leave free."""
    _, values, rows = np.linalg.svd(_normalised(G)[0])
    return rows[(values > RANK * values.max(initial=0.0)).sum() :].T


def _allowance(size: float, share: float) -> float:
    """So many decimals; more of them in a small model, and fewer in a large one."""
    return share * max(min(size, 1.0), 3e-3 * min(size, 1e4)) + 1e-13 * size


def _size(model: "Model", q: Configuration) -> float:
    return abs(_trees.flatten_concrete(q)).max(initial=0.0) or 1.0


def _position(model: "Model", t: Scalar, q: Configuration, v: Velocity) -> Configuration:
    """A guess at which the gaps have no slope, such as a rod of no length, is shaken."""
    size, best = _size(model, q), (np.inf, "")
    for attempt in range(_ATTEMPTS):
        shake = 0.1 * attempt * min(size, 1.0) * probes(model.group.dim)[attempt]
        found = _descended(model, t, _moved(model, q, shake) if attempt else q, v)
        name, off = _worst(model, t, found, v)[0]
        if off <= _MET * max(size, _size(model, found)):
            return found
        best = min(best, (off, name)) if best[1] else (off, name)
    raise InputError(
        f"The constraint {best[1]!r} cannot be met along with the others. They contradict each "
        "other, or q is too rough a guess."
    )


def _descended(model: "Model", t: Scalar, q: Configuration, v: Velocity) -> Configuration:
    """Until the gaps shrink no further."""
    for _ in range(_MOST_ROUNDS):
        g, _, G = map(np.asarray, _linearised(model, t, q, v))
        if not (np.isfinite(g).all() and np.isfinite(G).all()):
            return q
        move, weights = -_least(G, g), _normalised(G)[1]
        for share in 0.5 ** np.arange(12):
            trial = _moved(model, q, share * move)
            gaps = _trees.flatten_concrete(_misfits(model, t, trial, v)[0])
            if np.linalg.norm(gaps * weights) < (1 - share / 10) * np.linalg.norm(g * weights):
                break
        else:
            return q
        q = trial
        if abs(move).max() < 1e-9 * _size(model, q):
            break
    return q


def _normalised(G: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """With the factor of each row. One that is mere round-off stays small."""
    lengths = np.linalg.norm(G, axis=1)
    weights = 1 / np.maximum(lengths, 1e-6 * lengths.max(initial=0.0) or 1.0)
    return G * weights[:, None], weights


def _least(G: np.ndarray, gaps: np.ndarray) -> np.ndarray:
    rows, weights = _normalised(G)
    return np.linalg.lstsq(rows, gaps * weights, rcond=RANK)[0]


def _least_traced(G: jax.Array, gaps: jax.Array) -> jax.Array:
    S = G @ G.T
    return G.T @ jnp.linalg.solve(S + 1e-13 * jnp.diag(jnp.diag(S) + 1e-6 * S.max()), gaps)


def _less(v: Velocity, change: Array) -> Velocity:
    return _trees.add(v, _trees.Layout(v).unflatten(-change))


def _worst(model: "Model", t: Scalar, q: Configuration, v: Velocity) -> list[tuple[str, float]]:
    """The constraint that q is furthest from, with how far; and the same for v."""
    found = []
    for distances in jax.device_get(_misfits(model, t, q, v)[1:]):
        sizes = {
            name: np.nan_to_num(x, nan=np.inf).max(initial=0.0) for name, x in distances.items()
        }
        found.append(max(sizes.items(), key=lambda item: item[1], default=("", 0.0)))
    return found


@compiled
def _misfits(model: "Model", t: Scalar, q: Configuration, v: Velocity) -> list[ByConstraint]:
    constraints = Constraints(model)
    g, rates = constraints.changed(t, q, 1.0, v)
    return [g, constraints.distances(t, q, g), constraints.distances(t, q, rates)]


@compiled
def _steepness(model: "Model", t: Scalar, q: Configuration) -> ByConstraint:
    return jax.tree.map(jnp.sum, Constraints(model).squares(t, q, np.ones(model.group.dim)))


@compiled
def _linearised(model: "Model", t: Scalar, q: Configuration, v: Velocity) -> list[jax.Array]:
    """Flat g, ġ and G."""
    constraints, layout = Constraints(model), _trees.Layout(model.group.zero())
    if layout.size > _LARGEST:
        raise InputError(
            f"{type(model).__name__} has {layout.size:,} coordinates, and a start can be mended "
            f"only up to {_LARGEST:,}. Give q and v that meet the constraints to round-off."
        )
    G = jax.jacfwd(lambda u: _trees.flatten(constraints.changed(t, q, 0.0, layout.unflatten(u))[1]))
    return [*map(_trees.flatten, constraints.changed(t, q, 1.0, v)), G(jnp.zeros(layout.size))]


@compiled
def _moved(model: "Model", q: Configuration, eta: Array) -> Configuration:
    return chart_of(model.group).displace(q, _trees.Layout(model.group.zero()).unflatten(eta))


@compiled
def _separation(model: "Model", a: Configuration, b: Configuration) -> jax.Array:
    group = model.group
    return _trees.flatten(group.log(group.compose(group.inverse(a), b)))
