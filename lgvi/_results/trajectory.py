"""The result of a run."""

from collections import OrderedDict
from dataclasses import dataclass, field, replace
from typing import Any

import jax
import numpy as np

from .._files import PathLike
from .._mechanics import State
from .._results.record import Plain
from .._stepping.sample import NAMED_PARTS, Sample
from .._trees import Layout
from ..typing import Configuration, Covector, Given, Velocity
from .attitudes import Form, chosen_attitudes
from .padding import padded_together
from .reader import Reader
from .record import Record, whole_record
from .variables import PHASE, variables
from .writer import Writer


class Occurrences:
    """The states at which an event happened, before any jump, with a leading axis as in a run."""

    def __init__(self, samples: Sample) -> None:
        self._samples, self.t, self.q, self.v = samples, samples.t, samples.q, samples.v
        self.observables = dict(samples.observables)

    def __len__(self) -> int:
        return len(self.t)

    def __repr__(self) -> str:
        return f"<Occurrences: {len(self)}, at t = {np.array2string(self.t, threshold=6)}>"


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Trajectory:
    """The saved states of a run, as NumPy arrays with time along the leading axis.

    On a `Product`, `q`, `v` and `p` are dicts of such arrays.

    Attributes:
        v: The velocity for which p = ∂L/∂v.
        energy: p·v − L.
        work: What the forces did, less ∫∂L/∂t dt. In the exact motion it is the energy's change.
        momentum: The momentum map of each of the model's symmetries.
        reactions: The multiplier λ of each constraint g. The force on the system is (∂g/∂q)ᵀλ.
        events: The `t`, `q`, `v` and `observables` of each named event's occurrences.
        status: "finished", "stopped", "failed" or "interrupted". A file whose run was killed, or
            is still going, has "interrupted".
        reason: Why the run failed, or what stopped it: "until", or the name of an event or a limit.
        engine: "native" or "jax".
        phases: The `Trajectory` of each phase that began, by name, or nothing if it has none. The
            whole's arrays have NaN where a phase lacks an entry, as on a coarser mesh.
    """

    t: np.ndarray
    q: Configuration
    v: Velocity
    p: Covector
    energy: np.ndarray
    work: np.ndarray
    momentum: dict[str, np.ndarray]
    observables: dict[str, np.ndarray]
    reactions: dict[str, np.ndarray] = field(default_factory=dict)
    events: dict[str, Occurrences] = field(default_factory=dict)
    phases: dict[str, "Trajectory"] = field(default_factory=dict)
    status: str
    reason: str
    engine: str
    _steps: np.ndarray
    _record: Record
    _violations: dict[str, np.ndarray] = field(default_factory=dict)

    @property
    def final(self) -> State:
        """The state at the end, saved or not, from which another run can start."""
        if self.phases:
            return [*self.phases.values()][-1].final
        last = jax.tree.map(lambda x: x[-1].copy(), (self.t, self.q, self.p))
        if len(unsaved := self._record.checkpoint.get("final", ())):
            last = Layout(last).unflatten(np.array(unsaved))
        return State(float(last[0]), *last[1:])

    @property
    def steps(self) -> int:
        """How many steps were taken, saved or not."""
        if self.phases:
            return sum(phase.steps for phase in self.phases.values())
        return int(self._record.checkpoint.get("taken", self._steps[-1]))

    @property
    def warnings(self) -> tuple[str, ...]:
        """What each `AccuracyWarning` about the run's motion said. A result file keeps them."""
        return self._record.warnings

    @property
    def parameters(self) -> dict[str, Plain]:
        """The model's fields, as plain numbers, lists and text; those of the last phase."""
        return dict(self._record.problem["model"]["fields"])

    @property
    def units(self) -> dict[str, str]:
        """By name, for whatever the model's glossary lists."""
        return {name: unit for name, (unit, _) in self._record.glossary.items()}

    def attitudes(
        self,
        form: str | None = None,
        *,
        of: str | None = None,
        order: str | None = None,
        sequence: str | None = None,
        degrees: bool = False,
    ) -> Any:
        """The attitude at each saved time, as a SciPy `Rotation` or as an array in a named form.

        Args:
            form: "quaternion", "rotation_vector" or "euler".
            of: A factor of q, such as "hull" or "arm.wrist", or an observable. By default, the only
                attitude in q. Of a pose it is the attitude, and a `Power` adds an axis.
            order: Of a quaternion, "wxyz" or "xyzw". Its sign never jumps between times.
            sequence: Of Euler angles: "ZYX" about the body's axes, or "zyx" about those of space.
            degrees: In the place of radians.
        """
        wanted = Form.checked(form, order, sequence, degrees)
        return wanted.of(chosen_attitudes(samples_of(self), of))

    def save(self, path: Given, *, overwrite: bool = False) -> None:
        """Write a NetCDF-4 file, which `lgvi.load` reads back."""
        with Writer(path, overwrite=overwrite) as writer:
            for name, part in parts_of(self).items():
                writer.begin(name)
                writer.append_events(occurrences_of(part))
                writer.flush(part._record, samples_of(part))
            writer.publish()

    def to_xarray(self) -> Any:
        """An `xarray.Dataset` with the variables of the result file."""
        try:
            import xarray
        except ImportError:
            raise ImportError("Trajectory.to_xarray needs xarray: pip install xarray") from None
        samples = samples_of(self)
        arrays = {
            variable.name: (variable.dimensions, variable.of(samples), variable.attributes)
            for variable in variables(samples, self._record.glossary)
            if variable.of(samples).size
        }
        if self.phases and "phase" not in arrays:
            arrays["phase"] = ("t",), phase_numbers(self).astype(float), {"long_name": PHASE}
        return xarray.Dataset(arrays, attrs={"status": self.status, "engine": self.engine})

    def __repr__(self) -> str:
        return (
            f"<Trajectory: {len(self.t)} states from t = {self.t[0]:g} to {self.t[-1]:g}, "
            f"{self.status}, on the {self.engine} engine"
            + f", in the phases {list(self.phases)}" * bool(self.phases)
            + ">"
        )


def trajectory_of(samples: Sample, record: Record, events: dict[str, Sample]) -> Trajectory:
    arrays: dict[str, Any] = samples._asdict() | {
        key: dict(getattr(samples, key)) for key in NAMED_PARTS
    }
    arrays["_violations"] = arrays.pop("violations")
    arrays["events"] = {name: Occurrences(rows) for name, rows in events.items()}
    steps, (status, reason, engine) = (
        arrays.pop("steps"),
        (record.status, record.reason, record.engine),
    )
    return Trajectory(
        **arrays, status=status, reason=reason, engine=engine, _steps=steps, _record=record
    )


def samples_of(run: Trajectory) -> Sample:
    named = run.momentum, run.observables, run.reactions, run._violations
    plain = run._steps, run.t, run.q, run.v, run.p, run.energy, run.work
    return Sample._make((*plain, *map(OrderedDict, named)))


def occurrences_of(run: Trajectory) -> dict[str, Sample]:
    return {name: event._samples for name, event in run.events.items()}


def parts_of(run: Trajectory) -> dict[str, Trajectory]:
    """Its phases. A plain run is one part, whose name is ""."""
    return run.phases or {"": run}


def whole_of(parts: dict[str, Trajectory]) -> Trajectory:
    """The end of a phase gives way to the next one's rows, so that no time comes twice."""
    if "" in parts:
        return parts[""]
    *earlier, last = map(samples_of, parts.values())
    samples = padded_together([*(part.rows(slice(-1)) for part in earlier), last])
    named = [occurrences_of(part) for part in parts.values()]
    events = {
        name: padded_together([own[name] for own in named if name in own])
        for name in dict.fromkeys(name for own in named for name in own)
    }
    record = whole_record({name: part._record for name, part in parts.items()})
    return replace(trajectory_of(samples, record, events), phases=parts)


def phase_numbers(run: Trajectory) -> np.ndarray:
    """Of each row."""
    *earlier, last = (len(part.t) for part in parts_of(run).values())
    return np.repeat(np.arange(len(earlier) + 1), [*(count - 1 for count in earlier), last])


def read_run(path: PathLike, every: int) -> Trajectory:
    with Reader(path) as reader:
        reader.require_room(every)
        return whole_of(
            {
                name: trajectory_of(part.thinned(every), part.record, part.occurrences())
                for name, part in reader.parts.items()
            }
        )
