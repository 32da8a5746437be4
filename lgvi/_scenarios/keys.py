"""The keys that a scenario may have, which come from its model and forces."""

import dataclasses
import functools
import inspect
from collections.abc import Callable
from typing import Any, Literal, NamedTuple

from .._attitudes import is_pose
from .._mechanics import Model
from .._mechanics.fields import Parameters, declared_types, default_of, resolved_type
from .._mechanics.inspection import glossary_of
from .._numbers import plain
from ..typing import Given

REQUIRED = dataclasses.MISSING


class Key(NamedTuple):
    kind: Any
    default: Given
    unit: str
    meaning: str
    check: Callable[[str, Any], Any] | None = None


RUN_KEYS = {
    "step": Key(float, REQUIRED, "s", "the time step; a negative one runs backwards"),
    "duration": Key(float, REQUIRED, "s", "how long to run"),
    "rule": Key(str, None, "", "the integrator; see lgvi list"),
    "save_every": Key(int, 1, "", "steps between saved states"),
    "until": Key(dict, None, "", "stop where an observable crosses a value: { name = value }"),
    "engine": Key(Literal["auto", "native", "jax"], "auto", "", "what runs the steps"),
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
