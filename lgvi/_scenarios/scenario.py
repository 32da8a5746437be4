"""From a scenario's table to a run."""

import dataclasses
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from .. import checks
from .._attitudes import matrices
from .._engines.system import DiscreteSystem, checked_system
from .._engines.until import Crossing
from .._errors import InputError
from .._mechanics import Model, State
from .._mechanics.inspection import scalar_names
from .._plugins.registry import canonical, get_force, get_model, look_up
from .._results import Record
from .._runs.run import ActiveRun
from .._runs.starting import resumed, started
from ..typing import Given
from .attitudes import with_entry
from .keys import REQUIRED, Key, field_keys, keys_of
from .sweep_table import SweepTable, Values
from .tables import checked_section, force_tables, model_name, spelt
from .values import chosen, holds_table, matched, wants_array

SECTIONS = ("parameters", "initial", "run")


@dataclasses.dataclass(frozen=True)
class Scenario:
    """A table whose keys and kinds of value have been checked, and spelt as the model does."""

    name: str
    model: str
    forces: dict[str, str]  # their registered names, by section
    sections: dict[str, dict[str, Given]]
    sweep: SweepTable
    is_member: bool = False

    @classmethod
    def from_table(cls, name: str, table: dict[str, Given]) -> "Scenario":
        with _located(name):
            model = model_name(table)
            known = keys_of(get_model(model))
            table = spelt(table, "", ["model", *SECTIONS, "forces", "sweep"], known)
            forces = force_tables(table.get("forces", []))
            table |= {section: values for section, (_, values) in forces.items()}
            names = {section: force for section, (force, _) in forces.items()}
            scenario = cls(name, canonical(model), names, {}, SweepTable({}, {}))
            known = scenario.keys()
            sections = {s: checked_section(table.get(s, {}), s, known) for s in known}
            sweep = SweepTable.parse(table.get("sweep", {}), scenario.paths())
        return dataclasses.replace(scenario, sections=sections, sweep=sweep)

    def keys(self) -> dict[str, dict[str, Key]]:
        """By section."""
        forces = {section: field_keys(get_force(name)) for section, name in self.forces.items()}
        return keys_of(get_model(self.model)) | forces

    def paths(self) -> dict[str, Key]:
        """The keys that a sweep can vary, by names such as "parameters.mass"."""
        return {
            f"{section}.{name}": key
            for section, keys in self.keys().items()
            for name, key in keys.items()
            if key.kind is not dict
        }

    def overridden(self, path: list[str], value: Given) -> "Scenario":
        """With one value, such as that of ["run", "step"], replaced."""
        name, part = f"{self.name}, as overridden", matched(path[0], ["model", "forces"])
        forces = {s: {"force": force, **self.sections[s]} for s, force in self.forces.items()}
        if part == "forces" and len(path) == 3:  # it adds the force if that is not there
            table = forces.setdefault(f"forces.{canonical(path[1])}", {"force": path[1]})
            table[matched(path[2], table) or path[2]] = value
            path, value = path[:1], list(forces.values())
        section = matched(path[0], ["parameters", "initial"])
        if section and len(path) > 2:
            values = self.sections[section]
            before = values.get(matched(path[1], values) or "")
            path, value = path[:2], with_entry(before, path[2:], value)
        for key in reversed(path[1:]):
            value = {key: value}
        table = {"model": self.model, "forces": list(forces.values())}
        if part:
            table |= {section: self.sections[section] for section in SECTIONS}
            sweep = self.sweep.settings | self.sweep.varied
            changed = self.from_table(name, table | {"sweep": sweep, part: value})
            return dataclasses.replace(changed, name=self.name)
        change = self.from_table(name, table | {path[0]: value})
        sections = {s: self.sections[s] | change.sections[s] for s in self.sections}
        return dataclasses.replace(self, sections=sections, sweep=self.sweep.updated(change.sweep))

    def swept_values(self) -> list[Values]:
        """Those of each member of the sweep."""
        keys = self.paths()
        given = {f"{s}.{k}": x for s, section in self.sections.items() for k, x in section.items()}
        with _located(self.name):
            nominal = {path: keys[path].default for path in keys} | given
            return self.sweep.members(nominal, keys, self._accepts)

    def _accepts(self, values: Values) -> bool:
        try:
            member = self.member(0, values)
            member._state(member.system().model)
        except InputError:
            return False
        return True

    def member(self, number: int, values: Values) -> "Scenario":
        """With these values in. Its fields are checked now, before anything runs."""
        sections = {name: dict(section) for name, section in self.sections.items()}
        for path, value in values.items():
            section, _, key = path.rpartition(".")
            sections.setdefault(section, {})[key] = value
        member = dataclasses.replace(
            self, name=f"{self.name}, member {number}", sections=sections, is_member=True
        )
        member._require_complete()
        member.system()
        with member._using("initial"):
            member._values("initial")
        return member

    def _require_complete(self) -> None:
        for section, keys in self.keys().items():
            for key in keys.keys() - self.sections[section].keys():
                if keys[key].default is REQUIRED:
                    home = "its [[forces]]" if section in self.forces else f"[{section}]"
                    raise InputError(f"{self.name}: {section}.{key} is missing. Add it to {home}.")

    def start(self, lanes: int = 1) -> ActiveRun:
        self._require_complete()
        system = self.system()
        state = self._state(system.model)
        with _located(self.name, "[run] "):
            options = {k: v for k, v in self.sections["run"].items() if k not in ("rule", "until")}
            return started(system, state, until=self._until(system.model), lanes=lanes, **options)

    def resume(self, record: Record, duration: float | None) -> ActiveRun:
        system = self.system()
        with _located(self.name):
            return resumed(record, system, duration, self._until(system.model))

    def system(self) -> DiscreteSystem:
        with self._using("parameters"):
            model = get_model(self.model)(**self._values("parameters"))
        forces = []
        for section, name in self.forces.items():
            with self._using(section):
                forces.append(get_force(name)(**self._values(section)))
        with _located(self.name, "[run] "):
            rule = self.sections["run"].get("rule")
            return checked_system(model, None if rule is None else look_up("rule", rule), forces)

    def _state(self, model: Model) -> State:
        with self._using("initial"):
            return model.initial_state(**_as_arrays(self._values("initial")))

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
            with _located(self.name, f"[{section}] ", users_code=True):
                yield
        except InputError as error:
            fault, keys = str(error).removeprefix(self.name), self.keys()[section]
            advice = self.sweep.advice_on_bounds(fault, keys) if self.is_member else ""
            raise InputError(f"{error}{advice}") from None

    def _until(self, model: Model) -> Crossing | None:
        if "until" not in self.sections["run"]:
            return None
        ((name, value),) = self.sections["run"]["until"].items()
        return Crossing(chosen("The scalar observable in until", name, scalar_names(model)), value)


def _as_arrays(values: dict[str, Given]) -> dict[str, Given]:
    def as_array(name: str, value: Given) -> Given:
        is_numbers = isinstance(value, list) and not any(isinstance(x, str | dict) for x in value)
        return checks.array(name, value) if is_numbers else value

    return {name: as_array(name, value) for name, value in values.items()}


@contextmanager
def _located(name: str, section: str = "", *, users_code: bool = False) -> Iterator[None]:
    """A plugin may have no checks of its own, and then trips over a bad value in any way."""
    faults = (ArithmeticError, LookupError, TypeError, ValueError) if users_code else (InputError,)
    try:
        with np.errstate(all="ignore"):
            yield
    except faults as error:
        cause = "" if isinstance(error, InputError) else "the model cannot use these values: "
        raise InputError(f"{name}: {section}{cause}{error}") from None
