"""Differentiates a function where the chain rule gives 0·∞, but the derivative exists.

The drag |v|·v has the derivative 0 at rest, though its square root has none. There the root is
taken of a tiny number instead of zero, which gives the limit of the derivatives nearby. A NaN that
a `where` discards is replaced too. If there is no such limit, the derivative stays NaN.
"""

from collections.abc import Callable, Hashable, Sequence
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import ClosedJaxpr, JaxprEqn, jaxpr_as_fun

from .. import _trees
from .._trees import Tree
from ..typing import Array, Scalar
from .interpreter import Paired, evaluate, interpret, is_real
from .jaxprs import primitive_names

_ROOTS = {"sqrt", "cbrt", "pow"}
_PARTIAL = {*_ROOTS, "div", "rsqrt", "integer_pow", "log", "log1p", "acos", "asin", "atanh"}
_RESHAPING = {"broadcast_in_dim", "convert_element_type", "reshape", "squeeze"}
_COMPARISONS = {"eq", "ge", "gt", "le", "lt", "ne"}
_TINY, _LESS_TINY = 1e-200, 1e-150
_HARMLESS = 0.5  # it is inside the domain of each of those


def with_limit_derivatives(function: Callable[..., Tree]) -> Callable[..., Tree]:
    """Return a function of (t, ...) with the same values, and with limits for such derivatives.

    Only a derivative costs more than before.
    """

    def call(*args: Tree) -> Tree:
        closed, shapes = jax.make_jaxpr(lambda *x: function(*x), return_shape=True)(*args)
        names, leaves = primitive_names(closed), jax.tree.leaves(args)
        sites = {*_ROOTS, "atan2", *(_PARTIAL if "select_n" in names else ())}
        if closed.effects or not _may_need_limits(closed, sites):
            results = jaxpr_as_fun(closed)(*leaves)
        else:
            results = _with_rule(closed, sites)(*closed.consts, *leaves)
        return jax.tree.unflatten(jax.tree.structure(shapes), results)

    return call


def _may_need_limits(closed: ClosedJaxpr, sites: set[str]) -> bool:
    """Return whether the function may be finite at a point where one of the sites is singular.

    It is not where it divides by zero, unless it tests the divisor against a constant. That spares
    most forces along a string or towards a centre the cost of the rule.
    """
    singular, divisors, tested = set[int](), set[int](), set[int]()
    count = len(closed.consts) + len(closed.in_avals)
    # Each value here is a number that equal expressions share. A constant has no companion.
    numbers, factors = dict[Hashable, int](), dict[int, set[int]]()

    def rule(equation: JaxprEqn, operands: list[Paired]) -> list[Paired]:
        name, power = equation.primitive.name, equation.params.get("y", 1)
        if name in _RESHAPING:
            return operands[:1]
        key = name, str(equation.params), *(_trees.cache_key(x.value) for x in operands)
        own = [
            numbers.setdefault((key, i), count + len(numbers)) for i in range(len(equation.outvars))
        ]
        varying = [int(x.value) for x in operands if x.companion is not None]
        zeros = [factors.get(x, set()) | {x} for x in varying]  # what makes each operand zero
        if name in _COMPARISONS and len(varying) == 1:
            tested.update(*zeros)
        elif name in ("div", "rsqrt") or power < 0:
            divisors.update(*zeros[-1:] * (operands[-1].companion is not None))
        elif name in ("mul", "integer_pow", "square"):
            factors[own[0]] = set().union(*zeros)
        elif name in sites and varying:
            singular.add(own[0])
        return [Paired(x, x if varying else None) for x in map(np.array, own)]

    pairs = [Paired(x, x) for x in map(np.array, range(count))]
    known = [Paired(x) if _trees.is_concrete(x) else pairs[i] for i, x in enumerate(closed.consts)]
    interpret(closed.jaxpr, [*known, *pairs[len(known) :]], rule)
    return bool(singular - divisors or divisors & tested)


def _with_rule(closed: ClosedJaxpr, sites: set[str]) -> Callable[..., list[jax.Array]]:
    """Return the jaxpr as a function of its constants and arguments, with a derivative rule."""
    jaxpr, time = closed.jaxpr, len(closed.consts)

    @jax.custom_jvp
    def function(*x: Array) -> list[jax.Array]:
        return jaxpr_as_fun(ClosedJaxpr(jaxpr, x[:time]))(*x[time:])

    @partial(function.defjvp, symbolic_zeros=True)
    def jvp(x: Sequence[Array], dx: Sequence[Array]) -> tuple[list[jax.Array], list[jax.Array]]:
        tangents = {i: d for i, d in enumerate(dx) if not isinstance(d, SymbolicZero)}

        def shifted(
            x: Sequence[Array], shift: Scalar, varied: dict[int, Array], hits: list[Array]
        ) -> list[Array]:
            pairs = [Paired(value, varied.get(i)) for i, value in enumerate(x)]
            results = interpret(jaxpr, pairs, partial(_shift_singular, sites, shift, hits))
            return [jnp.asarray(y if beside is None else beside) for y, beside in results]

        def along(x: Sequence[Array], rates: dict[int, Array], shift: Scalar) -> Tree:
            varied = {i: x[i] for i in rates}
            return jax.jvp(lambda varied: shifted(x, shift, varied, []), (varied,), (rates,))

        fixed, hits = jax.lax.stop_gradient(list(x)), list[Array]()
        values = _trees.flatten(shifted(fixed, 0.0, {i: fixed[i] for i in tangents}, hits))

        def shift_if_limit(_: Scalar, one: Scalar) -> Scalar:
            # An infinite rate in the time alone, as of √t, must not spoil the other derivatives.
            rates = {i: (i != time) * one * _probe(i, x[i]) for i in tangents}
            beside, slopes = jax.vmap(
                lambda shift: tuple(map(_trees.flatten, along(fixed, rates, shift)))
            )(one * np.array([_TINY, _LESS_TINY]))
            is_same = jnp.abs(beside[0] - values) <= 1e-9 * jnp.abs(values) + _TINY**0.25
            is_bounded = jnp.abs(slopes[0]) <= 2 * jnp.abs(slopes[1])
            return jnp.where((is_same & is_bounded).all(), _TINY, 0.0)

        is_singular = (_trees.flatten(hits) != 0).any()
        shift = _trees.only_if(is_singular, shift_if_limit, jnp.zeros(()))
        return function(*x), along(x, tangents, shift)[1]

    return function


def _probe(seed: int, x: Array) -> np.ndarray:
    return np.asarray(np.random.default_rng(seed).uniform(0.5, 1.5, jnp.shape(x)), x.dtype)


def _shift_singular(
    sites: set[str], shift: Scalar, hits: list[Array], equation: JaxprEqn, operands: list[Paired]
) -> list[Paired]:
    """Compute the true results, and beside them those with singular operands moved.

    Comparisons read the true values, so each `where` chooses as before. A shift of 0 is none.
    """
    name, values = equation.primitive.name, [x.value for x in operands]
    results = evaluate(equation, *values)
    if all(x.companion is None for x in operands) or not any(map(is_real, results)):
        return list(map(Paired, results))
    moved = [value if beside is None else beside for value, beside in operands]
    if name in sites:
        is_undefined, is_zero = ~jnp.isfinite(results[0]), values[0] == 0
        if name == "atan2":
            is_zero &= values[1] == 0
            moved[1] = moved[1] + jnp.where(is_zero, jnp.sqrt(shift), 0.0)
        elif name in _ROOTS:
            moved[0] = moved[0] + jnp.where(is_zero, shift, 0.0)
        hits.append(is_undefined | (is_zero & (name in {*_ROOTS, "atan2"})))
        is_replaced = is_undefined & (shift > 0)
        moved = [jnp.where(is_replaced, _HARMLESS, x) if is_real(x) else x for x in moved]
        moved = [jnp.asarray(x, jnp.result_type(y)) for x, y in zip(moved, values, strict=True)]
    pairs = zip(results, evaluate(equation, *moved), strict=True)
    return [Paired(y, beside if is_real(y) else None) for y, beside in pairs]
