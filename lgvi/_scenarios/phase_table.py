"""The [[phases]] tables of a scenario.

Each table lists only what its phase changes. The rest is inherited from the phase before, or by the
first phase from the scenario's top level.
"""

from dataclasses import dataclass, replace

from .._errors import InputError, suggestion
from .._runs.phases.phase import checked_names, inherit_options, require_distinct, require_name
from ..typing import Given
from .keys import RUN_KEYS, KeySpec
from .settings import LISTS, RunSettings, error_context
from .sweep_table import PathValues
from .tables import is_unset, named_tables, normalize_keys
from .values import match_name

_KEYS = ["name", "parameters", *LISTS, "ends_at", *RUN_KEYS]
_MISPLACED_KEY_HINTS = {
    "model": "All phases have the scenario's model. From Python, each may have its own.",
    "initial": "A phase starts where the one before ended, so [initial] is for the first alone.",
    "run": "Give the keys of [run] in the phase itself, as in step = 0.1.",
    "sweep": "Put [sweep] at the top level, with keys such as phases.NAME.duration.",
}
_UNTIL_KEY = KeySpec(float, 0.0, "", "that the observable crosses")


@dataclass(frozen=True)
class PhaseTable:
    """One validated [[phases]] table."""

    name: str
    own: RunSettings  # only the values that this table gives
    lists: frozenset[str]  # "forces" and "events", if it gives them. Each replaces the whole list.
    ends_at: tuple[str, ...]

    @classmethod
    def parse(cls, base: RunSettings, name: str, table: dict[str, Given]) -> "PhaseTable":
        """Validate the table of the named phase against the scenario's top-level settings."""
        title = f"{base.name}, phase {name!r}"
        with error_context(title):
            given = normalize_keys(table, "", list({_checked_key(key, base) for key in table}), {})
            ends_at = checked_names(given.get("ends_at", []))
        parts = {"model": base.model, "run": {k: x for k, x in given.items() if k in RUN_KEYS}}
        parts |= {key: value for key, value in given.items() if key in ("parameters", *LISTS)}
        own = RunSettings.from_table(title, parts, is_partial=True)
        return cls(name, own, frozenset(given.keys() & LISTS), ends_at)

    def table(self) -> dict[str, Given]:
        """Return the TOML table that describes this phase. It is the inverse of `parse`."""
        own = self.own
        table = {"name": self.name, "parameters": own.sections["parameters"], **own.sections["run"]}
        table["ends_at"] = list(self.ends_at)
        for kind in (kind for kind in LISTS if kind in self.lists):
            table[kind] = list(own.tables(kind).values())
        return table

    def apply_to(self, before: RunSettings) -> RunSettings:
        """Return the phase's full settings: its own values, over those inherited from `before`."""
        keys, given = self.own.keys(), self.own.sections
        parameters, run = (
            {key: None if is_unset(x, keys[s][key]) else x for key, x in given[s].items()}
            for s in ("parameters", "run")
        )
        parameters = before.sections["parameters"] | parameters
        sections = {
            "parameters": {key: x for key, x in parameters.items() if x is not None},
            "initial": before.sections["initial"],
            "run": inherit_options(before.sections["run"], run),
        }
        item_names: dict[str, str] = {}
        for kind in LISTS:
            source = self.own if kind in self.lists else before
            item_names |= source.names_of(kind)
            sections |= {section: source.sections[section] for section in source.names_of(kind)}
        return replace(before, name=self.own.name, item_names=item_names, sections=sections)

    def paths(self, full: RunSettings) -> dict[str, KeySpec]:
        """Return the keys that a sweep can vary, by paths such as "phases.swing.duration".

        `full` holds the phase's full settings, with what it inherits.
        """
        levels = {f"until.{name}": _UNTIL_KEY for name in full.sections["run"].get("until", {})}
        return self._prefixed(full.paths() | levels)

    def values(self, full: RunSettings) -> PathValues:
        """Return the values in the phase's full settings, by the same paths as `paths`."""
        levels = {f"until.{name}": x for name, x in full.sections["run"].get("until", {}).items()}
        return self._prefixed(full.values() | levels)

    def _prefixed(self, by_path: dict[str, Given]) -> dict[str, Given]:
        """Turn the paths of a scenario into those of this phase, and drop the initial values."""
        return {
            f"phases.{self.name}.{path.removeprefix('run.')}": x
            for path, x in by_path.items()
            if not path.startswith("initial.")
        }

    def with_override(self, before: RunSettings, path: list[str], value: Given) -> "PhaseTable":
        """Return a copy with one value replaced, at a path within the phase, as ["duration"]."""
        with error_context(f"{self.own.name}, as overridden"):
            key = _checked_key(path[0], before)
            if key == "name":
                raise InputError("its name cannot be set. Change it in the file.")
            if key == "ends_at":
                return replace(self, ends_at=checked_names(value))
        phase = self._with_own_list(key, before)
        path = ["run", *path] if key in RUN_KEYS else path
        return replace(phase, own=phase.own.with_override(path, value))

    def with_values(self, before: RunSettings, values: PathValues) -> "PhaseTable":
        """Return a copy with those values of a sweep's member whose paths lie in this phase."""
        phase, prefix = self, f"phases.{self.name}."
        for path in (path for path in values if path.startswith(prefix)):
            key, _, rest = (inner := path.removeprefix(prefix)).partition(".")
            change = {f"run.{key}": {rest: values[path]} if rest else values[path]}
            phase = phase._with_own_list(key, before)
            own = phase.own.with_values(change if key in RUN_KEYS else {inner: values[path]})
            phase = replace(phase, own=own)
        return phase

    def _with_own_list(self, key: str, before: RunSettings) -> "PhaseTable":
        """Return a copy that owns the inherited forces or events, if `key` names that list.

        A phase gives such a list whole, so it must copy the list before it can change one item.
        """
        if key not in LISTS or key in self.lists:
            return self
        item_names = before.names_of(key)
        sections = self.own.sections | {section: before.sections[section] for section in item_names}
        own = replace(self.own, item_names=self.own.item_names | item_names, sections=sections)
        return replace(self, own=own, lists=self.lists | {key})


def _checked_key(key: str, base: RunSettings) -> str:
    """Return the canonical spelling of a phase's key, or raise an `InputError` with a hint."""
    if known := match_name(key, _KEYS):
        return known
    hint = _MISPLACED_KEY_HINTS.get(key.lower(), suggestion(key.lower()[:100], _KEYS))
    if field := match_name(key, base.keys()["parameters"]):
        hint = f"It is a field of the model, so write parameters = {{ {field} = ... }}."
    raise InputError(f"unknown key {key[:100]}. {hint}")


def parse_phases(base: RunSettings, tables: Given) -> tuple[PhaseTable, ...]:
    """Validate the scenario's list of [[phases]], and return a `PhaseTable` for each."""
    usage = 'Head each with [[phases]], and a line like name = "swing".'
    with error_context(base.name):
        names = []
        for name, _ in named_tables("phase", tables, "name", usage):
            require_name(name)
            if "." in name or "=" in name:
                fault = "has a . or an =, which --set could not read"
                raise InputError(f"the name {name!r} {fault}. Rename it.")
            names.append(name)
        require_distinct(names)
        if names and "until" in base.sections["run"]:
            raise InputError("run.until would end no phase. Move it to the phase that it ends.")
    return tuple(PhaseTable.parse(base, *pair) for pair in zip(names, tables, strict=True))
