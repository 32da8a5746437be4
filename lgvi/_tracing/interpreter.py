"""Evaluates a jaxpr equation by equation, with a companion that a rule computes for each value."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var, jaxprs_in_params

from ..typing import Array

_BRANCHING = {"abs", "ceil", "clamp", "cond", "floor", "max", "min", "rem", "select_n", "sign"}
_BRANCHING |= {"reduce_max", "reduce_min", "round", "lt", "le", "gt", "ge"}
_UNKNOWN = np.zeros(())  # stands for a value that is not computed


class Paired(NamedTuple):
    """A value of the jaxpr, and what the rule keeps beside it, if anything."""

    value: Array
    companion: Array | None = None


Rule = Callable[[JaxprEqn, list[Paired]], list[Paired]]


def interpret(jaxpr: Jaxpr, arguments: Sequence[Paired], rule: Rule) -> list[Paired]:
    """Apply the rule to each equation. Calls of `jax.jit` are inlined, and loops are not.

    The arguments begin with the jaxpr's constants.
    """
    known = dict(zip([*jaxpr.constvars, *jaxpr.invars], arguments, strict=True))

    def read(x: Var | Literal) -> Paired:
        return Paired(x.val) if isinstance(x, Literal) else known[x]

    for equation in jaxpr.eqns:
        operands = list(map(read, equation.invars))
        if equation.primitive.name == "jit":
            inner = equation.params["jaxpr"]
            results = interpret(inner.jaxpr, [*map(Paired, inner.consts), *operands], rule)
        else:
            results = rule(equation, operands)
        known.update(zip(equation.outvars, results, strict=True))
    return list(map(read, jaxpr.outvars))


def evaluate(equation: JaxprEqn, *operands: Array) -> list[jax.Array]:
    """Return the results of the equation's primitive for these operands."""
    primitive = equation.primitive
    results = primitive.bind(*operands, **primitive.get_bind_params(equation.params))
    return results if primitive.multiple_results else [results]


def is_real(value: Array | np.dtype) -> bool:
    return jnp.issubdtype(jnp.result_type(value), jnp.floating)


def has_branches(closed: ClosedJaxpr, arguments: slice) -> bool:
    """Return whether the jaxpr compares, rounds or takes a sign on the way from these arguments."""
    found: list[bool] = []

    def rule(equation: JaxprEqn, operands: list[Paired]) -> list[Paired]:
        varies = any(x.companion is not None for x in operands)
        inner = (x.primitive.name for part in jaxprs_in_params(equation.params) for x in part.eqns)
        names = {equation.primitive.name, *inner}
        is_rounded = any(not is_real(getattr(x.aval, "dtype", _UNKNOWN)) for x in equation.outvars)
        found.append(varies and (is_rounded or not _BRANCHING.isdisjoint(names)))
        return [Paired(_UNKNOWN, _UNKNOWN if varies else None)] * len(equation.outvars)

    varied = range(len(closed.in_avals))[arguments]
    pairs = [
        Paired(_UNKNOWN, _UNKNOWN if i in varied else None) for i in range(len(closed.in_avals))
    ]
    interpret(closed.jaxpr, [*map(Paired, closed.consts), *pairs], rule)
    return any(found)
