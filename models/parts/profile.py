"""The profile of a commanded reel: a table of [time, length], interpolated without overshoot.

The interpolant is the monotone piecewise cubic Hermite one (PCHIP) of Fritsch and Butland.
"""

import jax.numpy as jnp
import numpy as np

import lgvi
from lgvi import checks
from lgvi.typing import Array, Given, Scalar


def checked_profile(name: str, value: Given) -> Array | None:
    """Check and return rows of [time, length], or None if there is no profile."""
    if value is None:
        return None
    rows = checks.array(name, value)
    if rows.ndim != 2 or rows.shape[1] != 2 or len(rows) < 2:
        raise lgvi.InputError(
            f"{name} must have two or more rows of [time, length]. Got shape {rows.shape}."
        )
    checks.require(name, lambda rows: np.diff(rows[:, 0]) > 0, "have rising times", rows)
    checks.require(name, lambda rows: rows[:, 1] > 0, "have positive lengths", rows)
    return rows


def interpolate_profile(profile: Array, t: Scalar) -> tuple[Array, Array]:
    """Return the length and its rate at the time t.

    The rate is zero at the first and last rows, and the length is constant outside them.
    """
    times, lengths = jnp.asarray(profile, float).T
    spans = jnp.diff(times)
    secants = jnp.diff(lengths) / spans

    # A weighted harmonic mean of the secants on either side, or zero at a peak or a pause.
    before, after, weight = secants[:-1], secants[1:], spans[1:] / (spans[:-1] + spans[1:])
    is_monotone = before * after > 0
    mean = jnp.where(is_monotone, (1 + weight) * after + (2 - weight) * before, 1.0)
    slopes = jnp.pad(jnp.where(is_monotone, 3 * before * after / mean, 0.0), 1)

    i = jnp.sum(t >= times[1:-1])
    start, end, secant, span = slopes[i], slopes[i + 1], secants[i], spans[i]
    s = (t - times[i]) / span
    s = jnp.where(s < 0, 0.0, jnp.where(s > 1, 1.0, s))  # clip would halve the derivative on a row
    quadratic, cubic = 3 * secant - 2 * start - end, start + end - 2 * secant
    length = lengths[i] + span * s * (start + s * (quadratic + s * cubic))
    return length, start + s * (2 * quadratic + 3 * s * cubic)
