"""Measures how well a Lie group obeys the group axioms, and the laws of exp, log and Ad."""

import functools

import jax
import jax.numpy as jnp

from .. import _trees
from .._backend import compiled
from .._groups import LieGroup
from .._inputs.numbers import strip_units
from ..typing import Element, Velocity


def group_law_errors(group: LieGroup, u: Velocity, v: Velocity, w: Velocity) -> dict[str, float]:
    """Measure the error in each law of a Lie group, at the elements exp(u), exp(v) and exp(w).

    Args:
        group: The group to test.
        u: A velocity. It must be small enough for log to undo exp: under half a turn.
        v: A second such velocity.
        w: A third.

    Returns:
        The largest entry by which the two sides differ, by the statement of the law.

    Example:
        >>> from lgvi import testing
        >>> errors = testing.group_law_errors(lgvi.Euclidean(), 1.0, 2.0, 3.0)
        >>> errors["compose: (a·b)·c = a·(b·c)"]
        0.0
    """
    given = tuple(map(strip_units, "uvw", (u, v, w)))
    uvw = jax.tree.map(
        lambda x: jnp.asarray(x, float), given, is_leaf=lambda x: isinstance(x, list)
    )
    return {law: float(error) for law, error in _errors(group, *uvw).items()}


@compiled
def _errors(group: LieGroup, u: Velocity, v: Velocity, w: Velocity) -> dict[str, jax.Array]:
    exp, log, inverse, adjoint = group.exp, group.log, group.inverse, group.adjoint
    e, a, b, c, zero = group.identity(), exp(u), exp(v), exp(w), group.zero()

    def product(*factors: Element) -> Element:
        return functools.reduce(group.compose, factors)

    ab = product(a, b)
    ab_inverse = inverse(ab)
    laws = {
        "dim counts the entries of a velocity": (group.dim, _trees.Layout(zero).size),
        "identity: e·a = a·e = a": ((product(e, a), product(a, e)), (a, a)),
        "inverse: a·a⁻¹ = a⁻¹·a = e": ((product(ab, ab_inverse), product(ab_inverse, ab)), (e, e)),
        "compose: (a·b)·c = a·(b·c)": (product(ab, c), product(a, product(b, c))),
        "exp(0) = e": (exp(zero), e),
        "exp(u/3)·exp(2u/3) = exp(u)": (product(*(exp(_trees.scale(s / 3, u)) for s in (1, 2))), a),
        "log(exp(u)) = u": (log(a), u),
        "exp(log(g)) = g": (exp(log(product(ab, c))), product(ab, c)),
        "log(exp(u)) has slope 1 at u = 0": (jax.vjp(lambda x: log(exp(x)), zero)[1](u)[0], u),
        "adjoint: exp(Ad_g w) = g·exp(w)·g⁻¹": (exp(adjoint(ab, w)), product(ab, c, ab_inverse)),
        "adjoint: Ad_(a·b) = Ad_a·Ad_b": (adjoint(ab, w), adjoint(a, adjoint(b, w))),
    }
    return {
        law: jnp.max(jnp.abs(_trees.flatten(left) - _trees.flatten(right)), initial=0.0)
        for law, (left, right) in laws.items()
    }
