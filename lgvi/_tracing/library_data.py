"""Reads pandas' tables and SymPy's numbers as plain data, for the fingerprint.

The code behind their methods is far too large to walk, and some of it is impure, such as
`DataFrame.sample`. So their contents stand for them, but only if the user's code names none of
their attributes beyond a list that is known to depend on the contents alone. A subclass does not
count, since it may override those. Neither package is imported.
"""

import sys
from collections.abc import Iterator
from typing import Any

import numpy as np

_CLASS_NAMES = {  # by module
    "pandas": ("Series", "DataFrame", "Index", "RangeIndex", "MultiIndex"),
    "sympy.core.numbers": ("Float", "Rational", "Integer", "Zero", "One", "NegativeOne", "Half"),
}
# Many are here as the same names are used on arrays. None of them calls a method that a string
# names, as `apply` and `agg` do.
_PURE_ATTRIBUTES = {
    *("loc", "iloc", "at", "iat", "get", "item", "items", "keys", "index", "columns", "name"),
    *("values", "array", "to_numpy", "tolist", "to_list", "to_dict", "copy", "astype", "dtype"),
    *("shape", "size", "ndim", "T", "transpose", "ravel", "squeeze", "stack", "repeat", "take"),
    *("sum", "prod", "cumsum", "diff", "mean", "min", "max", "argmin", "argmax", "all", "any"),
    *("abs", "add", "dot", "round", "clip", "where", "append", "searchsorted", "map", "str", "dt"),
    *("evalf", "n", "p", "q", "floor", "adjoint"),
}
# The contents are read from pandas' public interface, and the rest of these are caches.
_PANDAS_INTERNALS = {
    *("_mgr", "_flags", "_is_copy", "_item_cache", "_cacher"),
    *("_data", "_range", "_levels", "_codes", "_cache", "_id", "_references"),
}


def _classes(module: str) -> list[type]:
    loaded = sys.modules.get(module)
    return [getattr(loaded, name) for name in _CLASS_NAMES[module] if hasattr(loaded, name)]


def module_of(kind: type) -> str | None:
    """Return the module that defines `kind`, if that is one of the classes read here."""
    return next((module for module in _CLASS_NAMES if kind in _classes(module)), None)


def contents(value: Any) -> Iterator[object]:
    """Yield all that the pure attributes of a table, an index or a number depend on.

    Raises:
        TypeError: If a column is neither plain numbers, text nor objects. A date, for one, can
            read the clock.
    """
    if hasattr(type(value), "_hashable_content"):  # SymPy's own exact identity of a number
        yield repr(value._hashable_content())
        return
    yield {name: x for name, x in vars(value).items() if name not in _PANDAS_INTERNALS}
    yield getattr(value, "axes", None)
    for column in (x for _, x in value.items()) if value.ndim == 2 else [value]:
        dtype = column.dtype
        is_numeric = isinstance(dtype, np.dtype) and dtype.kind in "biufc"
        if not is_numeric and dtype.name not in ("object", "str", "string"):
            raise TypeError(f"A column of {dtype} is not plain data.")
        yield dtype.name, column.to_numpy()


def has_only_pure_uses(module: str, names: set[str]) -> bool:
    """Return whether code with these names can get only pure attributes of a module's classes."""
    suspects = {name for name in names - _PURE_ATTRIBUTES if name[:2] != "__"}
    bases = {base for cls in _classes(module) for base in cls.__mro__}
    return all(vars(base).keys().isdisjoint(suspects) for base in bases)
