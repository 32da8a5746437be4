"""Brackets the first root of any trigger's condition within a step, from values and rates.

Each condition is taken times its sign at the bracket's low end, so that it starts positive and
crosses by falling. The next trial is at the root of a parabola, safeguarded by bisection. A
condition that has the same sign at both ends may still cross twice between them, so its turning
points are looked into as well.
"""

import jax.numpy as jnp
import numpy as np

from ... import _trees
from ..._trees import Flag
from ...typing import Array, Scalar
from ..clock import EPSILON
from ..config import LoopConfig
from ..state import Bracket, EventValues

RESOLUTION = 32 * EPSILON  # of a root, as a fraction of the step
_REACH = 4.0  # a minimum is looked into if a tangent reaches zero within so many bracket widths
_UNLIKE = 0.02  # a minimum is narrowed until the condition is this close to a parabola there
_STEEP = 2.5  # it may oscillate if width·Σ|rates| > this·Σ|values|. A line through zero gives 2.
_ALIASED = 1e-3  # a steep condition that is this close to a parabola is taken not to oscillate
_MIN_WIDTH = 1e-7  # of a bracket that is searched for a double crossing, as a fraction of the step
_INTERPOLATED_TRIALS = 8  # after these, every second trial bisects
_MAX_TRIALS = 400  # after these, double crossings are no longer looked for


def has_crossed(config: LoopConfig, low: EventValues, high: EventValues) -> Array:
    """Return which conditions change sign between two points.

    One that began just past its root must fall further. A limit may rest on zero.
    """
    before, after = low.signs * low.values, low.signs * high.values
    return ((after < 0) | ((after == 0) & ~config.limits)) & (after < before)


def has_fired(config: LoopConfig, low: EventValues, high: EventValues) -> Array:
    """Return which conditions change sign in their trigger's direction."""
    directions = np.array([trigger.direction for trigger in config.triggers], float)
    return has_crossed(config, low, high) & (directions * low.signs <= 0)


def signs_at(config: LoopConfig, point: EventValues) -> Array:
    """Return the sign of each condition, or of its rate where it is zero."""
    signs = jnp.sign(jnp.where(point.values == 0, point.rates, point.values))
    return jnp.where(config.limits, 1.0, jnp.where(jnp.isnan(signs), 0.0, signs))


def with_new_signs(config: LoopConfig, low: EventValues, high: EventValues) -> EventValues:
    """Return the later point, with the signs that hold once the run has passed it."""
    has_changed = has_crossed(config, low, high) | (low.signs == 0)
    return high._replace(signs=jnp.where(has_changed, signs_at(config, high), low.signs))


def is_clear(config: LoopConfig, low: EventValues, high: EventValues) -> Flag:
    """Test a whole step quickly: that each condition keeps its sign, and none may cross twice."""
    is_in_doubt = _may_dip_below_zero(config, low, high, True) | _is_unresolved(low, high)
    return ((low.signs * high.values > 0) & ~is_in_doubt).all()


def narrow(config: LoopConfig, bracket: Bracket, middle: EventValues, end: EventValues) -> Bracket:
    """Split the bracket at a trial, and keep the earlier part that may hold an event.

    If neither may, the rest of the step up to its `end` is next.
    """

    def is_suspect(part: Bracket) -> Flag:
        fires = has_fired(config, part.low, part.high)
        return (fires | _is_in_doubt(config, part, end.offset, False)).any()

    max_rates = jnp.maximum(bracket.max_rates, jnp.abs(middle.rates))
    bracket = bracket._replace(trials=bracket.trials + 1, max_rates=max_rates)
    before = bracket._replace(high=middle)
    after = bracket._replace(low=with_new_signs(config, bracket.low, middle))
    after = _trees.where(is_suspect(after), after, after._replace(high=end))
    return _trees.where(is_suspect(before), before, after)


def next_trial(
    config: LoopConfig, bracket: Bracket, step: Scalar, is_unsearched: Flag
) -> tuple[Scalar, Flag, Array]:
    """Choose where to evaluate next, in a bracket that `is_unsearched` if it is the whole step.

    An event is placed just past its root, so that a new run can leave it; and a limit just short.

    Returns:
        The earliest offset that is in question, whether there is one, and the triggers whose roots
        have converged to that offset.
    """
    low, high, limits, trials = bracket.low, bracket.high, config.limits, bracket.trials
    width, fine = high.offset - low.offset, RESOLUTION * step
    above, below = jnp.maximum(low.signs * low.values, 0.0), -low.signs * high.values
    fall, last_fall = -low.signs * low.rates, -low.signs * high.rates
    has_converged = jnp.where(limits, above < fall * fine, below < last_fall * fine)
    has_converged |= width <= fine

    # The parabola through both ends, with the slope of the one that is nearer to zero.
    is_high = below < above
    near, slope, far = _trees.where(is_high, (below, last_fall, above), (above, fall, below))
    fraction = _parabola_root(near, slope, far, width)
    root = jnp.where(is_high, high.offset - fraction * width, low.offset + fraction * width)
    root += jnp.where(limits, -fine, fine) / 8
    turn = jnp.clip(low.rates / (low.rates - high.rates), 0.01, 0.99)
    turning_point = low.offset + width * jnp.where(low.rates * high.rates < 0, turn, 0.47)
    is_in_doubt = _is_in_doubt(config, bracket, step, is_unsearched)
    fires = has_fired(config, low, high) & ~is_in_doubt
    guess = jnp.where(fires, root, turning_point)
    guess = jnp.clip(guess, low.offset + fine / 8, high.offset - fine / 8)
    is_slow = (trials >= _INTERPOLATED_TRIALS) & (trials != 2 * jnp.floor(trials / 2))
    offsets = jnp.where(jnp.isnan(guess) | (below == 0) | is_slow, low.offset + width / 2, guess)
    offsets = jnp.where(fires & has_converged, jnp.where(limits, low.offset, high.offset), offsets)

    is_open = fires | is_in_doubt
    offset = jnp.where(is_open, offsets, jnp.inf).min()
    return offset, is_open.any(), fires & has_converged & (offsets == offset)


def discontinuities(start: EventValues, bracket: Bracket, end: EventValues) -> tuple[Array, Array]:
    """Return which conditions cross zero discontinuously, and which of those wrap round.

    One that wraps, as an angle does at ±π, was moving away from zero. A boolean is constant on each
    side, and so is discontinuous by design.
    """
    low, high = bracket.low, bracket.high
    before, after = low.values, high.values
    is_closed = high.offset - low.offset <= RESOLUTION * end.offset
    is_boolean = (start.values == before) & (after == end.values)
    is_large = jnp.abs(after - before) > jnp.abs(end.values - start.values) / 2
    # Within round-off of a root, a condition moves by its last digit.
    rates = jnp.abs(start.rates) + jnp.abs(end.rates)
    is_large &= jnp.abs(after - before) > 1e-3 * end.offset * rates
    is_discontinuous = is_closed & is_large & ~is_boolean
    wraps = (jnp.abs(start.values) <= jnp.abs(before)) & (jnp.abs(end.values) <= jnp.abs(after))
    wraps |= (before * low.rates > 0) & (after * high.rates < 0)
    return is_discontinuous, is_discontinuous & wraps


def _is_in_doubt(config: LoopConfig, bracket: Bracket, step: Scalar, is_unsearched: Flag) -> Array:
    """Return which conditions may cross zero more often than the bracket's ends show."""
    low, high = bracket.low, bracket.high
    dips = _may_dip_below_zero(config, low, high, is_unsearched) & ~has_crossed(config, low, high)
    is_wide = (high.offset - low.offset > _MIN_WIDTH * step) & (bracket.trials < _MAX_TRIALS)
    return (dips | _is_unresolved(low, high, bracket.max_rates)) & is_wide


def _may_dip_below_zero(
    config: LoopConfig, low: EventValues, high: EventValues, is_unsearched: Flag
) -> Array:
    """Return which conditions have a minimum between two points that may lie below zero.

    A named event is looked into at each minimum, until it is like a parabola there.
    """
    turns = (low.signs * low.rates < 0) & (low.signs * high.rates > 0)
    is_unknown = is_unsearched | _is_unlike_a_parabola(low, high, _UNLIKE)
    is_named = config.mask(lambda trigger: trigger.is_recorded)
    return turns & (_tangent_reaches_zero(low, high) | (is_unknown & is_named))


def _is_unresolved(low: EventValues, high: EventValues, max_rates: Scalar = 0.0) -> Array:
    """Return which conditions may oscillate between two points, or both cross zero and wrap."""
    width, rise = high.offset - low.offset, high.values - low.values
    sweep = width * jnp.maximum(jnp.abs(low.rates) + jnp.abs(high.rates), max_rates)
    is_steep = sweep > _STEEP * (jnp.abs(low.values) + jnp.abs(high.values))
    oscillates = is_steep & _is_unlike_a_parabola(low, high, _ALIASED)
    is_contrary = (rise * low.rates < 0) & (rise * high.rates < 0)
    return oscillates | (is_contrary & _tangent_reaches_zero(low, high))


def _tangent_reaches_zero(low: EventValues, high: EventValues) -> Array:
    reach = _REACH * (high.offset - low.offset)
    forwards, backwards = low.values + reach * low.rates, high.values - reach * high.rates
    return (low.signs * forwards < 0) | (low.signs * backwards < 0)


def _is_unlike_a_parabola(low: EventValues, high: EventValues, tolerance: float) -> Array:
    """Test the trapezoidal rule on the rates, which is exact for a parabola."""
    width = high.offset - low.offset
    defect = high.values - low.values - width * (low.rates + high.rates) / 2
    return jnp.abs(defect) > tolerance * width * (jnp.abs(low.rates) + jnp.abs(high.rates))


def _parabola_root(above: Array, fall: Array, below: Array, width: Scalar) -> Array:
    """Return the root in [0, 1] of the parabola that starts `above` zero and ends `below` it."""
    b = fall * width
    c = above + below - b
    root = jnp.sqrt(b * b + 4 * above * c)
    return jnp.where(b > 0, 2 * above, root - b) / jnp.where(b > 0, root + b, 2 * c)
