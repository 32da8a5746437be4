"""What steers a run: its events and its way of stepping, as they are compiled in."""

import enum
from collections.abc import Callable, Hashable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ... import _trees
from ..._dynamics.validation import (
    as_scalar,
    call_user_code,
    is_boolean,
    limit_margins,
    observables_of,
)
from ..._errors import InputError
from ..._groups.shapes import require_keys
from ..._mechanics import Model
from ..._mechanics.event import Condition, Jump
from ..._tracing.traces import TraceKey
from ...typing import Array, Configuration, Given, Scalar, Velocity


class Stepping(enum.IntEnum):
    """Checkpoints hold these numbers."""

    FIXED = 0
    FUNCTION = 1
    MODELS = 2  # by its `step_size`
    ESTIMATED = 3


class Observable(NamedTuple):
    """A condition that holds no model, so one compilation serves any fields."""

    name: str


class Limit(NamedTuple):
    name: str


class Trigger(NamedTuple):
    """A named event, `until`, or a limit of the model."""

    name: str
    condition: Condition | Observable | Limit
    direction: int = 0
    stops: bool = True
    then: Jump | None = None
    is_recorded: bool = False

    @property
    def is_limit(self) -> bool:
        return isinstance(self.condition, Limit)

    @property
    def title(self) -> str:
        if self.is_limit:
            return f"the model's limit {self.name!r}"
        return f"the event {self.name!r}" if self.is_recorded else self.name

    def jumped(self, t: Scalar, q: Configuration, v: Velocity) -> tuple[Configuration, Velocity]:
        assert self.then is not None
        name = f"The then of {self.title}"
        result = call_user_code(name, self.then, t, q, v)
        if not isinstance(result, tuple | list) or len(result) != 2:
            raise InputError(f"{name} must return a pair, the new (q, v).")
        return _like(f"{name}: its q", result[0], q), _like(f"{name}: its v", result[1], v)


def _like(name: str, value: Given, example: _trees.Tree) -> _trees.Tree:
    if isinstance(example, dict):
        require_keys(name, value, example)
        return {key: _like(f"{name}[{key!r}]", value[key], x) for key, x in example.items()}
    shape = None if value is None or isinstance(value, dict | str) else jnp.asarray(value).shape
    if shape != jnp.shape(example):
        got = type(value).__name__ if shape is None else shape
        raise InputError(f"{name} must have the shape {jnp.shape(example)}. Got {got}.")
    return jnp.asarray(value, float)


def signed(name: str, condition: Condition, *point: _trees.Tree) -> jax.Array:
    value = call_user_code(name, condition, *point)
    return as_scalar(name, lambda: jnp.where(value, 1.0, -1.0) if is_boolean(value) else value)


class Plan(NamedTuple):
    triggers: tuple[Trigger, ...] = ()
    stepping: Stepping = Stepping.FIXED  # with a tolerance, of the upper bound
    function: Condition | None = None
    has_tolerance: bool = False
    has_breakpoints: bool = False
    events_read_velocity: bool = False
    step_reads_velocity: bool = False
    may_hang: bool = False  # whether it has a `while_loop`
    traces: tuple[TraceKey, ...] = ()  # of its functions: a step function's is the last

    @property
    def varies(self) -> bool:
        return self.has_tolerance or self.stepping != Stepping.FIXED

    @property
    def jumps(self) -> bool:
        return any(trigger.then for trigger in self.triggers)

    @property
    def is_regular(self) -> bool:
        """Whether all its steps but the last have one length."""
        return not (self.varies or self.jumps or self.has_breakpoints)

    @property
    def glides(self) -> bool:
        """Whether only limits can disturb its steps, which they seldom do without warning."""
        return self.is_regular and bool(self.triggers) and bool(self.limits.all())

    @property
    def recorded(self) -> list[str]:
        return [trigger.name for trigger in self.triggers if trigger.is_recorded]

    def mask(self, holds: Callable[[Trigger], object]) -> np.ndarray:
        return np.array([bool(holds(trigger)) for trigger in self.triggers], bool)

    @property
    def limits(self) -> np.ndarray:
        return self.mask(lambda trigger: trigger.is_limit)

    def gaps(
        self, model: Model, levels: Array, t: Scalar, q: Configuration, v: Velocity
    ) -> jax.Array:
        """Each trigger's condition."""
        kinds = {type(trigger.condition) for trigger in self.triggers}
        limits = limit_margins(model, t, q, v) if Limit in kinds else {}
        observables = observables_of(model, t, q, v) if Observable in kinds else {}

        def gap(i: int, trigger: Trigger) -> Scalar:
            if isinstance(trigger.condition, Limit):
                return limits[trigger.condition.name]
            if isinstance(trigger.condition, Observable):
                return observables[trigger.condition.name] - levels[i]
            return signed(trigger.title, trigger.condition, t, q, v)

        return _trees.flatten([gap(*item) for item in enumerate(self.triggers)])

    def length(self, model: Model, t: Scalar, q: Configuration, v: Velocity) -> jax.Array:
        """The step that the user's function, or the model's, asks for."""
        if self.function is not None:
            return as_scalar("The step function", self.function, t, q, v)
        return as_scalar(f"{type(model).__name__}.step_size", model.step_size, t, q, v)  # type: ignore[attr-defined]

    @property
    def key(self) -> Hashable:
        """By what its functions compute, as they may be new each run, or read a global."""
        triggers = [
            (x.name, _kind_of(x.condition), *x[2:4], bool(x.then), x[5]) for x in self.triggers
        ]
        return (*triggers, int(self.stepping), *self[3:])


def _kind_of(condition: Condition | Observable | Limit) -> str:
    return "function" if callable(condition) else repr(condition)
