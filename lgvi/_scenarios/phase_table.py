"""The tables [[phases]]: what each gives itself, and the setting that this comes to."""

import dataclasses

from .._errors import InputError, suggestion
from .._runs.phases.phase import checked_names, inherit_options, require_distinct, require_name
from ..typing import Given
from .keys import RUN_KEYS, Key
from .setting import LISTS, Setting, located
from .sweep_table import Values
from .tables import require_tables, spelt, takes_back
from .values import matched

_KEYS = ["name", "parameters", *LISTS, "ends_at", *RUN_KEYS]
_MISPLACED = {
    "model": "All phases have the scenario's model. From Python, each may have its own.",
    "initial": "A phase starts where the one before ended, so [initial] is for the first alone.",
    "run": "Give the keys of [run] in the phase itself, as in step = 0.1.",
    "sweep": "Put [sweep] at the top level, with keys such as phases.NAME.duration.",
}
_LEVEL = Key(float, 0.0, "", "that the observable crosses")


@dataclasses.dataclass(frozen=True)
class PhaseTable:
    name: str
    own: Setting
    lists: frozenset[str]  # "forces" and "events", if it gives them. Each replaces the whole list.
    ends_at: tuple[str, ...]

    @classmethod
    def parse(cls, base: Setting, name: str, table: dict[str, Given]) -> "PhaseTable":
        title = f"{base.name}, phase {name!r}"
        with located(title):
            given = spelt(table, "", list({_known(key, base) for key in table}), {})
            ends_at = checked_names(given.get("ends_at", []))
        parts = {key: value for key, value in given.items() if key in ("parameters", *LISTS)}
        run = {key: value for key, value in given.items() if key in RUN_KEYS}
        own = Setting.from_table(title, {"model": base.model, "run": run, **parts}, is_partial=True)
        return cls(name, own, frozenset(given.keys() & LISTS), ends_at)

    def table(self) -> dict[str, Given]:
        """What `parse` would make it of."""
        own = self.own
        table = {"name": self.name, "parameters": own.sections["parameters"], **own.sections["run"]}
        table["ends_at"] = list(self.ends_at)
        for kind in (kind for kind in LISTS if kind in self.lists):
            table[kind] = list(own.tables(kind).values())
        return table

    def after(self, before: Setting) -> Setting:
        """With what it keeps of the phase before, or of the scenario's own values."""
        keys = self.own.keys()
        parameters, run = (
            {
                key: None if takes_back(x, keys[s][key]) else x
                for key, x in self.own.sections[s].items()
            }
            for s in ("parameters", "run")
        )
        sections = {
            "parameters": before.sections["parameters"] | parameters,
            "initial": before.sections["initial"],
            "run": inherit_options(before.sections["run"], run),
        }
        sections["parameters"] = {k: x for k, x in sections["parameters"].items() if x is not None}
        listed: dict[str, str] = {}
        for kind in LISTS:
            source = self.own if kind in self.lists else before
            listed |= source.named(kind)
            sections |= {section: source.sections[section] for section in source.named(kind)}
        return dataclasses.replace(before, name=self.own.name, listed=listed, sections=sections)

    def paths(self, full: Setting) -> dict[str, Key]:
        """What a sweep can vary, by names such as "phases.swing.duration"."""
        levels = {f"until.{name}": _LEVEL for name in full.sections["run"].get("until", {})}
        return self._prefixed(full.paths() | levels)

    def values(self, full: Setting) -> Values:
        levels = {f"until.{name}": x for name, x in full.sections["run"].get("until", {}).items()}
        return self._prefixed(full.values() | levels)

    def _prefixed(self, by_path: dict[str, Given]) -> dict[str, Given]:
        return {
            f"phases.{self.name}.{path.removeprefix('run.')}": x
            for path, x in by_path.items()
            if not path.startswith("initial.")
        }

    def overridden(self, before: Setting, path: list[str], value: Given) -> "PhaseTable":
        """With one value replaced. The path starts within the phase, as ["duration"] does."""
        with located(f"{self.own.name}, as overridden"):
            key = _known(path[0], before)
            if key == "name":
                raise InputError("its name cannot be set. Change it in the file.")
            if key == "ends_at":
                return dataclasses.replace(self, ends_at=checked_names(value))
        phase = self._owning(key, before)
        path = ["run", *path] if key in RUN_KEYS else path
        return dataclasses.replace(phase, own=phase.own.overridden(path, value))

    def with_values(self, before: Setting, values: Values) -> "PhaseTable":
        """Those of a member of a sweep that are this phase's."""
        phase, prefix = self, f"phases.{self.name}."
        for path in (path for path in values if path.startswith(prefix)):
            key, _, rest = (inner := path.removeprefix(prefix)).partition(".")
            change = {f"run.{key}": {rest: values[path]} if rest else values[path]}
            phase = phase._owning(key, before)
            own = phase.own.with_values(change if key in RUN_KEYS else {inner: values[path]})
            phase = dataclasses.replace(phase, own=own)
        return phase

    def _owning(self, key: str, before: Setting) -> "PhaseTable":
        """A phase that changes one of the forces or events that it keeps, has them as its own."""
        if key not in LISTS or key in self.lists:
            return self
        listed = before.named(key)
        sections = self.own.sections | {section: before.sections[section] for section in listed}
        own = dataclasses.replace(self.own, listed=self.own.listed | listed, sections=sections)
        return dataclasses.replace(self, own=own, lists=self.lists | {key})


def _known(key: str, base: Setting) -> str:
    if known := matched(key, _KEYS):
        return known
    hint = _MISPLACED.get(key.lower(), suggestion(key.lower()[:100], _KEYS))
    if field := matched(key, base.keys()["parameters"]):
        hint = f"It is a field of the model, so write parameters = {{ {field} = ... }}."
    raise InputError(f"unknown key {key[:100]}. {hint}")


def phase_tables(base: Setting, listed: Given) -> tuple[PhaseTable, ...]:
    form = 'Head each with [[phases]], and a line like name = "swing".'
    with located(base.name):
        require_tables("phases", listed, form)
        names = []
        for number, table in enumerate(listed, 1):
            if (key := matched("name", table)) is None:
                raise InputError(f"phase number {number} has no name. {form}")
            require_name(name := table[key])
            if "." in name or "=" in name:
                raise InputError(
                    f"the name {name!r} has a . or an =, which --set could not read. Rename it."
                )
            names.append(name)
        require_distinct(names)
        if names and "until" in base.sections["run"]:
            raise InputError("run.until would end no phase. Move it to the phase that it ends.")
    return tuple(PhaseTable.parse(base, *pair) for pair in zip(names, listed, strict=True))
