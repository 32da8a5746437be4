"""Higher order from several substeps of a symmetric rule."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np

from .. import _trees
from .._errors import InputError
from .._groups import chart_of
from ..typing import Configuration, Element, Scalar, Velocity
from .base import DiscreteLagrangian, SuitedModel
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


def _shares(lower: int, order: int) -> tuple[float, ...]:
    """Suzuki's five substeps gain two orders. None of these methods leaves the step's interval."""
    first = (1 / (4 - 4 ** (1 / (lower + 1))),) * 2 if order == lower + 2 else _KAHAN_LI[order]
    return (*first, 1 - 2 * sum(first), *reversed(first))


class Composition(DiscreteLagrangian):
    """A symmetric rule raised to order 4, 6 or 8, by 5, 9 or 17 substeps, some backwards."""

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
        self, model: SuitedModel, t: Scalar, h: Scalar, q: Configuration, f: Element
    ) -> Scalar:
        """The sum over the substeps, stationary in the points between them."""
        group, chart, (rule, shares) = model.group, chart_of(model.group), _flattened(self)
        x, starts = chart.coordinates(f), np.cumsum([0.0, *shares[:-1]])

        def action(offsets: Velocity) -> Scalar:
            inner = jax.vmap(lambda tau: chart.curve(x, tau, None, None)[0])(starts[1:])
            inner = jax.vmap(chart.displace)(inner, offsets)
            before = jax.tree.map(
                lambda e, g: jnp.concatenate([e[None], g]), group.identity(), inner
            )
            after = jax.tree.map(
                lambda g, end: jnp.concatenate([g, jnp.asarray(end)[None]]), inner, f
            )

            def substep(start: Scalar, share: Scalar, a: Element, b: Element) -> Scalar:
                increment = group.compose(group.inverse(a), b)
                return rule(model, t + start * h, share * h, group.compose(q, a), increment)

            return jnp.sum(jax.vmap(substep)(starts, np.array(shares), before, after))

        offsets = jax.tree.map(lambda leaf: np.zeros((len(shares) - 1, *leaf.shape)), group.zero())
        return stationary_value(action, _trees.Layout(offsets))

    def __repr__(self) -> str:
        return f"Composition({self.rule!r}, {self.order})"


def substeps(rule: DiscreteLagrangian) -> tuple[DiscreteLagrangian, tuple[float, ...]]:
    """The rule that each part of a step takes, and the parts' shares of the step."""
    if isinstance(rule, Composition) and type(rule).__call__ is Composition.__call__:
        return _flattened(rule)
    return rule, (1.0,)


def _flattened(composition: Composition) -> tuple[DiscreteLagrangian, tuple[float, ...]]:
    rule, inner = substeps(composition.rule)
    outer = _shares(composition.rule.order, composition.order)
    return rule, tuple(a * b for a, b in itertools.product(outer, inner))
