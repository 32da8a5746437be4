"""From a scenario's table to a run."""

import dataclasses
import functools

from .._errors import InputError, suggestion
from .._plugins.registry import get_force
from .._results import RunRecord
from .._runs.phases.phase import ResolvedPhase
from .._runs.phases.sequence import PhaseSequence
from .._runs.phases.timeline import Timeline, optional_duration
from .._runs.phases.validation import validate_phases
from .._runs.resuming import resume_run
from .._runs.starting import RunOptions, start_run
from .._solver.system import DiscreteSystem
from ..typing import Given
from .keys import KeySpec
from .phase_table import PhaseTable, parse_phases
from .settings import RunSettings, error_context, nest
from .sweep_table import PathValues, SweepTable
from .values import match_name


@dataclasses.dataclass(frozen=True)
class Scenario:
    base: RunSettings
    phases: tuple[PhaseTable, ...]
    sweep: SweepTable

    @classmethod
    def from_table(cls, name: str, table: dict[str, Given]) -> "Scenario":
        base, phases, sweep = (
            RunSettings.from_table(name, table),
            match_name("phases", table),
            match_name("sweep", table),
        )
        return cls._made(base, table[phases] if phases else [], table[sweep] if sweep else {})

    @classmethod
    def _made(cls, base: RunSettings, phases: Given, sweep: Given) -> "Scenario":
        unswept = cls(base, parse_phases(base, phases), SweepTable({}, {}))
        return dataclasses.replace(unswept, sweep=unswept._parsed_sweep(sweep))

    def _parsed_sweep(self, table: Given) -> SweepTable:
        with error_context(self.name):
            sweep = SweepTable.parse(table, self.paths())
            for path in sweep.varied:
                self._require_heeded(path)
        return sweep

    @property
    def name(self) -> str:
        return self.base.name

    @functools.cached_property
    def settings(self) -> list[RunSettings]:
        """Of each phase, in full; or the one of a plain run."""
        found = [self.base]
        for phase in self.phases:
            found.append(phase.apply_to(found[-1]))
        return found[1:] or found

    def _each_phase(self) -> list[tuple[PhaseTable, RunSettings]]:
        return list(zip(self.phases, self.settings, strict=False))

    def paths(self) -> dict[str, KeySpec]:
        """The keys that a sweep can vary, by names such as "parameters.mass"."""
        inner = {k: x for phase, full in self._each_phase() for k, x in phase.paths(full).items()}
        return self.base.paths() | inner

    def _require_heeded(self, path: str) -> None:
        """A value that the first phase replaces reaches no phase."""
        if not self.phases or path == "run.duration" or path.startswith("phases."):
            return
        first, probe = self.phases[0], object()
        if first.apply_to(self.base.with_values({path: probe})).values().get(path) is not probe:
            raise InputError(
                f"{path} would change nothing, as the first phase has its own in that place. "
                f"Give phases.{first.name}.{path.removeprefix('run.')}."
            )

    def with_override(self, path: list[str], value: Given) -> "Scenario":
        """With one value, such as that of ["run", "step"], replaced."""
        part, base = match_name(path[0], ["phases", "sweep"]), self.base
        if part == "sweep":
            change = self._parsed_sweep(nest(path[1:], value))
            return dataclasses.replace(self, sweep=self.sweep.merge(change))
        tables = [phase.table() for phase in self.phases]
        if part is None:
            base = base.with_override(path, value)
        elif len(path) == 1:
            tables = value
        else:
            number = self._number_of(path)
            before = [base, *self.settings][number]
            tables[number] = self.phases[number].with_override(before, path[2:], value).table()
        changed = self._made(base, tables, self.sweep.settings | self.sweep.varied)
        earlier = self.base.values()
        with error_context(self.name):
            for key, now in base.values().items():
                if repr(now) != repr(earlier.get(key)):
                    changed._require_heeded(key)
        return changed

    def _number_of(self, path: list[str]) -> int:
        names = [phase.name for phase in self.phases]
        if (name := match_name(path[1], names)) is None:
            hint = suggestion(path[1], names)
            raise InputError(f"{self.name}: there is no phase {path[1]!r}. {hint}")
        if len(path) == 2:
            raise InputError(f"{self.name}: name a key of the phase, as in phases.{name}.duration.")
        return names.index(name)

    def swept_values(self) -> list[PathValues]:
        """Those of each member of the sweep."""
        keys, given = self.paths(), self.base.values()
        for phase, full in self._each_phase():
            given |= phase.values(full)
        with error_context(self.name):
            nominal = {path: keys[path].default for path in keys} | given
            return self.sweep.members(nominal, keys, self._accepts)

    def _accepts(self, values: PathValues) -> bool:
        try:
            first = self.member(0, values).settings[0]
            first.state(first.system().model)
        except InputError:
            return False
        return True

    def member(self, number: int, values: PathValues) -> "Scenario":
        """With these values in. Its fields are checked now, before anything runs."""
        name = f"{self.name}, member {number}"
        base = self.base.with_values(
            {k: x for k, x in values.items() if not k.startswith("phases.")}
        )
        before = base = dataclasses.replace(base, name=name, sweep=self.sweep)
        phases = []
        for phase in self.phases:
            own = dataclasses.replace(phase.own, name=f"{name}, phase {phase.name!r}")
            phases.append(dataclasses.replace(phase, own=own).with_values(before, values))
            before = phases[-1].apply_to(before)
        member = Scenario(base, tuple(phases), self.sweep)
        member._require_complete()
        member.systems()
        base.check_initial()
        return member

    def _require_complete(self) -> None:
        for setting in self.settings:
            setting.require_complete(needs_duration=not self.phases)

    def systems(self) -> list[DiscreteSystem]:
        """Of each phase, or the one of a plain run."""
        if not self.phases:
            return [self.base.system()]
        return [_system_of(*pair) for pair in self._each_phase()]

    def _resolved_phases(self) -> list[ResolvedPhase]:
        self._require_complete()
        return [
            ResolvedPhase(
                phase.name, system, full.options(system.model), full.engine, phase.ends_at
            )
            for (phase, full), system in zip(self._each_phase(), self.systems(), strict=True)
        ]

    @property
    def _duration(self) -> Given:
        return self.base.sections["run"].get("duration")

    def rehearse(self) -> None:
        """Refuse phases that could not be run, as `start` would, but with nothing compiled."""
        if self.phases:
            phases = self._resolved_phases()
            start = float(self.settings[0].state(phases[0].system.model).t)
            with error_context(self.name):
                validate_phases(Timeline(phases, start, optional_duration(self._duration)))

    def start(self, lanes: int = 1) -> PhaseSequence:
        if self.phases:
            phases = self._resolved_phases()
            state = self.settings[0].state(phases[0].system.model)
            with error_context(self.name):
                return PhaseSequence.start(phases, state, self._duration, lanes)
        self._require_complete()
        system, base = self.base.system(), self.base
        state, options = base.state(system.model), base.options(system.model)
        with error_context(self.name, "[run] "):
            return PhaseSequence(start_run(system, state, options, engine=base.engine, lanes=lanes))

    def resume(self, records: dict[str, RunRecord], changes: RunOptions) -> PhaseSequence:
        """A plain run takes its options from its record, but for the `changes`."""
        if "" not in records:
            phases = self._resolved_phases()
            with error_context(self.name):
                return PhaseSequence.resume(records, phases, self._duration)
        system = self.base.system()
        own = self.base.options(system.model)
        options = changes._replace(until=own.until, events=own.events)
        with error_context(self.name):
            return PhaseSequence(resume_run(records[""], system, options))

    def changed(self, phase: str, changes: RunOptions) -> "Scenario":
        """With a new duration of the whole, and a new step or tolerance from this phase on."""
        scenario, own = self, {"step": changes.step, "tolerance": changes.tolerance}
        if changes.duration is not None:
            scenario = scenario.with_override(["run", "duration"], changes.duration)
        if changes.step is not None and changes.tolerance is None:
            own["tolerance"] = []  # as in a plain run, a new step ends a tolerance
        for key in (key for key in own if own[key] is not None):
            scenario = scenario.with_override(["phases", phase, key], own[key])
        return scenario


def _system_of(phase: PhaseTable, full: RunSettings) -> DiscreteSystem:
    try:
        return full.system()
    except InputError as error:
        kept = () if "forces" in phase.lists else full.names_of("forces").values()
        if any(get_force(name).__name__ in str(error) for name in kept):
            advice = "The phase keeps the forces from before it: give it its own, or forces = []."
            raise InputError(f"{error} {advice}") from None
        raise
