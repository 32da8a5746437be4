"""The keys that a scenario may have, which come from its model and forces."""

import dataclasses
import functools
import inspect
from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import numpy as np

from .._dynamics.validation import glossary_of
from .._fields.parameters import Parameters, declared_types, default_of, resolved_type
from .._inputs.attitudes import is_pose
from .._inputs.numbers import plain
from .._mechanics import Model
from ..typing import Given
from .values import chosen, converted, number_hint

REQUIRED = dataclasses.MISSING


class Key(NamedTuple):
    kind: Any
    default: Given
    unit: str
    meaning: str
    check: Callable[[str, Any], Any] | None = None
    words: tuple[str, ...] = ()  # that it takes in the place of a number

    def converted(self, path: str, value: Given) -> Given:
        if isinstance(value, str) and self.words and not number_hint(value):
            return chosen(path, value, self.words)
        return converted(path, value, self.kind, self.default)


RUN_KEYS = {
    "step": Key(
        float, None, "s", 'the time step, or "auto"; a negative one runs backwards', words=("auto",)
    ),
    "duration": Key(float, REQUIRED, "s", "how long to run; with phases, at most"),
    "rule": Key(str, None, "", "the integrator; see lgvi list"),
    "tolerance": Key(float, None, "1", "the relative error of a step; step is then an upper bound"),
    "breakpoints": Key(np.ndarray, None, "s", "times on which a step must end"),
    "save_every": Key(int, 1, "", "steps between saved states"),
    "save_interval": Key(float, None, "s", "time between saved states, instead"),
    "save_at": Key(np.ndarray, None, "s", "the times to save, instead"),
    "until": Key(dict, None, "", "stop where an observable crosses a value: { name = value }"),
    "engine": Key(Literal["auto", "native", "jax"], "auto", "", "what runs the steps"),
}
EVENT_KEYS = {
    "observable": Key(str, REQUIRED, "", "a scalar one of the model"),
    "value": Key(float, 0.0, "", "that it crosses"),
    "direction": Key(int, 0, "", "1 for rising, -1 for falling, 0 for both"),
    "stop": Key(bool, False, "", "whether the run ends there"),
}


@functools.lru_cache(maxsize=64)
def keys_of(model: type[Model]) -> dict[str, dict[str, Key]]:
    """By section."""
    _, *arguments = inspect.signature(model.initial_state).parameters.values()
    return {
        "parameters": field_keys(model),
        "initial": {
            a.name: _key(
                model,
                a.name,
                resolved_type(a.annotation, model.initial_state.__module__),
                REQUIRED if a.default is a.empty else a.default,
            )
            for a in arguments
            if a.kind not in (a.VAR_POSITIONAL, a.VAR_KEYWORD)
        },
        "run": RUN_KEYS,
    }


@functools.lru_cache(maxsize=64)
def field_keys(cls: type[Parameters]) -> dict[str, Key]:
    """Of a model or a force."""
    fields = [field for field in dataclasses.fields(cls) if field.init]
    return {
        f.name: _key(cls, f.name, declared_types(cls)[f.name], default_of(f))._replace(
            check=f.metadata.get("check")
        )
        for f in fields
    }


def _key(cls: type, name: str, kind: Any, default: Given) -> Key:
    unit, meaning = glossary_of(cls).get(name, ("", ""))
    default = plain(name, default, "" if is_pose(default) else unit)
    return Key(kind, default, unit, meaning)
