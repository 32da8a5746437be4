"""Gives the powers of a norm their derivatives at zero, where the chain rule gives 0·∞.

|x|² and |x|³ are twice differentiable, though |x| is not. A root that is used only in such powers
is taken of a number so slightly larger that no value changes, and the derivatives are their limits.
"""

import jax
import jax.numpy as jnp
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal, Var

_TINY = 1e-200


def smooth_norm_powers(closed: ClosedJaxpr) -> ClosedJaxpr:
    """Return the jaxpr with each root shifted that is only raised to powers of 2 or more."""
    powers, others = set[Var](), {x for x in closed.jaxpr.outvars if isinstance(x, Var)}
    for equation in closed.eqns:
        operands = (x for x in equation.invars if isinstance(x, Var))
        (powers if _is_high_power(equation) else others).update(operands)
    return _shift_roots(closed, powers - others)


def _is_high_power(equation: JaxprEqn) -> bool:
    match equation.primitive.name, equation.invars:
        case "integer_pow", _:
            return equation.params["y"] >= 2
        case "pow", [_, Literal() as exponent]:
            return bool(exponent.val >= 2)
        case "mul", [a, b]:
            return a is b
    return equation.primitive.name == "square"


def _shift_roots(closed: ClosedJaxpr, wanted: set[Var]) -> ClosedJaxpr:
    """Shift those of these variables that are square roots, also as the result of a `jax.jit`."""

    def shifted(equation: JaxprEqn) -> JaxprEqn:
        if len(equation.outvars) != 1 or equation.outvars[0] not in wanted:
            return equation
        if equation.primitive.name == "jit":
            inner = equation.params["jaxpr"]
            new = _shift_roots(inner, {x for x in inner.jaxpr.outvars if isinstance(x, Var)})
            return (
                equation
                if new is inner
                else equation.replace(params=equation.params | {"jaxpr": new})
            )
        if equation.primitive.name != "sqrt":
            return equation
        (call,) = jax.make_jaxpr(_shifted_root)(equation.invars[0].aval).eqns
        return call.replace(
            invars=equation.invars, outvars=equation.outvars, source_info=equation.source_info
        )

    equations = list(map(shifted, closed.eqns))
    if all(new is old for new, old in zip(equations, closed.eqns, strict=True)):
        return closed
    return ClosedJaxpr(closed.jaxpr.replace(eqns=equations), closed.consts)


@jax.jit
def _shifted_root(x: jax.Array) -> jax.Array:
    return jnp.sqrt(x + _TINY)
