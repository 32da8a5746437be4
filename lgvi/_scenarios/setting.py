"""The values of one run, or of one phase: its model, forces, events, start and options."""

import dataclasses
import difflib
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from .. import checks
from .._driver.configuration import ObservableEvent
from .._dynamics.validation import scalar_observable_names
from .._errors import InputError
from .._inputs.attitudes import matrices
from .._mechanics import Model, State
from .._plugins.registry import canonical, get_force, get_model, look_up
from .._runs.starting import RunOptions
from .._solver.system import DiscreteSystem, checked_system
from ..typing import Given
from .attitudes import with_entry
from .keys import EVENT_KEYS, REQUIRED, Key, field_keys, keys_of
from .sweep_table import SweepTable, Values
from .tables import checked_section, event_tables, force_tables, model_name, spelt
from .values import chosen, holds_table, matched, wants_array

SECTIONS = ("parameters", "initial", "run")
_OUTPUTS = {"save_at", "save_interval"}
LISTS = {"forces": "force", "events": "name"}  # of tables, with the key that names each
PARTS = ["model", *SECTIONS, *LISTS, "phases", "sweep"]  # of a scenario


@dataclasses.dataclass(frozen=True)
class Setting:
    """A table whose keys and kinds of value have been checked, and spelt as the model does."""

    name: str
    model: str
    listed: dict[str, str]  # the names of forces and events, by a section such as "forces.drag"
    sections: dict[str, dict[str, Given]]
    is_partial: bool = False  # what a phase gives itself, where [] takes a value back
    drawn_by: SweepTable | None = None  # in a member of a sweep

    @classmethod
    def from_table(cls, name: str, table: dict[str, Given], is_partial: bool = False) -> "Setting":
        """It passes over the phases and the sweep."""
        with located(name):
            model = model_name(table)
            table = spelt(table, "", PARTS, keys_of(get_model(model)))
            listed = force_tables(table.get("forces", [])) | event_tables(table.get("events", []))
            table |= {section: values for section, (_, values) in listed.items()}
            names = {section: own for section, (own, _) in listed.items()}
            known = (setting := cls(name, canonical(model), names, {}, is_partial)).keys()
            sections = {s: checked_section(table.get(s, {}), s, known, is_partial) for s in known}
        return dataclasses.replace(setting, sections=sections)

    def named(self, part: str) -> dict[str, str]:
        """The "forces" or the "events", by section."""
        return {s: name for s, name in self.listed.items() if s.startswith(f"{part}.")}

    def tables(self, part: str) -> dict[str, dict[str, Given]]:
        """The same, each as the table that a file would have."""
        return {s: {LISTS[part]: name, **self.sections[s]} for s, name in self.named(part).items()}

    def keys(self) -> dict[str, dict[str, Key]]:
        """By section."""
        forces = {s: field_keys(get_force(name)) for s, name in self.named("forces").items()}
        events = dict.fromkeys(self.named("events"), EVENT_KEYS)
        return keys_of(get_model(self.model)) | forces | events

    def paths(self) -> dict[str, Key]:
        """The keys that a sweep can vary, by names such as "parameters.mass"."""
        return {
            f"{section}.{name}": key
            for section, keys in self.keys().items()
            for name, key in keys.items()
            if key.kind is not dict
        }

    def values(self) -> Values:
        """Those that are given, by path."""
        return {f"{s}.{k}": x for s, section in self.sections.items() for k, x in section.items()}

    def overridden(self, path: list[str], value: Given) -> "Setting":
        """With one value, such as that of ["run", "step"], replaced."""
        name, part = f"{self.name}, as overridden", matched(path[0], ["model", *LISTS])
        lists = {kind: self.tables(kind) for kind in LISTS}
        if part in LISTS and len(path) == 3:  # it adds the force or the event if that is not there
            own = f"{part}.{canonical(path[1]) if part == 'forces' else path[1]}"
            table = lists[part].setdefault(matched(own, lists[part]) or own, {LISTS[part]: path[1]})
            table[matched(path[2], table) or path[2]] = value
            path, value = path[:1], list(lists[part].values())
        section = matched(path[0], ["parameters", "initial"])
        if section and len(path) > 2:
            values = self.sections[section]
            before = values.get(matched(path[1], values) or "")
            path, value = path[:2], with_entry(before, path[2:], value)
        value = nested(path[1:], value)
        table = {"model": self.model} | {kind: list(x.values()) for kind, x in lists.items()}
        if part:
            table |= {section: self.sections[section] for section in SECTIONS}
            changed = self.from_table(name, table | {part: value}, self.is_partial)
            return dataclasses.replace(changed, name=self.name)
        change = self.from_table(name, table | {path[0]: value}, self.is_partial)
        sections = {s: self.sections[s] | change.sections[s] for s in self.sections}
        if change.sections["run"].keys() & _OUTPUTS:  # the one takes the other's place
            kept = {k: x for k, x in self.sections["run"].items() if k not in _OUTPUTS}
            sections["run"] = kept | change.sections["run"]
        return dataclasses.replace(self, sections=sections)

    def with_values(self, values: Values) -> "Setting":
        """They are already checked."""
        sections = {name: dict(section) for name, section in self.sections.items()}
        for path, value in values.items():
            section, _, key = path.rpartition(".")
            sections.setdefault(section, {})[key] = value
        return dataclasses.replace(self, sections=sections)

    def require_complete(self, needs_duration: bool = True) -> None:
        for section, keys in self.keys().items():
            for key in keys.keys() - self.sections[section].keys():
                is_spared = (section, key) == ("run", "duration") and not needs_duration
                if keys[key].default is REQUIRED and not is_spared:
                    part = section.partition(".")[0]
                    home = f"its [[{part}]]" if section in self.listed else f"[{section}]"
                    others = [name for name in self.named("events") if name != section]
                    like = difflib.get_close_matches(section, others, 1, 0.8)
                    hint = f" Or did you mean {like[0]}?" if like else ""
                    fault = f"{section}.{key} is missing. Add it to {home}.{hint}"
                    raise InputError(f"{self.name}: {fault}")
        if self.sections["run"].keys().isdisjoint({"step", "tolerance"}):
            raise InputError(f"{self.name}: run.step is missing. Add it to [run], or a tolerance.")

    @property
    def engine(self) -> str:
        return self.sections["run"].get("engine", "auto")

    def system(self) -> DiscreteSystem:
        with self._using("parameters"):
            model = get_model(self.model)(**self._values("parameters"))
        forces = []
        for section, name in self.named("forces").items():
            with self._using(section):
                forces.append(get_force(name)(**self._values(section)))
        with located(self.name, "[run] "):
            rule = self.sections["run"].get("rule")
            return checked_system(model, None if rule is None else look_up("rule", rule), forces)

    def state(self, model: Model) -> State:
        with self._using("initial"):
            return model.initial_state(**_as_arrays(self._values("initial")))

    def check_start(self) -> None:
        with self._using("initial"):
            self._values("initial")

    def _values(self, section: str) -> dict[str, Given]:
        """With each attitude as a matrix."""
        keys, values = self.keys()[section], dict(self.sections[section])
        for name, value in values.items():
            kind, default = keys[name].kind, keys[name].default
            if holds_table(value) and kind is not dict:
                values[name] = matrices(name, value, wants_array=wants_array(kind, default))
        return values

    @contextmanager
    def _using(self, section: str) -> Iterator[None]:
        try:
            with located(self.name, f"[{section}] ", users_code=True):
                yield
        except InputError as error:
            fault, keys = str(error).removeprefix(self.name), self.keys()[section]
            advice = self.drawn_by.advice_on_bounds(fault, keys) if self.drawn_by else ""
            raise InputError(f"{error}{advice}") from None

    def options(self, model: Model) -> RunOptions:
        until, events = None, {}
        for name, value in self.sections["run"].get("until", {}).items():
            with located(self.name, "[run] "):
                name = chosen(
                    "The scalar observable in until", name, scalar_observable_names(model)
                )
                until = ObservableEvent(name, value)
        for section, name in self.named("events").items():
            event = ObservableEvent(**self.sections[section])
            with located(self.name):
                observable = chosen(
                    f"{section}.observable", event.observable, scalar_observable_names(model)
                )
                need = "be 1 for rising, -1 for falling or 0 for both"
                checks.require(f"{section}.direction", lambda x: abs(x) <= 1, need, event.direction)
                checks.count(f"{section}.direction", event.direction, least=-1)
            events[name] = event._replace(observable=observable)
        return RunOptions.among(self.sections["run"])._replace(until=until, events=events or None)


def nested(path: list[str], value: Given) -> Given:
    for key in reversed(path):
        value = {key: value}
    return value


def _as_arrays(values: dict[str, Given]) -> dict[str, Given]:
    def as_array(name: str, value: Given) -> Given:
        is_numbers = isinstance(value, list) and not any(isinstance(x, str | dict) for x in value)
        return checks.array(name, value) if is_numbers else value

    return {name: as_array(name, value) for name, value in values.items()}


@contextmanager
def located(name: str, section: str = "", *, users_code: bool = False) -> Iterator[None]:
    """A plugin may have no checks of its own, and then trips over a bad value in any way."""
    faults = (ArithmeticError, LookupError, TypeError, ValueError) if users_code else (InputError,)
    try:
        with np.errstate(all="ignore"):
            yield
    except faults as error:
        cause = "" if isinstance(error, InputError) else "the model cannot use these values: "
        raise InputError(f"{name}: {section}{cause}{error}") from None
