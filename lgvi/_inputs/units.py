"""Reads the quantities of astropy, pint and unyt, and time spans, without importing a package.

A wanted unit is given as text, such as "kg m^2", and is parsed by the quantity's own package.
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

UNIT_PACKAGES = {"astropy", "pint", "unyt"}
_BASE_UNITS = {  # as astropy, pint and unyt name them
    "m": ("m", "meter", "(length)"),
    "kg": ("kg", "gram", "(mass)"),
    "s": ("s", "second", "(time)"),
    "A": ("A", "ampere", "(current_mks)"),
    "K": ("K", "kelvin", "(temperature)"),
    "mol": ("mol", "mole"),
    "cd": ("cd", "candela", "(luminous_intensity)"),
    "rad": ("rad", "radian", "(angle)"),
}
_SYMBOLS = {name: symbol for symbol, names in _BASE_UNITS.items() for name in names}
_COHERENT_SI_UNITS = {*_SYMBOLS, "N", "J", "W", "Pa", "C", "V", "T", "Nm", "metre"} - {"gram"}
_PER_SECOND = {"s": -1.0}


class Unit(NamedTuple):
    """A unit, as the map x ↦ scale·x + offset to SI and the powers of the base units."""

    scale: float
    powers: dict[str, float]  # of the base units, the radian among them
    offset: float = 0.0

    @property
    def dimension(self) -> dict[str, float]:
        """The powers of the base units, without the radian."""
        return {base: power for base, power in self.powers.items() if base != "rad"}

    @property
    def is_si(self) -> bool:
        return math.isclose(self.scale, 1, rel_tol=1e-14) and not self.offset


class Quantity(NamedTuple):
    """A magnitude with a unit, in a form that is the same for every package of units."""

    magnitude: Any
    label: str  # its unit, as the user wrote it
    unit: Unit | None  # None if it has no plain value in SI
    parse_unit: Callable[[str], Unit | None]  # parses text, with the same package


def packages_of(value: object) -> set[str]:
    """Return the top-level packages that define the value's class and its bases."""
    return {str(cls.__module__).partition(".")[0] for cls in type(value).__mro__}


def as_quantity(value: Given) -> Quantity | None:
    """Return the value as a `Quantity`, or None if it carries no unit."""
    packages = packages_of(value)
    if "pint" in packages and hasattr(value, "magnitude"):
        parse_unit = partial(_pint_unit, type(value))
        return Quantity(value.magnitude, str(value.units), parse_unit(value.units), parse_unit)
    if "unyt" in packages and hasattr(value, "value"):
        return Quantity(value.value, str(value.units), _unyt_unit(value.units), _unyt_unit)
    if "astropy" in packages and hasattr(value, "sec"):  # a TimeDelta
        return _in_seconds(value.sec)
    if "astropy" in packages and isinstance(value, np.ndarray):
        if (unit := getattr(value, "unit", None)) is None:
            return None
        return Quantity(np.asarray(value), str(unit), _astropy_unit(unit), _astropy_unit)
    if isinstance(value, datetime.timedelta):
        return _in_seconds(value / datetime.timedelta(seconds=1))
    dtype = getattr(value, "dtype", None)
    if getattr(dtype, "kind", "") == "m":
        spans = np.asarray(value)
        if (tick := np.datetime_data(spans.dtype)[0]) in ("Y", "M", "generic"):
            return Quantity(spans, f"timedelta64[{tick}]", None, _parse_second)
        return _in_seconds(spans / np.timedelta64(1, "s"))
    return _labelled_array_as_quantity(value, dtype) if hasattr(value, "__array__") else None


def _labelled_array_as_quantity(value: Given, dtype: Any) -> Quantity | None:
    """Read the `units` or `unit` label of another package's array, such as xarray's.

    Return None if it has no label, or one that is plainly SI. Any other label gives a quantity that
    cannot be converted.
    """
    labels = [getattr(x, key, None) for x in (value, dtype) for key in ("units", "unit")]
    label = next((label for label in labels if label is not None), None)
    is_column, is_date = hasattr(label, "iloc"), getattr(dtype, "kind", "") == "M"
    if label is None or is_column or is_date:
        return None
    words = set(re.findall(r"[^\W\d_]+|[%°]", str(label)))
    is_si = isinstance(label, str) and words <= _COHERENT_SI_UNITS
    return None if is_si else Quantity(value, str(label), None, _parse_second)


def _in_seconds(magnitude: Any) -> Quantity:
    return Quantity(magnitude, "s", _parse_second("s"), _parse_second)


def _parse_second(text: str) -> Unit | None:
    return Unit(1.0, {"s": 1.0}) if text == "s" else None


def _build_unit(scale: float, powers: Any, offset: float = 0.0) -> Unit | None:
    """Return the unit with this scale and these (base, power) pairs, or None if SI has no match.

    That is so of a Gaussian unit, which has a root of a mass, and of a logarithmic one, which has
    an offset or a base of its own.
    """
    named = {_SYMBOLS.get(str(base), "?"): float(power) for base, power in powers if base != 1}
    if "?" in named or named.get("kg", 0) % 1 or (offset and named != {"K": 1}):
        return None
    return Unit(float(scale), named, float(offset))


def _astropy_unit(unit: Any) -> Unit | None:
    parts = sys.modules["astropy.units"].Unit(unit).decompose()
    if not hasattr(parts, "bases"):
        return None
    return _build_unit(parts.scale, zip(map(str, parts.bases), parts.powers, strict=True))


def _pint_unit(quantity: Any, unit: Any) -> Unit | None:
    """Read a pint unit through its root units, which are the same in every system of units.

    They have the gram in place of the kilogram.
    """
    (zero, _), (one, powers) = (quantity(x, unit).to_root_units().to_tuple() for x in (0, 1))
    scale = float(one - zero) / 1000.0 ** float(dict(powers).get("gram", 0))
    return _build_unit(scale, powers, zero)


def _unyt_unit(unit: Any) -> Unit | None:
    if isinstance(unit, str):
        unit = sys.modules["unyt"].Unit(re.sub(r"(?<=\w) +(?=\w)", "*", unit).replace("^", "**"))
    zero = (0.0 * unit).in_mks().value if unit.base_offset else 0.0
    return _build_unit(unit.base_value, unit.dimensions.as_powers_dict().items(), zero)


def conversion_coefficients(
    name: str, quantity: Quantity, wanted: list[str]
) -> tuple[float, float]:
    """Return the factor and the offset that convert to the first wanted unit that fits.

    If no unit is wanted, they convert to SI.

    Raises:
        InputError: If none fits, or if it is unclear whether a rate counts turns or radians.
    """
    given, label = quantity.unit, quantity.label
    if given is None:
        advice = "Give a plain number in SI units."
        if re.search("deg_[CFR]", label):
            advice = "It may be a temperature or a difference of two, so give it in kelvin."
        raise InputError(f"{name} is in {label}, which lgvi cannot convert to SI. {advice}")
    if not wanted:
        if given.powers == _PER_SECOND and re.search("Hz|hertz", label):
            raise InputError(
                f"{name} is in {label}, and nothing says whether it should count turns or radians, "
                "which differ by 2π. Give it in rad/s or as a plain number, or give its unit in "
                "the glossary."
            )
        return given.scale, given.offset
    for text in wanted:
        target = _try_parse_unit(quantity, text)
        if target is None or target.dimension != given.dimension:
            continue
        if given.dimension == _PER_SECOND and given.powers != target.powers:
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


def _try_parse_unit(quantity: Quantity, text: str) -> Unit | None:
    """Parse a unit with the quantity's own package, and return None if that fails."""
    try:
        with warnings.catch_warnings(action="ignore"):  # of spellings that a package frowns on
            return quantity.parse_unit(text)
    except Exception:  # a glossary may say anything, and each parser fails in its own ways
        return None
