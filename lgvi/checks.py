"""Checks for a model's fields and for the arguments of its `initial_state`.

Each takes a name and a value, and gives the value back in double precision, or raises an
`InputError` that names it. Under `jit`, `grad` or `vmap` only the shape is checked.

A quantity becomes plain numbers, in SI or in the `unit` that is asked for, and an attitude in any
form becomes a matrix.
"""

import sys
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ._errors import InputError
from ._inputs.attitudes import COMPUTED, TYPED, matrices, rotations
from ._inputs.numbers import real, shown
from ._trees import Tree, is_concrete
from .typing import Array, Given

__all__ = [
    "array",
    "choice",
    "count",
    "function",
    "inertia",
    "non_negative",
    "number",
    "positive",
    "require",
    "rotation",
    "vector",
]

_IDENTITY = np.eye(3)


def require(name: str, holds: Callable[..., object], need: str, *values: Tree) -> None:
    """Raise "<name> must <need>" unless `holds(*values)`, where the values are known."""
    if is_concrete(values) and not np.asarray(holds(*map(np.asarray, values))).all():
        raise InputError(f"{name} must {need}. Got {shown(values[0])}.")


def array(
    name: str, value: Given, shape: tuple[int, ...] | None = None, *, unit: str = ""
) -> Array:
    """Finite real numbers, of the given shape if there is one."""
    result = real(name, matrices(name, value), unit)
    if shape is not None and result.shape != shape:
        wanted = f"have shape {shape}" if shape else "be a single number"
        raise InputError(f"{name} must {wanted}. Got shape {result.shape}.")
    if isinstance(result, np.ndarray) and not np.isfinite(result).all():
        raise InputError(f"{name} must be finite. Got {shown(result)}.")
    return result


def number(name: str, value: Given, *, unit: str = "") -> Any:
    """One finite number."""
    if type(value) in (float, np.float64, int) and abs(value) <= sys.float_info.max:
        return float(value)
    result = array(name, value, (), unit=unit)
    return float(result) if is_concrete(result) else result


def positive(name: str, value: Given) -> Any:
    """One number above zero."""
    result = number(name, value)
    require(name, lambda x: x > 0, "be positive", result)
    return result


def non_negative(name: str, value: Given) -> Any:
    """One number that is zero or more."""
    result = number(name, value)
    require(name, lambda x: x >= 0, "be zero or positive", result)
    return result


def count(name: str, value: Given, least: int = 1) -> int:
    """A whole number. It shapes the computation, so it cannot be traced."""
    if type(value) is int and value >= least:
        return value
    if not is_concrete(value):
        raise InputError(f"{name} must be a Python int, not a traced value: mark it static in jit.")
    whole = number(name, value, unit="1")
    if isinstance(value, bool) or whole != int(whole) or whole < least:
        bound = f", at least {least}" if least > -np.inf else ""
        raise InputError(f"{name} must be a whole number{bound}. Got {value!r}.")
    return int(value)


def choice(name: str, value: Given, options: Sequence[str | int]) -> Any:
    """One of the options."""
    if not isinstance(value, str | int) or value not in options:
        raise InputError(f"{name} must be {' or '.join(map(repr, options))}. Got {value!r}.")
    return value


def function(name: str, value: Given) -> Any:
    """Something to call. A scenario holds no code, so it can come only from Python."""
    if not callable(value):
        raise InputError(f"{name} must be a function, given from Python. Got {shown(value)}.")
    return value


def vector(name: str, value: Given) -> Array:
    """Three numbers. A single 0 stands for the zero vector."""
    result = real(name, value)
    if result.shape == () and is_concrete(result) and result == 0:
        return np.zeros(3)
    return array(name, result, (3,))


def inertia(name: str, value: Given) -> Array:
    """Three principal values or a symmetric positive definite matrix. Gives the matrix."""
    J = array(name, real(name, value))
    if J.shape not in ((3,), (3, 3)):
        raise InputError(f"{name} must be 3 principal values or a 3×3 matrix. Got shape {J.shape}.")
    if J.ndim == 1:
        J = J[None] * np.eye(3)
    # The tolerance passes a matrix that was computed in single precision.
    require(name, lambda J: abs(J - J.T) <= 1e-6 * abs(J).max(), "be symmetric", J)
    J = (J + J.T) / 2
    require(name, lambda J: np.linalg.eigvalsh(J) > 0, "be positive definite", J)
    return J


def rotation(name: str, value: Given) -> Array:
    """An attitude in any form. Gives the matrix, or the nearest to one typed to a few decimals.

    The forms are a 3×3 matrix, a SciPy `Rotation`, and the dicts
    `{"quaternion": ..., "order": "wxyz"}`, `{"rotation_vector": ...}` and
    `{"euler": ..., "sequence": "ZYX", "degrees": True}`.
    """
    R = array(name, rotations(name, value))
    if not is_concrete(R):
        return R
    error = abs(R.T @ R - _IDENTITY).max()
    if not (error <= TYPED and np.linalg.det(R) > 0):
        raise InputError(
            f"{name} must be a rotation matrix: orthonormal columns, to three decimals, and "
            f"determinant +1. Got {shown(R)}."
        )
    if error <= COMPUTED:
        return R
    left, _, right = np.linalg.svd(R)
    return left @ right
