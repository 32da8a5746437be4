"""Finds the first event within a step, from readings of the conditions and their rates.

Each condition is taken times its side, so that it starts positive, and crosses by falling.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from ... import _trees
from ..._trees import Flag
from ...typing import Array, Scalar
from ..state import EPSILON, Reading, Search
from .triggers import Plan

RESOLUTION = 32 * EPSILON  # of a root, as a share of the step
_REACH = 4.0  # a dip is looked into if a tangent reaches zero within so many times its width
_UNLIKE = 0.02  # how far its change may be from a parabola's, beside what its slopes give
_STEEP, _ALIASED = 2.5, 1e-3  # slopes of 2 suit a straight line through zero
_NARROWEST_DIP = 1e-7  # of the step
_TRUSTED, _MOST_TRIALS = 8, 400  # then every second trial bisects; then dips are passed over


class Found(NamedTuple):
    aim: Scalar  # the earliest place that is in question
    is_open: Flag  # whether there is one
    settled: Array  # the triggers that cross just there


def crossed(plan: Plan, low: Reading, high: Reading) -> Array:
    """One that began a hair past its root must fall further. A limit may rest on zero."""
    before, after = low.sides * low.gaps, low.sides * high.gaps
    return ((after < 0) | ((after == 0) & ~plan.limits)) & (after < before)


def counts(plan: Plan, low: Reading) -> Array:
    """Whether the next crossing is in the trigger's direction."""
    directions = np.array([trigger.direction for trigger in plan.triggers], float)
    return directions * low.sides <= 0


def side_of(plan: Plan, reading: Reading) -> Array:
    sides = jnp.sign(jnp.where(reading.gaps == 0, reading.rates, reading.gaps))
    return jnp.where(plan.limits, 1.0, jnp.where(jnp.isnan(sides), 0.0, sides))


def passed(plan: Plan, low: Reading, high: Reading) -> Reading:
    """The later reading, with its sides."""
    has_changed = crossed(plan, low, high) | (low.sides == 0)
    return high._replace(sides=jnp.where(has_changed, side_of(plan, high), low.sides))


def _is_near(low: Reading, high: Reading) -> Array:
    reach = _REACH * (high.at - low.at)
    return (low.sides * (low.gaps + reach * low.rates) < 0) | (
        low.sides * (high.gaps - reach * high.rates) < 0
    )


def _dips(plan: Plan, low: Reading, high: Reading, is_whole: Flag) -> Array:
    """Whether it turns, so that it may cross and come back.

    A named event is looked into at each turning point, until it is like a parabola there.
    """
    turns = (low.sides * low.rates < 0) & (low.sides * high.rates > 0)
    is_unknown = is_whole | _is_unlike_a_parabola(low, high, _UNLIKE)
    return turns & (_is_near(low, high) | (is_unknown & plan.mask(lambda x: x.is_recorded)))


def _is_unlike_a_parabola(low: Reading, high: Reading, share: float) -> Array:
    width = high.at - low.at
    bend = high.gaps - low.gaps - width * (low.rates + high.rates) / 2
    return jnp.abs(bend) > share * width * (jnp.abs(low.rates) + jnp.abs(high.rates))


def _hides(low: Reading, high: Reading, steepest: Scalar = 0.0) -> Array:
    """Whether its ends are no guide: it may swing often between them, or pass a root and a seam."""
    width, rise = high.at - low.at, high.gaps - low.gaps
    sweep = width * jnp.maximum(jnp.abs(low.rates) + jnp.abs(high.rates), steepest)
    swings = sweep > _STEEP * (jnp.abs(low.gaps) + jnp.abs(high.gaps))
    is_contrary = (rise * low.rates < 0) & (rise * high.rates < 0)
    return (swings & _is_unlike_a_parabola(low, high, _ALIASED)) | (
        is_contrary & _is_near(low, high)
    )


def _is_in_doubt(plan: Plan, search: Search, step: Scalar, is_whole: Flag) -> Array:
    low, high, _, trials, steepest = search
    dips = _dips(plan, low, high, is_whole) & ~crossed(plan, low, high)
    is_wide = (high.at - low.at > _NARROWEST_DIP * step) & (trials < _MOST_TRIALS)
    return (dips | _hides(low, high, steepest)) & is_wide


def _is_suspect(plan: Plan, search: Search, step: Scalar) -> Flag:
    fires = crossed(plan, search.low, search.high) & counts(plan, search.low)
    return (fires | _is_in_doubt(plan, search, step, False)).any()


def is_clear(plan: Plan, low: Reading, high: Reading) -> Flag:
    """A quick test of a whole step: that each keeps to its side, and none dips."""
    is_in_doubt = _dips(plan, low, high, True) | _hides(low, high)
    return ((low.sides * high.gaps > 0) & ~is_in_doubt).all()


def narrowed(plan: Plan, search: Search, middle: Reading, end: Reading) -> Search:
    steepest = jnp.maximum(search.steepest, jnp.abs(middle.rates))
    search = search._replace(trials=search.trials + 1, steepest=steepest)
    before, after = (
        search._replace(high=middle),
        search._replace(low=passed(plan, search.low, middle)),
    )
    after = _trees.where(_is_suspect(plan, after, end.at), after, after._replace(high=end))
    return _trees.where(_is_suspect(plan, before, end.at), before, after)


def found(plan: Plan, search: Search, step: Scalar, is_whole: Flag) -> Found:
    """An event is settled just past its root, so that a new run can leave; a limit, just short."""
    (low, high, _, trials, _), limits = search, plan.limits
    width, fine = high.at - low.at, RESOLUTION * step
    above, below = jnp.maximum(low.sides * low.gaps, 0.0), -low.sides * high.gaps
    fall, last_fall = -low.sides * low.rates, -low.sides * high.rates
    is_near = jnp.where(limits, above < fall * fine, below < last_fall * fine)
    is_near |= width <= fine

    # The parabola through both ends, with the slope of the one that is nearer to zero.
    is_high = below < above
    near, slope, far = _trees.where(is_high, (below, last_fall, above), (above, fall, below))
    share = _root(near, slope, far, width)
    root = jnp.where(is_high, high.at - share * width, low.at + share * width)
    root += jnp.where(limits, -fine, fine) / 8
    turn = jnp.clip(low.rates / (low.rates - high.rates), 0.01, 0.99)
    turning = low.at + width * jnp.where(low.rates * high.rates < 0, turn, 0.47)
    is_in_doubt = _is_in_doubt(plan, search, step, is_whole)
    fires = crossed(plan, low, high) & counts(plan, low) & ~is_in_doubt
    guess = jnp.clip(jnp.where(fires, root, turning), low.at + fine / 8, high.at - fine / 8)
    bisects = (
        jnp.isnan(guess)
        | (below == 0)
        | ((trials >= _TRUSTED) & (trials != 2 * jnp.floor(trials / 2)))
    )
    aims = jnp.where(bisects, low.at + width / 2, guess)
    aims = jnp.where(fires & is_near, jnp.where(limits, low.at, high.at), aims)

    is_open = fires | is_in_doubt
    aim = jnp.where(is_open, aims, jnp.inf).min()
    return Found(aim, is_open.any(), fires & is_near & (aims == aim))


def _root(above: Array, fall: Array, below: Array, width: Scalar) -> Array:
    """In [0, 1], of the parabola that starts so far above zero, and ends so far below."""
    b = fall * width
    c = above + below - b
    root = jnp.sqrt(b * b + 4 * above * c)
    return jnp.where(b > 0, 2 * above, root - b) / jnp.where(b > 0, root + b, 2 * c)


def leapt(start: Reading, search: Search, end: Reading) -> tuple[Array, Array]:
    """Whether each passed zero by a leap; and whether away from it, as at an angle's seam.

    A flag is constant on each side, and so means to leap.
    """
    before, after = search.low.gaps, search.high.gaps
    is_closed = search.high.at - search.low.at <= RESOLUTION * end.at
    is_flag = (start.gaps == before) & (after == end.gaps)
    leaps = is_closed & (jnp.abs(after - before) > jnp.abs(end.gaps - start.gaps) / 2) & ~is_flag
    # Within round-off of a root, a condition moves by its last digit.
    leaps &= jnp.abs(after - before) > 1e-3 * end.at * (jnp.abs(start.rates) + jnp.abs(end.rates))
    wraps = (jnp.abs(start.gaps) <= jnp.abs(before)) & (jnp.abs(end.gaps) <= jnp.abs(after))
    wraps |= (before * search.low.rates > 0) & (after * search.high.rates < 0)
    return leaps, leaps & wraps
