"""Checks that an equation uses only the types and parameters that the lowering rules support.

One that does not is still legal if its operands are constants: JAX evaluates it at compile time.
"""

from collections.abc import Sequence

import jax
import numpy as np
from jax.extend.core import JaxprEqn, jaxpr_as_fun

from ..eigen import MAX_ORDER
from .primitives.elementwise import operand_type, unsupported
from .subjaxprs import CALLS, contains_while, inner_jaxpr

_KEY = "key<fry>"
_TYPE_CODES = ("?", "f4", "f8", "i1", "i2", "i4", "i8", "u1", "u2", "u4", "u8")
_TYPES = {jax.dtypes.float0, *map(np.dtype, _TYPE_CODES)}
# These change no value, or only by what the types and shapes of the results already say.
_IGNORED = {
    *("sharding", "out_sharding", "weak_type", "dtype", "new_dtype", "out_dtype", "index_dtype"),
    *("shape", "new_sizes", "preferred_element_type", "accuracy", "is_stable", "conjugate_a"),
    *("indices_are_sorted", "unique_indices"),
}
_SCATTER = ("dimension_numbers", "mode", "update_jaxpr", "update_consts")
_SUPPORTED = {
    **{f"reduce_{name}": ("axes",) for name in ("sum", "prod", "max", "min", "and", "or", "xor")},
    **dict.fromkeys(("argmax", "argmin"), ("axes",)),
    **dict.fromkeys(("cumsum", "cumprod", "cummax", "cummin"), ("axis", "reverse")),
    **{f"scatter{kind}": _SCATTER for kind in ("", "-add", "-sub", "-mul", "-max", "-min")},
    **dict.fromkeys(("concatenate", "iota"), ("dimension",)),
    **dict.fromkeys(("reshape", "rev", "squeeze"), ("dimensions",)),
    **dict.fromkeys(("stack", "unstack"), ("axis",)),
    **dict.fromkeys(("random_seed", "random_wrap"), ("impl",)),
    "broadcast_in_dim": ("broadcast_dimensions",),
    "dot_general": ("dimension_numbers", "precision"),
    "dynamic_slice": ("slice_sizes",),
    "eigh": ("lower", "sort_eigenvalues"),
    "gather": ("dimension_numbers", "slice_sizes", "mode", "fill_value"),
    "integer_pow": ("y",),
    "pad": ("padding_config",),
    "random_bits": ("bit_width", "num_streams"),
    "round": ("rounding_method",),
    "slice": ("start_indices", "limit_indices", "strides"),
    "sort": ("dimension", "num_keys"),
    "sparse_analyse": ("tolerance", "multipliers"),
    "sparse_use": ("method",),
    "split": ("sizes", "axis"),
    "tile": ("reps",),
    "transpose": ("permutation",),
    "triangular_solve": ("left_side", "lower", "transpose_a", "unit_diagonal"),
}
# Their parameters are about where things run, or are passed on to JAX whole.
_UNCHECKED = ("device_put", "name", "empty", "empty2", "debug_print", "debug_callback")
_MODES = ("CLIP", "FILL_OR_DROP", "PROMISE_IN_BOUNDS")


def _is_supported_type(dtype: np.dtype) -> bool:
    return dtype in _TYPES or str(dtype) == _KEY


def check(eqn: JaxprEqn) -> None:
    """Raise `UnsupportedError` if the equation has an unsupported type or parameter."""
    for variable in (*eqn.invars, *eqn.outvars):
        dtype = getattr(variable.aval, "dtype", variable.aval)
        # Only a constant can be a float16, and a double holds it exactly.
        if not _is_supported_type(dtype) and (dtype != np.float16 or variable in eqn.outvars):  # type: ignore[arg-type]
            raise unsupported(eqn, f"on values of type {dtype}")
    name, params = eqn.primitive.name, eqn.params
    if name in _UNCHECKED:
        return
    for key, value in params.items():
        is_known = key in _IGNORED or key in _SUPPORTED.get(name, ())
        if not (_is_allowed(key, value) if is_known else _is_unset(value)):
            raise unsupported(eqn, f"with {key}={value}")
    if name == "eigh":
        order, dtype = eqn.invars[0].aval.shape[-1], operand_type(eqn)  # type: ignore[attr-defined]
        if dtype != np.float64 or not 0 < order <= MAX_ORDER:
            raise unsupported(eqn, f"on a {order}×{order} matrix of {dtype}")


def _is_unset(value: object) -> bool:
    return value is None or value is False or (isinstance(value, tuple | frozenset) and not value)


def _is_allowed(key: str, value: object) -> bool:
    match key:
        case "mode":
            return getattr(value, "name", None) in _MODES
        case "precision":
            # A CPU ignores a Precision, but not an algorithm that rounds the operands.
            parts = value if isinstance(value, tuple) else (value,)
            return all(part is None or isinstance(part, jax.lax.Precision) for part in parts)
        case "num_streams":
            return value == 1
        case "update_consts":
            return _is_unset(value)
    return True


def can_fold(eqn: JaxprEqn) -> bool:
    """Return whether the equation is safe to evaluate now. An unreachable loop might never end."""
    if eqn.effects or "callback" in eqn.primitive.name or contains_while(eqn):
        return False
    return all(_is_supported_type(getattr(v.aval, "dtype", None)) for v in eqn.outvars)  # type: ignore[arg-type]


def fold(eqn: JaxprEqn, values: Sequence[np.ndarray]) -> Sequence[jax.Array]:
    """Have JAX evaluate the equation on these arrays of doubles or words."""
    primitive = eqn.primitive
    with jax.core.eval_context():
        operands = [_to_operand(x, operand_type(eqn, i)) for i, x in enumerate(values)]
        if primitive.name in CALLS and hasattr(inner := inner_jaxpr(eqn), "consts"):
            return jaxpr_as_fun(inner)(*operands)
        result = primitive.bind(*operands, **eqn.params)
    return result if primitive.multiple_results else [result]


def _to_operand(values: np.ndarray, dtype: np.dtype) -> np.ndarray | jax.Array:
    if str(dtype) != _KEY:
        return values.astype(dtype)
    halves = np.stack([values >> 32, values], -1).astype(np.uint32)
    return jax.random.wrap_key_data(jax.numpy.asarray(halves), impl="threefry2x32")
