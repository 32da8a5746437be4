"""Composition methods, which raise the order of a symmetric rule by taking substeps.

See Hairer, Lubich and Wanner, "Geometric Numerical Integration" (2006), sections II.4 and V.3.
"""

import jax
import jax.numpy as jnp
import numpy as np

from .. import _trees
from .._errors import InputError
from .._groups import chart_of
from ..typing import Configuration, Element, Scalar, Velocity
from .base import AnyModel, DiscreteLagrangian
from .stationary import stationary_value

# The substeps before the middle one, of the methods s9odr6a and s17odr8a: W. Kahan and R.-C. Li,
# "Composition constants for raising the orders of unconventional schemes for ordinary
# differential equations", Mathematics of Computation 66 (1997).
_KAHAN_LI = {
    6: (0.39216144400731414, 0.33259913678935944, -0.70624617255763936, 0.0822135962935508),
    8: (
        *(0.13020248308889009, 0.56116298177510838, -0.38947496264484729, 0.15884190655515560),
        *(-0.39590389413323758, 0.18453964097831571, 0.25837438768632205, 0.29501172360931030),
    ),
}


def _composition_weights(lower: int, order: int) -> tuple[float, ...]:
    """Return the substeps' fractions of the step that raise the order from `lower` to `order`.

    Suzuki's five substeps gain two orders, and Kahan and Li's gain more. None of these methods
    leaves the step's interval.
    """
    first = (1 / (4 - 4 ** (1 / (lower + 1))),) * 2 if order == lower + 2 else _KAHAN_LI[order]
    return (*first, 1 - 2 * sum(first), *reversed(first))


class Composition(DiscreteLagrangian):
    """A symmetric rule raised to order 4, 6 or 8 by substeps, some of which go backwards.

        L_d(q₀, qₛ; h) = Σᵢ L_d^rule(qᵢ₋₁, qᵢ; γᵢ·h),  stationary in q₁, …, qₛ₋₁.

    To gain two orders, the γᵢ are the five of Suzuki (Physics Letters A 146, 1990). To gain more,
    they are the 9 for order 6 or the 17 for order 8 of Kahan and Li (Mathematics of Computation 66,
    1997). The result is symmetric. The backward substeps do not suit strong damping.

    Args:
        rule: A symmetric rule, such as `Verlet()`.
        order: The order wanted: 4, 6 or 8, and above that of `rule`.

    Raises:
        InputError: If `rule` is not a symmetric rule of even order, or `order` is none of those.

    Example:
        >>> rule = lgvi.Composition(lgvi.Verlet(), 6)
        >>> rule.order, rule.symmetric
        (6, True)
    """

    symmetric = True

    def __init__(self, rule: DiscreteLagrangian, order: int) -> None:
        if not isinstance(rule, DiscreteLagrangian):
            raise InputError(f"rule must be a rule's instance, such as Verlet(). Got {rule!r}.")
        if not rule.symmetric:
            raise InputError(
                f"Composition needs a symmetric rule, and {rule!r} does not declare "
                "symmetric = True. Use one that does, such as Verlet() or Midpoint()."
            )
        if rule.order % 2:
            raise InputError(
                f"A symmetric rule has an even order, but {rule!r} declares {rule.order}."
            )
        if order not in (4, 6, 8) or order <= rule.order:
            raise InputError(
                f"order must be 4, 6 or 8, and above the {rule.order} of {rule!r}. Got {order!r}."
            )
        self.rule, self.order = rule, int(order)

    def __call__(
        self, model: AnyModel, t: Scalar, h: Scalar, q: Configuration, f: Element
    ) -> Scalar:
        """Return the sum of L_d over the substeps, stationary in the points between them."""
        group, chart = model.group, chart_of(model.group)
        rule, fractions = _flatten_composition(self)
        identity = group.identity()
        x, starts = chart.coordinates(f), np.cumsum([0.0, *fractions[:-1]])

        def action(offsets: Velocity) -> Scalar:
            inner = jax.vmap(lambda tau: chart.curve(x, tau)[0])(starts[1:])
            inner = jax.vmap(chart.displace)(inner, offsets)
            before = jax.tree.map(lambda a, g: jnp.concatenate([a[None], g]), identity, inner)
            after = jax.tree.map(lambda g, b: jnp.concatenate([g, jnp.asarray(b)[None]]), inner, f)

            def substep(start: Scalar, fraction: Scalar, a: Element, b: Element) -> Scalar:
                increment = group.compose(group.inverse(a), b)
                return rule(model, t + start * h, fraction * h, group.compose(q, a), increment)

            return jnp.sum(jax.vmap(substep)(starts, np.array(fractions), before, after))

        offsets = jax.tree.map(lambda v: np.zeros((len(fractions) - 1, *v.shape)), group.zero())
        return stationary_value(action, _trees.Layout(offsets))

    def __repr__(self) -> str:
        return f"Composition({self.rule!r}, {self.order})"


def substeps(rule: DiscreteLagrangian) -> tuple[DiscreteLagrangian, tuple[float, ...]]:
    """Return the rule that each substep takes, and the substeps' fractions of the step.

    A rule that is not a composition, or that overrides `__call__`, is its own single substep.
    """
    if isinstance(rule, Composition) and type(rule).__call__ is Composition.__call__:
        return _flatten_composition(rule)
    return rule, (1.0,)


def _flatten_composition(composition: Composition) -> tuple[DiscreteLagrangian, tuple[float, ...]]:
    """Return the innermost rule of nested compositions, and the fractions of all its substeps."""
    rule, inner = substeps(composition.rule)
    outer = _composition_weights(composition.rule.order, composition.order)
    return rule, tuple(a * b for a in outer for b in inner)
