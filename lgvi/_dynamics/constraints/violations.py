"""Measures how far a point is from holonomic constraints, against sizes in their own units."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from ... import _trees
from ...typing import Array, Scalar
from ..lagrangian import LagrangianSystem, TangentPoint
from .function import ConstraintFunction
from .scales import common_scales, mass_diagonal, position_scales, term_sizes

_ROUND_OFF = 1e-13
_TIME_ROUND_OFF = 2e-14  # a few times the resolution of events and breakpoints


class Violations(NamedTuple):
    """The residuals of constraints, and the sizes to compare them with, as flat vectors."""

    values: Array  # |g|
    terms: Array  # the size of the terms that cancel in g
    reach: Array  # how much g changes if q moves by its own size
    drift: Array  # how much it changes in a time as long as t itself
    rates: Array  # |ġ|
    rate_terms: Array  # the size of the terms that cancel in ġ
    scales: Array  # the size of q, for each coordinate
    speeds: Array  # the same for v

    def excess(self, tolerance: float, left: Array | float = 0.0) -> Array:
        """Return each |g| over what the tolerance allows, beside any that was `left` before."""
        return ratio(self.values, self.allowed(tolerance, tolerance) + left)

    def allowed(self, of_terms: float, of_reach: float) -> Array:
        """Return the |g| that these fractions of the sizes allow, with the round-off of q and t."""
        round_off = _ROUND_OFF * self.reach + _TIME_ROUND_OFF * self.drift
        return of_terms * self.terms + of_reach * self.reach + round_off


def measure_violations(model: LagrangianSystem, at: TangentPoint, h: Scalar = 0.0) -> Violations:
    """Measure the violations at a point that a step of length h has led to."""
    (t, q, v), g, zero = at, ConstraintFunction(model), model.group.zero()
    masses = mass_diagonal(model, (t, q, zero))
    scales, speeds = position_scales(model, q, masses), common_scales(masses, _trees.flatten(v))

    def change(sizes: Array) -> Array:
        return jnp.sqrt(_trees.flatten(g.squared_row_norms(t, q, sizes)))

    values, rates = (jnp.abs(_trees.flatten(x)) for x in g.jvp(t, q, 1.0, v))
    terms = _trees.flatten(term_sizes(lambda q: g(t, q), q))
    rate_terms = change(speeds) + jnp.abs(_trees.flatten(g.rate(t, q, zero)))
    drift = jnp.maximum(jnp.abs(t), jnp.abs(h)) * rate_terms
    return Violations(values, terms, change(scales), drift, rates, rate_terms, scales, speeds)


def ratio(residuals: Array, sizes: Array) -> Array:
    """Return residuals over sizes: zero for no residual, and infinite for one that is NaN."""
    xp = _trees.array_module((residuals, sizes))
    with np.errstate(all="ignore"):
        ratios = xp.where(residuals == 0, 0.0, residuals / sizes)
    return xp.where(xp.isnan(ratios), np.inf, ratios)
