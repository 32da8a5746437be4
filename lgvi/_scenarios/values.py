"""The values in a scenario, as people type them."""

import math
import re
import typing
from typing import Any, Literal

import jax
import numpy as np

from .._errors import InputError, suggestion
from .._inputs.attitudes import FORMS, POSE, form_of, is_complete, is_pose, rotations, wants_scipys
from .._plugins.registry import canonical
from ..typing import Given

_SI = {
    "km": 1e3,
    "cm": 1e-2,
    "mm": 1e-3,
    "km/s": 1e3,
    "kg/km": 1e-3,
    "g": 1e-3,
    "t": 1e3,
    "kN": 1e3,
}
_SI |= {"ms": 1e-3, "min": 60.0, "h": 3600.0, "day": 86400.0, "days": 86400.0, "rpm": math.pi / 30}
_SI |= dict.fromkeys(("deg", "°", "deg/s"), math.pi / 180)
_SI |= dict.fromkeys(("", "m", "s", "sec", "kg", "N", "rad", "m/s", "rad/s", "kg/m", "Nm"), 1.0)
_TABLE_KEYS = [*FORMS, "order", "sequence", "degrees", *sorted(POSE)]
_QUANTITY = re.compile(r"([-+]?[\d.,]*\d[\d.,]*(?:[eE][-+]?\d+)?)([^\d.,\[\]{}\"'=]*)")


def number_hint(text: str) -> str:
    """The plain SI form of a number with a comma or a unit, or "" if it is no such thing."""
    match = _QUANTITY.fullmatch(re.sub(r"[\s'’]", "", text[:100]).replace("−", "-"))
    if not match:
        return ""
    digits, unit = match.groups()
    if unit not in _SI:
        return f"the value in SI units, without {unit!r}"
    readings = [digits.replace(",", ".")]
    if re.fullmatch(r"[-+]?[1-9]\d{0,2}(,\d{3})+(\.\d*)?", digits):  # or are they thousands?
        readings.insert(0, digits.replace(",", ""))
    return " or ".join(f"{float(x) * _SI[unit]:.12g}" for x in readings if x.count(".") < 2)


def matched(name: str, options: typing.Iterable[str]) -> str | None:
    """The option that the name means, in any letter case and with _ for -."""
    options = list(options)
    similar = [option for option in options if canonical(option) == canonical(name)]
    return name if name in options else similar[0] if len(similar) == 1 else None


def chosen(key: str, value: Given, options: typing.Sequence[str]) -> str:
    option = matched(value, options) if isinstance(value, str) else None
    if option is None:
        hint = suggestion(str(value).lower()[:100], options)
        raise InputError(f"{key} cannot be {value!r:.80}. {hint}")
    return option


def converted(key: str, value: Given, kind: Any, default: Given) -> Given:
    """The value as the field or argument wants it, going by its type or else by its default."""
    options = typing.get_args(kind) if typing.get_origin(kind) is Literal else ()
    if options and all(isinstance(option, str) for option in options):
        return chosen(key, value, options)
    if kind not in (bool, str, int, float) and holds_table(value):
        return _tables(key, value, kind, default)
    if kind not in (bool, str, int, float, jax.Array, np.ndarray):
        is_numeric = isinstance(default, int | float | tuple | list | np.ndarray | jax.Array)
        kind = (
            type(default) if isinstance(default, bool | str) else np.ndarray if is_numeric else Any
        )
    if kind in (bool, str):
        if not isinstance(value, kind):
            form = "true or false" if kind is bool else "text in quotes"
            raise InputError(f"{key} must be {form}. Got {value!r:.80}.")
    elif kind is not Any or isinstance(value, float):
        _require_numbers(key, value)
        if kind in (int, float) and isinstance(value, list):
            raise InputError(f"{key} must be one number, not a list.")
        if isinstance(value, float) and value.is_integer() and abs(value) < 2**53:
            return int(value) if kind is int or type(default) is int else value
    return value


def holds_table(value: Given) -> bool:
    return isinstance(value, dict) or (isinstance(value, list) and any(map(holds_table, value)))


def wants_array(kind: Any, default: Given) -> bool:
    """Whether a table can stand for nothing but an attitude or a pose."""
    if kind in (jax.Array, np.ndarray) or wants_scipys(kind, default):
        return True
    is_array = isinstance(default, tuple | list | np.ndarray | jax.Array)
    return bool(is_array or form_of(default) or is_pose(default))


def _tables(key: str, value: Given, kind: Any, default: Given) -> Given:
    """With the keys of each attitude and pose spelt as Python wants them."""
    strict = wants_array(kind, default)
    if isinstance(value, list):
        return [_tables(key, item, kind, default) for item in value]
    if not isinstance(value, dict):
        if strict or isinstance(default, int | float):
            _require_numbers(key, value)
        return value
    if isinstance(default, int | float | str):
        return converted(key, value, type(default), default)
    table = {matched(name, _TABLE_KEYS) or name: item for name, item in value.items()}
    form = form_of(table)
    if not strict and not (form and is_complete(table, form)):
        return {name: _tables(f"{key}.{name}", x, Any, None) for name, x in value.items()}
    if len(table) < len(value):
        raise InputError(f"{key} has a key twice, in different spellings. Keep one.")
    if table.keys().isdisjoint(_TABLE_KEYS):
        if isinstance(default, tuple | list | np.ndarray | jax.Array) and np.ndim(default) < 2:
            _require_numbers(key, value)
        rotations(key, value)  # which refuses it, and gives the forms
    for name in table.keys() & {*FORMS, *POSE}:
        table[name] = _tables(f"{key}.{name}", table[name], np.ndarray, None)
    return table


def _require_numbers(key: str, value: Given) -> None:
    if isinstance(value, list):
        for item in value:
            _require_numbers(key, item)
    elif isinstance(value, str) and (right := number_hint(value)):
        raise InputError(
            f'{key} must be an unquoted number in SI units: for "{value}", write {right}'
        )
    elif isinstance(value, bool) or not isinstance(value, int | float):
        form = "a number, without quotes" if isinstance(value, str) else "a number"
        raise InputError(f"{key} must be {form}. Got {value!r:.80}.")
    elif not abs(value) < (2**63 if isinstance(value, int) else math.inf):
        raise InputError(f"{key} must be finite, and written like 1e30 if it is large.")
