"""A whole run, kept in memory."""

import warnings
from collections.abc import Iterable, Mapping, Sequence
from typing import Literal

from numpy.typing import ArrayLike

from .._errors import AccuracyWarning, InputError, SimulationError
from .._mechanics import Event, Force, Model, State
from .._mechanics.event import Condition
from .._results import Trajectory
from .._results.trajectory import parts_of
from .._rules import DiscreteLagrangian
from .._solver.system import DiscreteSystem, checked_system
from .._stepping.monitors import Watch
from .execution import blocks
from .phases.collector import RelayCollector
from .phases.phase import Phase, in_full, require_no_phases
from .phases.sequence import Relay, resumed_relay, started_relay
from .progress import Progress
from .resuming import resumed
from .starting import RunOptions, started


def simulate(
    model: Model,
    state: State,
    *,
    step: float | Condition | Literal["auto"] | None = None,
    duration: float,
    rule: DiscreteLagrangian | None = None,
    forces: Iterable[Force] = (),
    tolerance: float | None = None,
    events: Mapping[str, Event] | None = None,
    until: Condition | None = None,
    breakpoints: ArrayLike | None = None,
    save_every: int = 1,
    save_at: ArrayLike | None = None,
    engine: str = "auto",
    progress: bool = False,
) -> Trajectory:
    """Integrate a model from a state.

    Args:
        step: The time step; a negative one runs backwards. Or a function of (t, q, v) that gives
            the length wanted there, which is applied reversibly. Or "auto", for the model's
            `step_size`, or else a step that resolves its fastest motion.
        duration: How long to run. If `step` does not divide it, one shorter step ends the run.
        rule: `Verlet()` by default for a `MechanicalModel`, and `Midpoint()` otherwise.
        forces: Added to the model's own.
        tolerance: The error of each step, relative to its motion. `step` is then an upper bound.
        events: By name. Each is recorded in the run's `events`, and may stop it or make it jump.
        until: A scalar function of (t, q, v). The run stops where it changes sign, or truth.
        breakpoints: Times on which a step must end, as where a force jumps.
        save_every: The steps between saved states. The first and the last are always saved.
        save_at: The times to save instead. They do not change the motion.
        engine: "native", "jax", or "auto" for whichever suits the model, which is mostly native.
        progress: Whether to show a bar, in a terminal or a notebook.

    Warns:
        AccuracyWarning: If the step does not resolve the motion, with the time and a cure.

    Raises:
        InputError: If an argument or the model is at fault.
        SimulationError: If the run cannot go on. Its `trajectory` is the good part, and so is that
            of a `KeyboardInterrupt`.
    """
    require_no_phases(model)
    with Progress(bool(progress), "steps") as shown:
        system = checked_system(model, rule, forces)
        options = RunOptions(
            duration, step, tolerance, save_every, save_at, None, breakpoints, until, events
        )
        return _collected(Relay(started(system, state, options, engine=engine)), None, shown)


def simulate_phases(
    phases: Sequence[Phase], state: State, *, duration: float | None = None, progress: bool = False
) -> Trajectory:
    """Run each phase from where the last ended, by its model's `continue_from`.

    A limit, or an event that stops, ends the whole run unless the phase has it in `ends_at`. So
    does `duration`, which counts from the first state. Errors and warnings are as in `simulate`.
    """
    with Progress(bool(progress), "steps") as shown:
        return _collected(started_relay(in_full(phases), state, duration), None, shown)


def resume(
    run: Trajectory,
    model: Model | Sequence[Phase],
    *,
    duration: float | None = None,
    rule: DiscreteLagrangian | None = None,
    forces: Iterable[Force] = (),
    step: float | Condition | Literal["auto"] | None = None,
    tolerance: float | None = None,
    events: Mapping[str, Event] | None = None,
    until: Condition | None = None,
    breakpoints: ArrayLike | None = None,
    save_at: ArrayLike | None = None,
    progress: bool = False,
) -> Trajectory:
    """Go on with a run, to the bit as if it had never paused, and give the whole of it.

    A result holds no code, so pass the model, rule, forces, `events`, `until` and a step function
    again. `duration` is the total from the first state, by default the one first asked for. A new
    `step` or `tolerance` holds from the last whole step on, and so do `breakpoints` and `save_at`.

    For a run in phases, pass the phases in the place of the model, with the options in them.
    """
    if not isinstance(run, Trajectory):
        raise InputError(f"run must be a Trajectory, such as lgvi.load(path) gives. Got {run!r}.")
    options = RunOptions(duration, step, tolerance, 1, save_at, None, breakpoints, until, events)
    *_, (name, last) = parts_of(run).items()
    with Progress(bool(progress), "steps") as shown:
        if run.phases:
            given = options._asdict() | {"rule": rule, "forces": forces or None}
            for key in given.keys() - {"duration", "save_every"}:
                if given[key] is not None:
                    raise InputError(f"This run has phases, so give {key} to one of them.")
            records = {key: phase._record for key, phase in run.phases.items()}
            relay = resumed_relay(records, in_full(model), duration)
        else:
            require_no_phases(model)
            relay = Relay(resumed(run._record, checked_system(model, rule, forces), options))
        whole = _collected(relay, run, shown)
    is_stopped = duration is not None and whole.status == "stopped"
    if (is_stopped or relay.ahead) and (why := relay.standstill(name, last._record)):
        warnings.warn(why, stacklevel=2)
    return whole


def simulate_coarsely(
    system: DiscreteSystem, state: State, step: float, steps: int, save_every: int
) -> Trajectory:
    """For steps that are long on purpose, and so get no warning."""
    options = RunOptions(steps * abs(step), step, save_every=save_every)
    run = started(system, state, options, watch=Watch.lenient())
    return _collected(Relay(run), None, Progress(False, "steps"))


def _collected(relay: Relay, earlier: Trajectory | None, progress: Progress) -> Trajectory:
    if notice := relay.run.notice:
        warnings.warn(notice, stacklevel=3)
    collector, notices = RelayCollector(relay, earlier), {"", notice}
    later: list[Warning] = []
    try:
        while True:
            for _, rows in blocks([run := relay.run]):
                collector.add(rows)
                if run.status != "failed":
                    progress.update(*run.progress)
            if not collector.hand_over():
                break
            progress.restart()
            later += [UserWarning(x) for x in {relay.run.notice} - notices]
            notices.add(relay.run.notice)
    except KeyboardInterrupt as interrupt:
        interrupt.trajectory = collector.trajectory()  # type: ignore[attr-defined]
        raise
    trajectory = collector.trajectory()
    if trajectory.status == "failed":
        before = "\nBefore that: " * bool(trajectory.warnings) + "\n".join(trajectory.warnings)
        raise SimulationError(trajectory.reason + before, trajectory)
    for doubt in (*later, *map(AccuracyWarning, trajectory.warnings)):
        # So that it is not lost where warnings are errors
        doubt.trajectory = trajectory  # type: ignore[attr-defined]
        warnings.warn(doubt, stacklevel=3)
    return trajectory
