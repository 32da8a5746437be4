"""Newton's method, run to round-off. It does not know what the unknowns mean.

Each round factorises the Jacobian once, and reuses it for as long as the corrections shrink fast.
No test has an absolute tolerance: each equation is compared with the size of its own terms,
|J|·|x|, so the outcome does not depend on units, or on how heavy the other coordinates are.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

Operator = Callable[[jax.Array], jax.Array]
# Gives the value at x, and the maps b ↦ J⁻¹b and b ↦ |J|b. Past the tolerance on how far a pivot
# may cancel, J counts as singular and the first map gives NaN.
Linearize = Callable[[Operator, jax.Array, float], tuple[jax.Array, Operator, Operator]]

PIVOT_TOLERANCE = 1e-13
_EPSILON = float(np.finfo(float).eps)
_MAX_ROUNDS = 40
# These compare values of the decrement Σ|δx·r|, which goes as the square of the error.
_CONTRACTING = 0.01
_STALLED = 0.1
_NOISE = 1e-20


class Root(NamedTuple):
    x: jax.Array
    converged: jax.Array
    residual: jax.Array  # relative to the size of the terms


class _Iterate(NamedTuple):
    x: jax.Array
    r: jax.Array  # the last residual
    decrement: jax.Array
    earlier_decrement: jax.Array
    converged: jax.Array


class _Round(NamedTuple):
    root: Root
    anchor: jax.Array  # the last point at which the equations could be evaluated
    decrement: jax.Array
    stalled: jax.Array
    number: jax.Array


def find_root(
    linearize: Linearize, equations: Operator, guess: jax.Array, magnitude: jax.Array
) -> Root:
    """Solve equations(x) = 0. They add x to numbers of size `magnitude`, which rounds it."""
    equations = jax.jit(equations)  # traced once, used twice

    def newton_round(before: _Round) -> _Round:
        start = before.root.x
        r, solve, bound = linearize(equations, start, PIVOT_TOLERANCE)
        correction = solve(r)
        decrement = jnp.abs(correction * r).sum()
        usable = jnp.isfinite(decrement)
        x = jnp.where(usable, start - correction, start)
        # Once progress has stalled, the rounding of x + magnitude is allowed for as well.
        terms = bound(jnp.abs(x) + jnp.where(before.stalled, 4.0, 0.0) * magnitude)

        def refine(now: _Iterate) -> _Iterate:
            r = equations(now.x)
            correction = solve(r)
            decrement = jnp.abs(correction * r).sum()
            # The correction leaves about r·(r/the last r), in each equation on its own.
            close = r * r <= 2 * _EPSILON * terms * (jnp.abs(r) + jnp.abs(now.r))
            converged = close.all() & jnp.isfinite(decrement)
            helps = converged | (decrement < now.decrement)
            x = jnp.where(helps, now.x - correction, now.x)
            return _Iterate(x, r, decrement, now.decrement, converged)

        def goes_on(now: _Iterate) -> jax.Array:
            return ~now.converged & (now.decrement <= _CONTRACTING * now.earlier_decrement)

        first = _Iterate(x, r, decrement, jnp.array(jnp.inf), jnp.array(False))
        last = jax.lax.while_loop(goes_on, refine, first)

        # Other round-off, inside the equations, shows as a whole round without progress, at a
        # level too low to be anything else.
        size = jnp.abs(x) @ terms
        noisy = (last.decrement > _STALLED * before.decrement) & (last.decrement <= _NOISE * size)

        finite = jnp.isfinite(last.decrement)
        anchor = jnp.where(usable, start, before.anchor)
        root = Root(
            x=jnp.where(finite, last.x, (last.x + anchor) / 2),
            converged=finite & (last.converged | noisy),
            residual=jnp.sqrt(last.decrement / size),
        )
        stalled = last.decrement > _STALLED * last.earlier_decrement
        return _Round(root, anchor, last.decrement, stalled, before.number + 1)

    def unfinished(now: _Round) -> Any:
        return ~now.root.converged & (now.number < _MAX_ROUNDS)

    unknown, no = jnp.array(jnp.inf), jnp.array(False)
    start = _Round(Root(guess, no, unknown), jnp.zeros_like(guess), unknown, no, jnp.array(0))
    return jax.lax.while_loop(unfinished, newton_round, start).root
