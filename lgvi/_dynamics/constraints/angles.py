"""Lets a constraint on an angle go on past half a turn, where `arctan2` jumps by 2π.

An angle is known only up to whole turns. So is a residual that is linear in it, such as θ − ω·t, or
z − c·θ for a screw. Of its values, the one nearest to zero is taken.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import JaxprEqn, jaxpr_as_fun

from ..._tracing.interpreter import Paired, evaluate, interpret
from ..._tracing.jaxprs import primitive_names
from ..._trees import Tree
from ...typing import Array

_MAX_PARTS = 8  # of a turn. With a finer period, a step could slip from one root to the next.
_SELECTING = {"broadcast_in_dim", "concatenate", "copy", "neg", "reshape", "rev", "slice"}
_SELECTING |= {"convert_element_type", "split", "squeeze", "stack", "transpose", "unstack"}


def call_unwrapped(function: Callable[..., list[jax.Array]], *args: Tree) -> list[jax.Array]:
    """Return the function's residuals, each less any whole turns of the angles in it."""
    closed, leaves = jax.make_jaxpr(lambda *x: function(*x))(*args), jax.tree.leaves(args)
    if "atan2" not in primitive_names(closed):
        return jaxpr_as_fun(closed)(*leaves)
    results = interpret(closed.jaxpr, list(map(Paired, [*closed.consts, *leaves])), _periods)
    return [jnp.asarray(g) if period is None else _reduce(g, period) for g, period in results]


def _reduce(g: Array, period: Array) -> jax.Array:
    turns = jnp.where(period != 0, jnp.round(g / jnp.where(period != 0, period, 1.0)), 0.0)
    return jnp.asarray(g - turns * period)


def _periods(equation: JaxprEqn, operands: list[Paired]) -> list[Paired]:
    """Give each result its period: what a turn of an angle adds to it, or 0 if that is unknown."""
    name, results = equation.primitive.name, evaluate(equation, *(x.value for x in operands))
    angular = [i for i, (_, period) in enumerate(operands) if period is not None]
    if name == "atan2":
        return [Paired(results[0], jnp.full_like(results[0], 2 * np.pi))]
    if not angular or results[0].dtype != float:
        return list(map(Paired, results))
    filled = [jnp.zeros_like(x) if period is None else period for x, period in operands]
    if name in _SELECTING:
        return list(map(Paired, results, evaluate(equation, *filled)))
    if name in ("add", "sub"):
        period = filled[angular[0]] if len(angular) == 1 else _common_period(*filled)
        return [Paired(results[0], jnp.broadcast_to(period, results[0].shape))]
    is_scaled = name in ("mul", "div", "gather", "dynamic_slice") and angular == [0]
    if is_scaled or (name == "mul" and angular == [1]):
        factors = [x if period is None else period for x, period in operands]
        return [Paired(results[0], evaluate(equation, *factors)[0])]
    return list(map(Paired, results))


def _common_period(a: Array, b: Array) -> jax.Array:
    """Return the period of a sum of two angles, as in gears: a common divisor, if one is large."""
    a, b = jnp.abs(a), jnp.abs(b)
    low, high = jnp.minimum(a, b), jnp.maximum(a, b)
    parts = (low / n for n in range(1, _MAX_PARTS + 1))
    divisors = [jnp.where(jnp.abs(_reduce(high, x)) <= 1e-14 * high, x, 0.0) for x in parts]
    return jnp.where(low == 0, high, functools.reduce(jnp.maximum, divisors))
