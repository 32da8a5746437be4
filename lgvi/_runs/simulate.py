"""A whole run, kept in memory."""

import warnings
from collections.abc import Iterable, Mapping
from typing import Literal

from numpy.typing import ArrayLike

from .._engines.gauges import Watch
from .._engines.system import DiscreteSystem, checked_system
from .._errors import AccuracyWarning, InputError, SimulationError
from .._mechanics import Event, Force, Model, State
from .._mechanics.event import Condition
from .._results import Trajectory
from .._rules import DiscreteLagrangian
from .collector import Collector
from .pacing import blocks
from .progress import Progress
from .resuming import resumed, standstill
from .run import ActiveRun
from .starting import Options, started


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
    with Progress(bool(progress), "steps") as shown:
        system = checked_system(model, rule, forces)
        options = Options(
            duration, step, tolerance, save_every, save_at, None, breakpoints, until, events
        )
        return _collected(started(system, state, options, engine=engine), None, shown)


def resume(
    run: Trajectory,
    model: Model,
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
    """
    if not isinstance(run, Trajectory):
        raise InputError(f"run must be a Trajectory, such as lgvi.load(path) gives. Got {run!r}.")
    with Progress(bool(progress), "steps") as shown:
        system = checked_system(model, rule, forces)
        options = Options(duration, step, tolerance, 1, save_at, None, breakpoints, until, events)
        going = resumed(run._record, system, options)
        whole = _collected(going, run, shown)
    is_stopped = duration is not None and going.status == "stopped"
    if is_stopped and (why := standstill(going, run._record)):
        warnings.warn(why, stacklevel=2)
    return whole


def simulate_coarsely(
    system: DiscreteSystem, state: State, step: float, steps: int, save_every: int
) -> Trajectory:
    """For steps that are long on purpose, and so get no warning."""
    options = Options(steps * abs(step), step, save_every=save_every)
    run = started(system, state, options, watch=Watch.lenient())
    return _collected(run, None, Progress(False, "steps"))


def _collected(run: ActiveRun, earlier: Trajectory | None, progress: Progress) -> Trajectory:
    if run.notice:
        warnings.warn(run.notice, stacklevel=3)
    collector = Collector(run, earlier)
    try:
        for _, rows in blocks([run]):
            collector.add(rows)
            if run.status != "failed":
                progress.update(run.steps, run.expected_steps, run.t)
    except KeyboardInterrupt as interrupt:
        interrupt.trajectory = collector.trajectory()  # type: ignore[attr-defined]
        raise
    trajectory = collector.trajectory()
    if run.status == "failed":
        before = "\nBefore that: " * bool(run.warnings) + "\n".join(run.warnings)
        raise SimulationError(run.reason + before, trajectory)
    for warning in run.warnings:
        doubt = AccuracyWarning(warning)
        doubt.trajectory = trajectory  # so that it is not lost where warnings are errors
        warnings.warn(doubt, stacklevel=3)
    return trajectory
