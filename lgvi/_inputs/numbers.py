"""Numbers as users hold them: with units, under masks, or in single precision."""

import copy
import reprlib
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer

from .._errors import InputError, warn_of_accuracy
from .._trees import Tree, is_concrete
from ..typing import Array, Given
from .units import Quantity, as_quantity, conversion, packages_of

SIMPLE = {float, int, bool, str, type(None), np.float64}
_DOUBLE = np.dtype(float)


def real(name: str, value: Given, unit: str = "") -> Array:
    """An array of doubles."""
    if type(value) is np.ndarray and value.dtype == _DOUBLE:
        return value.copy()
    value = plain(name, value, unit)
    try:
        result = np.asarray(value) if is_concrete(value) else jnp.asarray(value)
    except (TypeError, ValueError):
        result = None
    if result is None or result.dtype.kind not in "biuf":
        raise InputError(f"{name} must be a real number or an array of them. Got {shown(value)}.")
    return result.astype(float)


def plain(name: str, value: Given, unit: str = "") -> Tree:
    """With each quantity in it as bare numbers, and all that needs no change left as it is.

    The numbers are in SI, or in `unit` if there is one. "s, m" gives the units along a row.
    """
    kind = type(value)
    if kind in SIMPLE or (kind is np.ndarray and value.dtype == _DOUBLE):
        return value
    if isinstance(value, jax.Array):
        return value if value.dtype == _DOUBLE else _widened(name, value)
    units = unit.split(", ") if unit else []
    if is_container(value):
        if is_simple(value):
            return value
        if len(value) == len(units) and not isinstance(value, dict) and all(map(_is_one, value)):
            columns = iter(units)
            return mapped(lambda name, item: plain(name, item, next(columns)), name, value)
        return mapped(lambda name, item: plain(name, item, unit), name, value)
    if kind is np.ndarray and value.dtype == object:
        items = value.tolist()
        return value if (result := plain(name, items, unit)) is items else result
    if isinstance(value, type):
        return value
    if (inner := _unwrapped(name, value)) is not value:
        return plain(name, inner, unit)
    quantity = as_quantity(value)
    return _widened(name, value) if quantity is None else _converted(name, quantity, units)


def is_container(value: object) -> bool:
    return isinstance(value, dict | Sequence) and not isinstance(value, str | bytes | range)


def is_simple(container: Given) -> bool:
    """Whether it is a row of Python's own numbers, which spares it a look at each."""
    return not isinstance(container, dict) and SIMPLE.issuperset(map(type, container))


def mapped(function: Callable[[str, Given], Tree], name: str, container: Given) -> Tree:
    """The container itself, unless `function(name, item)` changes an item."""
    items = list(container.items() if isinstance(container, dict) else enumerate(container))
    results = {key: function(f"{name}[{key!r}]", item) for key, item in items}
    if all(results[key] is item for key, item in items):
        return container
    if isinstance(container, dict):
        changed = copy.copy(container)
        changed.update(results)
        return changed
    rebuild = getattr(container, "_make", tuple if isinstance(container, tuple) else list)
    return rebuild(results.values())


def _is_one(item: object) -> bool:
    return not is_container(item) and not getattr(item, "shape", ())


def _unwrapped(name: str, value: Given) -> Tree:
    """What a masked array holds, or an array of xarray's that holds a quantity."""
    packages = packages_of(value)
    if "xarray" in packages and as_quantity(getattr(value, "data", None)):
        return value.data
    if "numpy" not in packages or not hasattr(value, "mask"):
        return value
    if np.any(value.mask):
        raise InputError(f"{name} has masked entries, which have no value. Fill them in first.")
    return value.filled(0) if "astropy" in packages else np.ma.getdata(value)


def _converted(name: str, quantity: Quantity, units: list[str]) -> Array:
    if len(set(units)) > 1 and getattr(quantity.magnitude, "shape", ())[-1:] == (len(units),):
        raise InputError(
            f"{name} has entries in {', '.join(units)}, so they cannot all be in {quantity.label}. "
            "Give a list in which each has its own unit."
        )
    factor, offset = conversion(name, quantity, units)
    result = real(name, quantity.magnitude) * factor + offset
    return float(result) if isinstance(result, np.floating) else result


def _widened(name: str, value: Given) -> Tree:
    dtype = getattr(value, "dtype", None) if hasattr(value, "__array__") else None
    if not isinstance(dtype, np.dtype) or dtype.kind != "f" or dtype.itemsize >= 8:
        return value
    if isinstance(value, Tracer):
        return value.astype(float)
    narrow = np.asarray(value)
    wide = narrow.astype(float)
    rounded = looks_rounded(narrow)
    if rounded.any() and not are_rotations(wide):  # which may be typed to far fewer digits
        largest = abs(narrow[rounded]).max()
        warn_of_accuracy(
            f"{name} is {dtype}, so its {largest!s} may be off by {np.spacing(largest) / 2:.1g}. "
            "Make it in double precision: with a Python float or a float64 array, and import lgvi "
            "before making any JAX array. If it is exact as it is, pass np.asarray(value, float)."
        )
    return jnp.asarray(wide) if isinstance(value, jax.Array) else wide[()]


def looks_rounded(values: np.ndarray) -> np.ndarray:
    """An exact number such as 0.5 or 300 ends in zero bits, and a rounded one seldom does."""
    fractions, _ = np.frexp(np.where(np.isfinite(values), values, 0.0).astype(float))
    return np.ldexp(fractions, 2 * (np.finfo(values.dtype).nmant + 1) // 3) % 1 != 0


def are_rotations(R: Array, tolerance: float = 1e-5) -> bool:
    """Along the last two axes."""
    if R.shape[-2:] != (3, 3) or not R.size or not np.abs(R).max() < 2:
        return False
    return bool(np.abs(R.mT @ R - np.eye(3)).max() <= tolerance and (np.linalg.det(R) > 0).all())


def shown(value: Given) -> str:
    return reprlib.repr(value.tolist() if isinstance(value, np.ndarray | jax.Array) else value)


def require_doubles() -> None:
    if not jax.enable_x64.value:
        raise InputError(
            "JAX's 64-bit mode has been turned off since lgvi turned it on, and single precision "
            'is too coarse for its solver. Call jax.config.update("jax_enable_x64", True) again, '
            "or build the model and run it within `with jax.enable_x64(True):`."
        )
