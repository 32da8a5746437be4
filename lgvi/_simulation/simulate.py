"""A whole run, kept in memory."""

import warnings
from collections.abc import Callable, Iterable
from typing import Any

from .._errors import AccuracyWarning, InputError, SimulationError
from .._mechanics import Force, Model, State
from .._results import Sample, Trajectory
from .._results.trajectory import samples_of
from .._rules import DiscreteLagrangian
from .collector import Collector
from .pacing import blocks
from .run import Run
from .system import checked_system


def simulate(
    model: Model,
    state: State,
    *,
    step: float,
    duration: float,
    rule: DiscreteLagrangian | None = None,
    forces: Iterable[Force] = (),
    save_every: int = 1,
    until: Callable[[Any, Any, Any], Any] | None = None,
    engine: str = "auto",
) -> Trajectory:
    """Integrate a model from a state.

    Args:
        step: The time step. A negative one runs backwards.
        duration: How long to run. If `step` does not divide it, one shorter step ends the run.
        rule: `Verlet()` by default for a `MechanicalModel`, and `Midpoint()` otherwise.
        forces: Added to the model's own.
        save_every: The steps between saved states. The first and the last are always saved.
        until: A scalar function of (t, q, v). The run stops where it changes sign.
        engine: "native", "jax", or "auto" for native wherever it can run the model.

    Raises:
        InputError: If an argument or the model is at fault.
        SimulationError: If the run cannot go on. Its `trajectory` is the good part, and so is that
            of a `KeyboardInterrupt`.
    """
    system = checked_system(model, rule, forces)
    run = Run(
        system,
        state,
        step=step,
        duration=duration,
        save_every=save_every,
        until=until,
        engine=engine,
    )
    return _collected(run, [])


def resume(
    run: Trajectory,
    model: Model,
    *,
    duration: float | None = None,
    rule: DiscreteLagrangian | None = None,
    forces: Iterable[Force] = (),
    until: Callable[[Any, Any, Any], Any] | None = None,
) -> Trajectory:
    """Go on with a run, to the bit as if it had never paused, and give the whole of it.

    A result holds no code, so pass the model, rule, forces and `until` again. `duration` is the
    total from the first state, by default the one first asked for.
    """
    if not isinstance(run, Trajectory):
        raise InputError(f"run must be a Trajectory, such as lgvi.load(path) gives. Got {run!r}.")
    going = Run.resumed(
        run._record, checked_system(model, rule, forces), duration=duration, until=until
    )
    return _collected(going, [going.earlier(samples_of(run))])


def _collected(run: Run, earlier: list[Sample]) -> Trajectory:
    if run.notice:
        warnings.warn(run.notice, stacklevel=3)
    collector = Collector(run, earlier)
    try:
        for _, rows in blocks([run]):
            collector.add(rows)
    except KeyboardInterrupt as interrupt:
        interrupt.trajectory = collector.trajectory()  # type: ignore[attr-defined]
        raise
    if run.warning:
        warnings.warn(run.warning, AccuracyWarning, stacklevel=3)
    if run.status == "failed":
        raise SimulationError(run.reason, collector.trajectory())
    return collector.trajectory()
