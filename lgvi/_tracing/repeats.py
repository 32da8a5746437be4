"""Calls a function with whatever it computes twice computed once.

A compiler finds repeated values by itself. But reverse mode would already have pulled a separate
cotangent back through each of them, and those differ.
"""

from collections.abc import Callable, Hashable

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal, Var, jaxpr_as_fun

from .._trees import Tree

_SMALL = 64  # entries of a constant that is compared by value


def without_repeats(function: Callable[..., Tree], *args: Tree) -> Tree:
    # A new function each time, since JAX would remember the trace of an old one.
    closed, shapes = jax.make_jaxpr(lambda *x: function(*x), return_shape=True)(*args)
    results = jaxpr_as_fun(_merged(closed))(*jax.tree.leaves(args))
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


def _merged(closed: ClosedJaxpr) -> ClosedJaxpr:
    jaxpr, first = closed.jaxpr, dict[Hashable, Var]()
    same = {
        x: first.setdefault(_value(value), x)
        for x, value in zip(jaxpr.constvars, closed.consts, strict=True)
    }

    def renamed(variables: list[Var | Literal]) -> list[Var | Literal]:
        return [x if isinstance(x, Literal) else same.get(x, x) for x in variables]

    seen: dict[Hashable, JaxprEqn] = {}
    for equation in jaxpr.eqns:
        equation = equation.replace(invars=renamed(equation.invars))
        earlier = seen.setdefault(_meaning(equation), equation)
        same.update(zip(equation.outvars, earlier.outvars, strict=True))
    merged = jaxpr.replace(eqns=list(seen.values()), outvars=renamed(jaxpr.outvars))
    return ClosedJaxpr(merged, closed.consts)


def _value(constant: object) -> Hashable:
    is_plain = isinstance(constant, np.ndarray | np.generic | int | float)
    if is_plain and (array := np.asarray(constant)).size <= _SMALL:
        return array.dtype, array.shape, array.tobytes()
    return id(constant)


def _meaning(equation: JaxprEqn) -> Hashable:
    """Equal only for equations that surely give the same."""
    operands = [(x.aval, _value(x.val)) if isinstance(x, Literal) else x for x in equation.invars]
    results = [(type(x), x.aval) for x in equation.outvars]  # one that is dropped has another type
    scope = str(equation.source_info.name_stack)
    meaning = equation.primitive, *operands, *results, *equation.params.items(), scope
    try:
        hash(meaning)
    except TypeError:
        return object()
    return object() if equation.effects else meaning
