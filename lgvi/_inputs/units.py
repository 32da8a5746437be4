"""Reads the quantities of astropy, pint and unyt, and spans of time, without importing a package.

A unit that is wanted comes as text, such as "kg m^2", and the quantity's own package reads it.
"""

import datetime
import math
import re
import sys
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from .._errors import InputError
from ..typing import Given

PACKAGES = {"astropy", "pint", "unyt"}
_BASES = {  # as astropy, pint and unyt name them
    "m": ("m", "meter", "(length)"),
    "kg": ("kg", "gram", "(mass)"),
    "s": ("s", "second", "(time)"),
    "A": ("A", "ampere", "(current_mks)"),
    "K": ("K", "kelvin", "(temperature)"),
    "mol": ("mol", "mole"),
    "cd": ("cd", "candela", "(luminous_intensity)"),
    "rad": ("rad", "radian", "(angle)"),
}
_SYMBOLS = {name: symbol for symbol, names in _BASES.items() for name in names}
_COHERENT = {*_SYMBOLS, "N", "J", "W", "Pa", "C", "V", "T", "Nm", "metre"} - {"gram"}
_RATE = {"s": -1.0}


class Unit(NamedTuple):
    """A number x of it is scale·x + offset in SI."""

    scale: float
    powers: dict[str, float]  # of the base units, the radian among them
    offset: float = 0.0

    @property
    def dimension(self) -> dict[str, float]:
        return {base: power for base, power in self.powers.items() if base != "rad"}

    @property
    def is_si(self) -> bool:
        return math.isclose(self.scale, 1, rel_tol=1e-14) and not self.offset


class Quantity(NamedTuple):
    magnitude: Any
    label: str  # its unit, as the user wrote it
    unit: Unit | None  # None if it has no plain value in SI
    read: Callable[[str], Unit | None]  # another unit


def packages_of(value: object) -> set[str]:
    return {str(cls.__module__).partition(".")[0] for cls in type(value).__mro__}


def as_quantity(value: Given) -> Quantity | None:
    """None for whatever carries no unit."""
    packages = packages_of(value)
    if "pint" in packages and hasattr(value, "magnitude"):
        read = partial(_pint_unit, type(value))
        return Quantity(value.magnitude, str(value.units), read(value.units), read)
    if "unyt" in packages and hasattr(value, "value"):
        return Quantity(value.value, str(value.units), _unyt_unit(value.units), _unyt_unit)
    if "astropy" in packages and hasattr(value, "sec"):  # a TimeDelta
        return _seconds(value.sec)
    if "astropy" in packages and isinstance(value, np.ndarray):
        if (unit := getattr(value, "unit", None)) is None:
            return None
        return Quantity(np.asarray(value), str(unit), _astropy_unit(unit), _astropy_unit)
    if isinstance(value, datetime.timedelta):
        return _seconds(value / datetime.timedelta(seconds=1))
    dtype = getattr(value, "dtype", None)
    if getattr(dtype, "kind", "") == "m":
        spans = np.asarray(value)
        if (tick := np.datetime_data(spans.dtype)[0]) in ("Y", "M", "generic"):
            return Quantity(spans, f"timedelta64[{tick}]", None, _second)
        return _seconds(spans / np.timedelta64(1, "s"))
    return _labelled(value, dtype) if hasattr(value, "__array__") else None


def _labelled(value: Given, dtype: Any) -> Quantity | None:
    """An array of some other package, such as xarray. It passes only if its label is plainly SI."""
    labels = [getattr(x, key, None) for x in (value, dtype) for key in ("units", "unit")]
    label = next((label for label in labels if label is not None), None)
    is_column, is_date = hasattr(label, "iloc"), getattr(dtype, "kind", "") == "M"
    if label is None or is_column or is_date:
        return None
    words = set(re.findall(r"[^\W\d_]+|[%°]", str(label)))
    is_si = isinstance(label, str) and words <= _COHERENT
    return None if is_si else Quantity(value, str(label), None, _second)


def _seconds(magnitude: Any) -> Quantity:
    return Quantity(magnitude, "s", _second("s"), _second)


def _second(text: str) -> Unit | None:
    return Unit(1.0, {"s": 1.0}) if text == "s" else None


def _unit(scale: float, powers: Any, offset: float = 0.0) -> Unit | None:
    """A Gaussian unit has a root of a mass, and a logarithmic one an offset or its own base."""
    named = {_SYMBOLS.get(str(base), "?"): float(power) for base, power in powers if base != 1}
    if "?" in named or named.get("kg", 0) % 1 or (offset and named != {"K": 1}):
        return None
    return Unit(float(scale), named, float(offset))


def _astropy_unit(unit: Any) -> Unit | None:
    parts = sys.modules["astropy.units"].Unit(unit).decompose()
    if not hasattr(parts, "bases"):
        return None
    return _unit(parts.scale, zip(map(str, parts.bases), parts.powers, strict=True))


def _pint_unit(quantity: Any, unit: Any) -> Unit | None:
    """Root units are the same in every system of units, and have the gram for the kilogram."""
    (zero, _), (one, powers) = (quantity(x, unit).to_root_units().to_tuple() for x in (0, 1))
    return _unit(float(one - zero) / 1000.0 ** float(dict(powers).get("gram", 0)), powers, zero)


def _unyt_unit(unit: Any) -> Unit | None:
    if isinstance(unit, str):
        unit = sys.modules["unyt"].Unit(re.sub(r"(?<=\w) +(?=\w)", "*", unit).replace("^", "**"))
    zero = (0.0 * unit).in_mks().value if unit.base_offset else 0.0
    return _unit(unit.base_value, unit.dimensions.as_powers_dict().items(), zero)


def conversion(name: str, quantity: Quantity, wanted: list[str]) -> tuple[float, float]:
    """The factor and the offset that lead to the first wanted unit that fits, or else to SI."""
    given, label = quantity.unit, quantity.label
    if given is None:
        cure = "Give a plain number in SI units."
        if re.search("deg_[CFR]", label):
            cure = "It may be a temperature or a difference of two, so give it in kelvin."
        raise InputError(f"{name} is in {label}, which lgvi cannot convert to SI. {cure}")
    if not wanted:
        if given.powers == _RATE and re.search("Hz|hertz", label):
            raise InputError(
                f"{name} is in {label}, and nothing says whether it should count turns or radians, "
                "which differ by 2π. Give it in rad/s or as a plain number, or give its unit in "
                "the glossary."
            )
        return given.scale, given.offset
    for text in wanted:
        target = _read(quantity, text)
        if target is None or target.dimension != given.dimension:
            continue
        if given.dimension == _RATE and given.powers != target.powers:
            raise InputError(
                f"{name} is in {label}, but is needed in {text}. One counts radians and the other "
                f"may count turns, which differ by 2π. Give it in {text}."
            )
        return given.scale / target.scale, (given.offset - target.offset) / target.scale
    if wanted == ["1"]:
        raise InputError(f"{name} must be a plain number, with no unit. Got one in {label}.")
    units = " or ".join(dict.fromkeys(wanted))
    raise InputError(
        f"{name} must be in {units}, and {label or 'a pure number'} cannot be converted to that. "
        f"Give a quantity of that kind, or a plain number in {units}."
    )


def _read(quantity: Quantity, text: str) -> Unit | None:
    try:
        with warnings.catch_warnings(action="ignore"):  # of spellings that a package frowns on
            return quantity.read(text)
    except Exception:  # a glossary may say anything, and each parser fails in its own ways
        return None
