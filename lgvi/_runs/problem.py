"""Describes what was run, as plain data, so that a result can be drawn and safely resumed."""

import dataclasses
import re

import jax
import numpy as np

from .._errors import InputError
from .._fields.parameters import Parameters
from .._mechanics.optional_hooks import find_hook
from .._results.metadata import JSONValue
from .._solver.system import DiscreteSystem, checked_system
from .._stepping.config import LoopConfig


def class_path(cls: type) -> str:
    """Return the dotted name of a class. It is only ever compared, never imported."""
    return f"{cls.__module__}.{cls.__qualname__}"


def of_system(system: DiscreteSystem) -> dict[str, JSONValue]:
    return to_plain_data({"model": system.model, "forces": system.forces, "rule": system.rule})


def described(system: DiscreteSystem, config: LoopConfig) -> dict[str, JSONValue]:
    return of_system(system) | {
        "until": any(not (x.is_limit or x.is_recorded) for x in config.triggers),
        "events": sorted(config.recorded_names),
        "waived_limits": [x for x in system.code.optional_limits if x not in system.code.limits],
    }


def as_stored(system: DiscreteSystem, stored: dict[str, JSONValue]) -> DiscreteSystem:
    """Return the system with the model that its hook `for_stored_run` gives for this problem."""
    if not (hook := find_hook(system.model, "for_stored_run", 1)):
        return system
    model = hook(dict(stored["model"]["fields"]))
    return system if model is system.model else checked_system(model, system.rule, system.forces)


def to_plain_data(value: object) -> JSONValue:
    """Convert a value to what JSON can hold. A model or a force becomes its classes and fields."""
    if isinstance(value, Parameters):
        fields = {f.name: getattr(value, f.name, None) for f in dataclasses.fields(value)}
        classes = [class_path(c) for c in type(value).__mro__ if issubclass(c, Parameters)]
        return {"classes": classes, "fields": to_plain_data(fields)}
    if isinstance(value, dict):
        return {str(key): to_plain_data(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [to_plain_data(item) for item in value]
    if isinstance(value, np.ndarray | np.generic | jax.Array):
        return np.asarray(value).tolist()
    if value is None or isinstance(value, bool | int | float | str):
        return value
    return re.sub(r" at 0x\w+", "", repr(value))


def require_same(stored: JSONValue, given: JSONValue, name: str = "") -> None:
    """Refuse a problem that differs from the stored one.

    Fields that only one side has are passed over, since a later release may add some.
    """
    if isinstance(stored, dict) and isinstance(given, dict):
        for key in stored.keys() & given.keys():
            if key == "classes":  # a class may move between modules
                was, now = (x[key][0].rpartition(".")[2] for x in (stored, given))
                require_same(was, now, name)
            else:
                require_same(stored[key], given[key], name if key == "fields" else f"{name}.{key}")
    elif isinstance(stored, list) and isinstance(given, list) and len(stored) == len(given):
        for i, pair in enumerate(zip(stored, given, strict=True)):
            require_same(pair[0], pair[1], f"{name}[{i}]")
    elif stored != given:
        raise InputError(
            f"This is not the saved run's problem: {name[1:]} was {stored!r:.80}, and is now "
            f"{given!r:.80}. To change it, start a new run from the saved run's `final` state."
        )
