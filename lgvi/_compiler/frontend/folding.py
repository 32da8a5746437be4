"""JAX can do now whatever does not depend on the input."""

from collections.abc import Sequence

import jax
import numpy as np
from jax.extend.core import JaxprEqn, jaxpr_as_fun

from . import parameters
from .calls import CALLS, holds_while, inner_jaxpr
from .primitives.elementwise import operand_type


def can_fold(equation: JaxprEqn) -> bool:
    """Whether JAX may do it now, on constants. A loop may be one that is never reached."""
    if equation.effects or "callback" in equation.primitive.name or holds_while(equation):
        return False
    return all(parameters.is_held(getattr(v.aval, "dtype", None)) for v in equation.outvars)  # type: ignore[arg-type]


def fold(equation: JaxprEqn, *operands: np.ndarray | jax.Array) -> Sequence[jax.Array]:
    primitive = equation.primitive
    with jax.core.eval_context():
        if primitive.name in CALLS and hasattr(inner := inner_jaxpr(equation), "consts"):
            return jaxpr_as_fun(inner)(*operands)
        result = primitive.bind(*operands, **equation.params)
    return result if primitive.multiple_results else [result]


def operand(equation: JaxprEqn, i: int, values: np.ndarray) -> np.ndarray | jax.Array:
    """Doubles or words, in the operand's type."""
    dtype = operand_type(equation, i)
    if str(dtype) != parameters.KEY:
        return values.astype(dtype)
    with jax.core.eval_context():
        halves = np.stack([values >> 32, values], -1).astype(np.uint32)
        return jax.random.wrap_key_data(jax.numpy.asarray(halves), impl="threefry2x32")
