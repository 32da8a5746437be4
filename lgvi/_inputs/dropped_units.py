"""Detects a quantity that a traced method uses or returns, whose unit JAX would silently drop."""

import sys
import traceback
from collections.abc import Callable, Iterator
from types import FrameType
from typing import Any

import numpy as np

from .._errors import InputError
from ..typing import Given
from .units import UNIT_PACKAGES, as_quantity, packages_of

_ADVICE = (
    "Keep the quantity in a field, which converts it to SI, or use a plain number in SI units."
)
_MAX_DEPTH = 3  # of lists within a call's arguments


def call_checking_units(name: str, function: Callable[..., Any], *args: Any) -> Any:
    """Return `function(*args)`, unless it passes to JAX, or returns, a quantity that is not in SI.

    An array with a unit is just an array to JAX, and leaves no mark on the trace. So a profiling
    hook inspects the calls into JAX, but only if a package of units is loaded and no other profiler
    is active.

    Raises:
        InputError: If a unit would be dropped.
    """
    if UNIT_PACKAGES.isdisjoint(sys.modules) or sys.getprofile() is not None:
        return _checked_result(name, function(*args))
    found: list[str] = []  # for each dropped unit, the words that say which and where

    def profiler(frame: FrameType, event: str, _: object) -> None:
        if event == "call" and (caller := frame.f_back) and _enters_jax(caller, frame):
            # An operator gives way to pint, which then keeps the unit.
            makes_array = frame.f_code.co_name in ("array", "asarray")
            for value in _leaves(list(frame.f_locals.values()), _MAX_DEPTH):
                is_array = makes_array or isinstance(value, np.ndarray)
                if is_array and (label := _non_si_unit(value)):
                    line = traceback.extract_stack(caller, 1)[0].line
                    found.append(f"in {label}" + (f", in `{line}`" if line else ""))

    sys.setprofile(profiler)
    try:
        result = function(*args)
    except (TypeError, ValueError) as error:
        if not found and not _involves_quantity(error):
            raise
        found.append("in an operation on a traced value")
    finally:
        sys.setprofile(None)
    if found:
        raise InputError(f"{name} uses a quantity {found[0]}, and JAX knows no units. {_ADVICE}")
    return _checked_result(name, result)


def _package(frame: FrameType) -> str:
    """Return the top-level package whose code the frame runs."""
    return (frame.f_globals.get("__package__") or "").partition(".")[0]


def _enters_jax(caller: FrameType, frame: FrameType) -> bool:
    """Return whether a call goes into JAX, other than its pytrees, from outside it.

    A call from a package of units does not count.
    """
    if _package(caller) == "jax" or _package(frame) != "jax":
        return False
    return _package(caller) not in UNIT_PACKAGES and "tree" not in frame.f_globals["__name__"]


def _leaves(value: Given, depth: int) -> Iterator[Any]:
    """Yield the items of nested lists, tuples and dicts, down to this depth."""
    if not isinstance(value, list | tuple | dict):
        yield value
    elif depth >= 0:
        for item in value.values() if isinstance(value, dict) else value:
            yield from _leaves(item, depth - 1)


def _non_si_unit(value: Given) -> str:
    """Return the unit of a quantity whose bare numbers are not in SI, or else ""."""
    quantity = as_quantity(value) if packages_of(value) & UNIT_PACKAGES else None
    return "" if quantity is None or (quantity.unit and quantity.unit.is_si) else quantity.label


def _involves_quantity(error: Exception) -> bool:
    """Return whether JAX refused a quantity, or a package of units refused a traced value."""
    packages = [_package(frame) for frame, _ in traceback.walk_tb(error.__traceback__)]
    from_jax = "jax" in packages or "jax" in packages_of(error)
    names_one = "pint." in str(error) or not UNIT_PACKAGES.isdisjoint(packages)
    return from_jax and names_one and not isinstance(error, InputError)


def _checked_result(name: str, result: Any) -> Any:
    """Return the result, unless it holds a quantity that is not an array in SI units."""
    for value in _leaves(result, _MAX_DEPTH):
        quantity = as_quantity(value) if packages_of(value) & UNIT_PACKAGES else None
        if quantity and (_non_si_unit(value) or not isinstance(value, np.ndarray)):
            raise InputError(
                f"{name} returns a quantity in {quantity.label}, and JAX knows no units. {_ADVICE}"
            )
    return result
