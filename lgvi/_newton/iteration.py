"""Newton's method, run to round-off. It does not know what the unknowns mean.

A factorised Jacobian serves for as long as the corrections shrink fast, in later solves too.
No test has an absolute tolerance: each equation is compared with the size of its own terms,
|J|·|x|, so the outcome does not depend on units, or on how heavy the other coordinates are.
"""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np

from .._trees import only_if
from ..typing import Scalar

Operator = Callable[[jax.Array], jax.Array]
Terms = Callable[[jax.Array, jax.Array], jax.Array]
# Where the last unknowns are multipliers, a little to take from their diagonal of the Jacobian,
# which redundant constraints would leave singular. The equations stay as they are.
Give = jax.Array | None
GIVE = 1e-11  # its share of what the diagonal gains as the other unknowns are eliminated

PIVOT_TOLERANCE = 1e-13  # how far a pivot may cancel before J counts as singular
_EPSILON = float(np.finfo(float).eps)
_MAX_ROUNDS = 120
_ROUNDS_FROM_THE_GUESS = 20  # then it starts from zero, which ends the cycles of stiff friction
_UNDAMPED_ROUNDS = 24  # then it closes in on whatever it leaps over, as bisection does
_NUDGE = 1e-8  # off a point with no derivative, such as the norm of a zero velocity
# These compare values of the decrement Σ|δx·r|, which goes as the square of the error.
_CONTRACTING = 0.01
_STALLED = 0.1
_NOISE = 1e-20
_AGEING = 1 / 64  # in iterations a solve, so that no Jacobian is kept for ever


class Equations(Protocol):
    """Equations with their linear algebra. It may solve for some unknowns by itself."""

    def refresh_cost(self) -> Scalar:
        """What a new Jacobian costs, in iterations."""

    def unsolved(self, x: jax.Array) -> jax.Array:
        """x, with zero for those unknowns."""

    def completed(self, x: jax.Array) -> jax.Array:
        """x, with the values of those unknowns."""

    def residual(self, x: jax.Array) -> jax.Array:
        """The equations at the completed x."""

    def linearize(self, x: jax.Array, refresh: Scalar) -> tuple[Operator, Terms]:
        """The maps r ↦ J⁻¹r, which is NaN for a singular J, and (x, slack) ↦ |J|(|x| + slack).

        Unless `refresh` holds, J may be the one from the last time that it did.
        """


class Algebra(Protocol):
    def system(self, equations: Operator, example: jax.Array, give: Give = None) -> Equations:
        """For unknowns shaped like the example."""

    def solve_linear(
        self, J: Operator, b: jax.Array, give: Give = None, example: jax.Array | None = None
    ) -> jax.Array:
        """J⁻¹b, shaped like the example, in a form that can be transposed and differentiated."""


class Wear(NamedTuple):
    """How a kept Jacobian is faring. It is replaced once it has wasted what that costs."""

    fewest: Scalar = 0.0  # iterations of a solve
    wasted: Scalar = 1.0  # iterations beyond those, over the cost

    def after(self, iterations: Scalar, rounds: Scalar, cost: Scalar) -> "Wear":
        # If it wore out at a stroke, as in violent motion, the next few are not kept at all.
        renewed = jnp.where(self.wasted > 1.5, jnp.minimum(self.wasted, 2.0) - 1 / 32, 0.0)
        aged = self.wasted + (jnp.maximum(iterations - self.fewest, 0.0) + _AGEING) * (1 / cost)
        is_new = (self.wasted >= 1) | (rounds > 1)
        return Wear(
            fewest=jnp.where(is_new | (iterations < self.fewest), iterations, self.fewest),
            wasted=jnp.where(self.wasted >= 1, renewed, jnp.where(rounds > 1, 3 / cost, aged)),
        )


class Root(NamedTuple):
    x: jax.Array
    iterated: jax.Array  # the part of x that is worth a guess next time
    converged: jax.Array
    residual: jax.Array  # relative to the size of the terms
    wear: Wear | None


class FindRoot(Protocol):
    def __call__(
        self,
        equations: Operator,
        guess: jax.Array,
        magnitude: jax.Array,
        wear: Wear | None,
        give: Give = None,
    ) -> Root:
        """`find_root` with some linear algebra."""


class _Iterate(NamedTuple):
    x: jax.Array
    r: jax.Array  # the size of the last residual
    decrement: jax.Array
    earlier_decrement: jax.Array
    size: jax.Array  # Σ|x|·terms, to set the decrement against
    converged: jax.Array
    number: jax.Array


class _Round(NamedTuple):
    """The iterations with one Jacobian."""

    last: _Iterate
    reached: jax.Array  # its decrement, unless the Jacobian was old and may have led astray
    anchor: jax.Array  # the last point at which the equations could be evaluated
    reach: jax.Array  # the square of the longest move that a damped round may make
    nudged: jax.Array  # the rounds in a row, with the next, whose Jacobian is taken beside x
    left: jax.Array  # the last relative residual that was finite
    number: jax.Array


def find_root(
    algebra: Algebra,
    equations: Operator,
    guess: jax.Array,
    magnitude: jax.Array,
    wear: Wear | None,
    give: Give = None,
) -> Root:
    """Solve equations(x) = 0. They add x to numbers of size `magnitude`, which rounds it.

    With `wear`, the Jacobian of the last solve may be used again.
    """
    system = algebra.system(equations, guess, give)
    is_worn = True if wear is None else wear.wasted >= 1

    def newton_round(before: _Round) -> _Round:
        start, fresh = before.last.x, True if wear is None else is_worn | (before.number > 0)
        beside = jnp.where(before.nudged > 0, _nudged(system, start), start)
        progress = jnp.where(before.number >= _UNDAMPED_ROUNDS, _CONTRACTING, 1.0)
        last = _iterate(system, *system.linearize(beside, fresh), start, magnitude, progress, give)

        # Other round-off, inside the equations, shows as a whole round without progress, at a
        # level too low to be anything else.
        stalled = last.decrement > _STALLED * before.reached
        noisy = stalled & (last.decrement <= _NOISE * last.size)
        # A Jacobian from beside a singular point may be huge, and would pass any residual.
        is_trusted = (before.nudged != 1) | (last.decrement == 0)
        converged = jnp.isfinite(last.decrement) & (last.converged | noisy) & is_trusted
        after = before._replace(
            last=last._replace(converged=converged),
            reached=jnp.where(fresh, last.decrement, jnp.inf),
            number=before.number + 1,
        )
        return only_if(~converged, lambda now, one: _retry(system, now, one * start, fresh), after)

    def unfinished(now: _Round) -> Scalar:
        return ~now.last.converged & (now.number < _MAX_ROUNDS)

    first = _before_any(system.unsolved(guess))
    unknown, none = first.decrement, first.number
    start = _Round(first, unknown, jnp.zeros(guess.shape), unknown, none, jnp.array(jnp.nan), none)
    last, *_, left, rounds = jax.lax.while_loop(unfinished, newton_round, start)
    wear = wear and wear.after(last.number, rounds, system.refresh_cost())
    x = system.completed(last.x)
    return Root(
        x,
        system.unsolved(last.x),
        last.converged & jnp.isfinite(x.sum()),
        _relative(last, left),
        wear,
    )


def _relative(last: _Iterate, otherwise: jax.Array) -> jax.Array:
    """The residual, over the size of the terms. Where there is no root, x may end at infinity."""
    return jnp.where(jnp.isfinite(last.decrement), jnp.sqrt(last.decrement / last.size), otherwise)


def _nudged(system: Equations, x: jax.Array) -> jax.Array:
    uneven = 1 + np.cos(np.arange(x.size)) / 2  # no two alike
    return x + system.unsolved((1 + jnp.abs(x)) * (_NUDGE * uneven))


def _retry(system: Equations, now: _Round, start: jax.Array, fresh: Scalar) -> _Round:
    """Choose where to go on from, after a round from `start` that has not converged."""
    last, finite = now.last, jnp.isfinite(now.last.decrement)
    move, earlier = system.unsolved(last.x - start), system.unsolved(start - now.anchor)
    is_damped = now.number > _UNDAMPED_ROUNDS
    reach = jnp.where(move @ earlier < 0, earlier @ earlier / 4, 1.5 * now.reach)
    is_cut = is_damped & (move @ move > reach)
    x = jnp.where(is_cut, start + jnp.sqrt(reach / (move @ move)) * move, last.x)

    is_stuck = ~finite & (last.number == 1)
    wants_nudge = is_stuck & fresh & (now.nudged == 0)
    anchor = jnp.where(is_stuck, now.anchor, start)
    # If it has a value but no derivative, only the Jacobian needs to move.
    stays = wants_nudge & jnp.isfinite(system.unsolved(last.r + start).sum())
    x = jnp.where(finite | stays, x, _nudged(system, (x + anchor) / 2))
    helped = fresh | last.converged | (last.decrement < last.earlier_decrement)
    x = jnp.where(now.number == _ROUNDS_FROM_THE_GUESS, 0.0, jnp.where(helped, x, start))
    return now._replace(
        last=last._replace(x=x),
        anchor=anchor,
        left=_relative(last, now.left),
        reach=jnp.where(is_damped, reach, jnp.inf),
        nudged=jnp.where(wants_nudge | (~is_stuck & (now.nudged > 0)), now.nudged + 1, 0),
    )


def _decrement(correction: jax.Array, r: jax.Array, give: Give) -> jax.Array:
    """The round-off of redundant rows moves their multipliers far, and is no sign of an error."""
    if give is None or not len(give):
        return jnp.abs(correction * r).sum()
    first = len(r) - len(give)
    return jnp.abs(correction[:first] * r[:first]).sum() + (r[first:] ** 2 * (GIVE / give)).sum()


def _before_any(x: jax.Array) -> _Iterate:
    zero, unknown = jnp.array(0.0), jnp.array(jnp.inf)
    return _Iterate(x, jnp.zeros(x.shape), unknown, unknown, zero, jnp.array(False), zero)


def _iterate(
    system: Equations,
    solve: Operator,
    bound: Terms,
    start: jax.Array,
    magnitude: jax.Array,
    progress: jax.Array,
    give: Give,
) -> _Iterate:
    """A correction is made only if its decrement is below the share `progress` of the last."""

    def refine(now: _Iterate) -> _Iterate:
        r = system.residual(now.x)
        correction = solve(r)
        decrement, r = _decrement(correction, r, give), jnp.abs(r)
        # Once progress has stalled, the rounding of x + magnitude is allowed for as well.
        stalled = decrement > _CONTRACTING * now.decrement
        terms = bound(now.x, jnp.where(stalled, 4.0, 0.0) * magnitude)
        # The correction leaves about r·(r/the last r), in each equation on its own.
        close = r * r <= 2 * _EPSILON * terms * (r + now.r)
        converged = close.all() & jnp.isfinite(decrement)
        x = jnp.where(converged | (decrement < progress * now.decrement), now.x - correction, now.x)
        size = jnp.abs(now.x * terms).sum()
        return _Iterate(x, r, decrement, now.decrement, size, converged, now.number + 1)

    def goes_on(now: _Iterate) -> jax.Array:
        contracting = now.decrement < _CONTRACTING * now.earlier_decrement
        return (now.number == 0) | (contracting & ~now.converged)

    return jax.lax.while_loop(goes_on, refine, _before_any(start))
