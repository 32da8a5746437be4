"""Guards, as in a tracing JIT compiler: recorded look-ups that can be repeated in microseconds."""

import operator
from collections.abc import Callable, Mapping
from typing import TypeVar

Value = TypeVar("Value")


class LookupGuards:
    """A record of the look-ups that a result depends on, to tell whether it is still valid."""

    def __init__(self) -> None:
        self._getters: list[Callable[..., object]] = []
        self._keys: list[object] = []
        self._values: list[object] = []
        self._namespaces: list[Mapping[str, object]] = []
        self._names: list[tuple[str, ...]] = []

    def look_up(self, get: Callable[..., Value], key: object) -> Value:
        """Return `get(key)`, and guard against its giving another object later."""
        value = get(key)
        self._getters.append(get)
        self._keys.append(key)
        self._values.append(value)
        return value

    def watch_names(self, namespace: Mapping[str, object]) -> None:
        """Guard against names being added to the namespace or removed from it."""
        self._namespaces.append(namespace)
        self._names.append(tuple(namespace))

    def hold(self) -> bool:
        """Return whether each look-up gives the same object, and each namespace the same names."""
        found = map(operator.call, self._getters, self._keys)
        is_same = all(map(operator.is_, found, self._values))
        return is_same and list(map(tuple, self._namespaces)) == self._names
