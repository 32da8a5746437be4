"""Has JAX evaluate, at compile time, an unsupported equation whose operands are constants."""

from collections.abc import Sequence

import jax
import numpy as np
from jax.extend.core import JaxprEqn, jaxpr_as_fun

from . import legality
from .primitives.elementwise import operand_type
from .subjaxprs import CALLS, contains_while, inner_jaxpr


def can_fold(eqn: JaxprEqn) -> bool:
    """Return whether the equation is safe to evaluate now. An unreachable loop might never end."""
    if eqn.effects or "callback" in eqn.primitive.name or contains_while(eqn):
        return False
    return all(legality.is_supported_type(getattr(v.aval, "dtype", None)) for v in eqn.outvars)  # type: ignore[arg-type]


def fold(eqn: JaxprEqn, *operands: np.ndarray | jax.Array) -> Sequence[jax.Array]:
    primitive = eqn.primitive
    with jax.core.eval_context():
        if primitive.name in CALLS and hasattr(inner := inner_jaxpr(eqn), "consts"):
            return jaxpr_as_fun(inner)(*operands)
        result = primitive.bind(*operands, **eqn.params)
    return result if primitive.multiple_results else [result]


def to_operand(eqn: JaxprEqn, i: int, values: np.ndarray) -> np.ndarray | jax.Array:
    """Convert doubles or words to the type of the equation's operand i."""
    dtype = operand_type(eqn, i)
    if str(dtype) != legality.KEY:
        return values.astype(dtype)
    with jax.core.eval_context():
        halves = np.stack([values >> 32, values], -1).astype(np.uint32)
        return jax.random.wrap_key_data(jax.numpy.asarray(halves), impl="threefry2x32")
