"""A whole run, kept in memory."""

import warnings
from collections.abc import Iterable

from .._engines.gauges import Watch
from .._engines.sample import Sample
from .._engines.system import DiscreteSystem, checked_system
from .._engines.until import Condition
from .._errors import AccuracyWarning, InputError, SimulationError
from .._mechanics import Force, Model, State
from .._results import Trajectory
from .._results.trajectory import samples_of
from .._rules import DiscreteLagrangian
from ..typing import Given
from .collector import Collector
from .pacing import blocks
from .progress import Progress
from .run import ActiveRun
from .starting import resumed, standstill, started


def simulate(
    model: Model,
    state: State,
    *,
    step: float,
    duration: float,
    rule: DiscreteLagrangian | None = None,
    forces: Iterable[Force] = (),
    save_every: int = 1,
    until: Condition | None = None,
    engine: str = "auto",
    progress: bool = False,
) -> Trajectory:
    """Integrate a model from a state.

    Args:
        step: The time step. A negative one runs backwards.
        duration: How long to run. If `step` does not divide it, one shorter step ends the run.
        rule: `Verlet()` by default for a `MechanicalModel`, and `Midpoint()` otherwise.
        forces: Added to the model's own.
        save_every: The steps between saved states. The first and the last are always saved.
        until: A scalar function of (t, q, v). The run stops where it changes sign, or truth.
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
        times: Given = {"step": step, "duration": duration, "save_every": save_every}
        run = started(system, state, until=until, engine=engine, **times)
        return _collected(run, [], shown)


def resume(
    run: Trajectory,
    model: Model,
    *,
    duration: float | None = None,
    rule: DiscreteLagrangian | None = None,
    forces: Iterable[Force] = (),
    until: Condition | None = None,
    progress: bool = False,
) -> Trajectory:
    """Go on with a run, to the bit as if it had never paused, and give the whole of it.

    A result holds no code, so pass the model, rule, forces and `until` again. `duration` is the
    total from the first state, by default the one first asked for.
    """
    if not isinstance(run, Trajectory):
        raise InputError(f"run must be a Trajectory, such as lgvi.load(path) gives. Got {run!r}.")
    with Progress(bool(progress), "steps") as shown:
        system = checked_system(model, rule, forces)
        going = resumed(run._record, system, duration, until)
        whole = _collected(going, [going.earlier(samples_of(run))], shown)
    is_stopped = duration is not None and going.status == "stopped"
    if is_stopped and (why := standstill(going, run._record)):
        warnings.warn(why, stacklevel=2)
    return whole


def simulate_coarsely(
    system: DiscreteSystem, state: State, step: float, steps: int, save_every: int
) -> Trajectory:
    """For steps that are long on purpose, and so get no warning."""
    duration, watch = steps * abs(step), Watch.lenient()
    run = started(system, state, step=step, duration=duration, save_every=save_every, watch=watch)
    return _collected(run, [], Progress(False, "steps"))


def _collected(run: ActiveRun, earlier: list[Sample], progress: Progress) -> Trajectory:
    if run.notice:
        warnings.warn(run.notice, stacklevel=3)
    collector = Collector(run, earlier)
    try:
        for _, rows in blocks([run]):
            collector.add(rows)
            if run.status != "failed":
                progress.update(run.steps, run.grid.total_steps, run.t)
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
