"""From a scenario's table to a run."""

import dataclasses
import inspect
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import jax

from .. import checks
from .._errors import InputError, suggestion
from .._mechanics import Model, State
from .._mechanics.inspection import observed
from .._plugins import get_model, look_up
from .._simulation.run import Run
from .._simulation.system import checked_system

RUN_KEYS = ("step", "duration", "rule", "save_every", "until", "engine")


@dataclasses.dataclass(frozen=True)
class Scenario:
    """A table whose keys have been checked."""

    name: str
    model: str
    parameters: dict[str, Any]
    initial: dict[str, Any]
    run: dict[str, Any]

    @classmethod
    def from_table(cls, name: str, table: dict[str, Any]) -> "Scenario":
        with _located(name):
            if "model" not in table:
                raise InputError('the first key must name a model, as in model = "rigid-body".')
            model = get_model(table["model"])
            known = {
                "parameters": [field.name for field in dataclasses.fields(model)],
                "initial": list(inspect.signature(model.initial_state).parameters)[1:],
                "run": list(RUN_KEYS),
            }
            _require_known("", table, ["model", *known])
            for section, keys in known.items():
                _require_known(f"{section}.", table.get(section, {}), keys)
        return cls(name, table["model"], *(table.get(section, {}) for section in known))

    def start(self) -> Run:
        with _located(self.name, "[parameters] "):
            model = get_model(self.model)(**self.parameters)
        with _located(self.name, "[initial] "):
            state = model.initial_state(**self.initial)
        with _located(self.name, "[run] "):
            options = dict(self.run)
            for key in ("step", "duration"):
                if key not in options:
                    raise InputError(f"{key} is missing: give it in seconds, or pass --{key}.")
            rule = look_up("rule", options.pop("rule")) if "rule" in options else None
            if "until" in options:
                options["until"] = _crossing(model, state, options["until"])
            return Run(checked_system(model, rule, ()), state, **options)


def _require_known(prefix: str, table: Any, known: list[str]) -> None:
    if not isinstance(table, dict):
        raise InputError(f"{prefix[:-1]} must be a table, headed [{prefix[:-1]}].")
    for key in table:
        if key not in known:
            raise InputError(f"unknown key {prefix}{key}. {suggestion(key, known)}")


def _crossing(model: Model, state: State, until: Any) -> Callable[..., Any]:
    if not isinstance(until, dict) or len(until) != 1:
        raise InputError("until must give one observable a value, as in until = { name = 1.5 }.")
    ((name, value),) = until.items()
    shapes = jax.eval_shape(observed, model, *state)
    scalars = [key for key, observable in shapes.items() if not observable.shape]
    if name not in scalars:
        raise InputError(
            f"until needs a scalar observable, not {name!r}. {suggestion(name, scalars)}"
        )
    value = checks.number(f"until.{name}", value)
    return lambda t, q, v: model.observables(t, q, v)[name] - value


@contextmanager
def _located(name: str, section: str = "") -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"{name}: {section}{error}") from None
