"""Checks that a user's value has the keys and shapes of an element or a velocity."""

from collections.abc import Collection

import numpy as np

from .. import checks
from .._errors import InputError, suggestion
from .._trees import Tree
from ..typing import Given


def checked_like(name: str, value: Given, example: Tree) -> Tree:
    """Return a user's value as finite doubles, if it has the keys and shapes of the example."""
    if isinstance(example, dict):
        require_keys(name, value, example)
        return {key: checked_like(f"{name}[{key!r}]", value[key], example[key]) for key in example}
    return checks.array(name, value, np.shape(example))


def require_keys(
    name: str, value: Given, keys: Collection[str], *, all_of_them: bool = True
) -> None:
    """Raise an `InputError` unless the value is a dict with these keys and no others.

    Some may be missing if `all_of_them` is false.
    """
    if not isinstance(value, dict):
        raise InputError(f"{name} must be a dict with the keys {list(keys)}.")
    for key in value:
        if key not in keys:
            raise InputError(f"{name} has the unknown key {key!r}. {suggestion(key, keys)}")
    for key in keys:
        if all_of_them and key not in value:
            raise InputError(f"{name} lacks the key {key!r}: give each of {list(keys)}.")
