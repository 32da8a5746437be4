"""Optional terms that cost nothing while their size is zero.

Compiled code sees a data field only as a tracer. So a switch that is known to be zero is handed to
it as structure instead. One that is being differentiated is never known, and keeps its derivative.
"""

import dataclasses
import functools
from typing import TypeVar

import numpy as np

from .._trees import is_concrete
from ..typing import Given
from .parameters import Parameters, data_names

Instance = TypeVar("Instance", bound=Parameters)


def is_off(value: Given) -> bool:
    """Whether a value is known to be zero. In a run, only a field that is a `switch` can be."""
    return is_concrete(value) and not np.any(value)


@functools.lru_cache(maxsize=256)
def _switches(cls: type[Parameters]) -> list[str]:
    return [spec.name for spec in dataclasses.fields(cls) if spec.metadata.get("switch")]


def specialize(instance: Instance) -> Instance:
    """The same model or force, with the switches that are off as structure."""
    return specialize_like(instance, instance)


def specialize_like(instance: Instance, other: Parameters) -> Instance:
    """With those switches as structure that are off in the other, if that is of its class."""
    names = _switches(type(other)) if type(instance) is type(other) else ()
    off = [name for name in names if is_off(getattr(other, name))]
    if not off:
        return instance
    twin = object.__new__(type(instance))
    data = tuple(name for name in data_names(instance) if name not in off)
    vars(twin).update(vars(instance), _data_names=data)
    return twin
