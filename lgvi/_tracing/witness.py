"""A record of look-ups, which can all be made again in a few microseconds."""

import operator
from collections.abc import Callable, Mapping
from typing import TypeVar

Value = TypeVar("Value")


class Witness:
    def __init__(self) -> None:
        self._getters: list[Callable[..., object]] = []
        self._keys: list[object] = []
        self._values: list[object] = []
        self._spaces: list[Mapping[str, object]] = []
        self._names: list[tuple[str, ...]] = []

    def read(self, get: Callable[..., Value], key: object) -> Value:
        value = get(key)
        self._getters.append(get)
        self._keys.append(key)
        self._values.append(value)
        return value

    def watch(self, space: Mapping[str, object]) -> None:
        """For names that come or go."""
        self._spaces.append(space)
        self._names.append(tuple(space))

    def holds(self) -> bool:
        """Whether each look-up gives the very same object."""
        found = map(operator.call, self._getters, self._keys)
        is_same = all(map(operator.is_, found, self._values))
        return is_same and list(map(tuple, self._spaces)) == self._names
