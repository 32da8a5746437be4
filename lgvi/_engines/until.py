"""The condition on which a user wants a run to stop."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from .. import _trees
from .._errors import InputError, warn_of_accuracy
from .._mechanics import Model, State
from .._mechanics.inspection import as_scalar, explained, is_boolean, observed
from .._mechanics.traces import Key, outline, traced
from .._tracing import jaxprs
from ..typing import Configuration, Scalar, Velocity

Condition = Callable[[Scalar, Configuration, Velocity], Scalar]


class Crossing(_trees.Settings):
    """An `until` on an observable. It holds no model, so one compilation serves any fields."""

    def __init__(self, name: str, value: float) -> None:
        self.name, self.value = name, value


class Until(NamedTuple):
    condition: Condition | Crossing
    may_hang: bool = False  # whether it has a `while_loop`
    trace: Key | None = None  # of a function

    def gap(self, model: Model, t: Scalar, q: Configuration, v: Velocity) -> jax.Array:
        if isinstance(self.condition, Crossing):
            return observed(model, t, q, v)[self.condition.name] - self.condition.value
        return _signed(self.condition, t, q, v)


def _signed(until: Condition, t: Scalar, q: Configuration, v: Velocity) -> jax.Array:
    value = explained("until", until, t, q, v)
    return as_scalar("until", lambda: jnp.where(value, -1.0, 1.0) if is_boolean(value) else value)


def static_until(until: Condition | Crossing, example: State) -> _trees.Static:
    """Key a function by what it computes, as it may be new each run, or read a global."""
    if isinstance(until, Crossing):
        return _trees.Static(Until(until))
    if not callable(until):
        raise InputError(f"until must be a function of (t, q, v). Got {until!r}.")
    trace = traced("until", _signed, until, *outline(example))
    for doubt in trace.doubts:
        warn_of_accuracy(doubt)
    may_hang = "while" in jaxprs.primitives(trace.jaxpr)
    return _trees.Static(Until(until, may_hang, trace.key), trace.key)
