"""A whole run, kept in memory."""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from .._errors import InputError, SimulationError
from .._mechanics import Force, Model, State
from .._results import Sample, Trajectory
from .._results.reader import MAX_BYTES_IN_MEMORY
from .._results.record import joined
from .._results.trajectory import samples_of, trajectory_of
from .._rules import DiscreteLagrangian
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
    earlier = samples_of(run)
    on_grid = earlier.steps % going.setup.clock.save_every == 0
    return _collected(going, [earlier.rows(on_grid & (earlier.steps < going.steps))])


def _collected(run: Run, earlier: list[Sample]) -> Trajectory:
    room = MAX_BYTES_IN_MEMORY // (8 * run.engine.sample.size)
    too_many = (
        f"The saved states would take over {MAX_BYTES_IN_MEMORY // 2**30} GiB of memory. "
        "Raise save_every, or write to a file with: lgvi run SCENARIO --output FILE"
    )
    if run.total_samples > room and run.setup.until is None:
        raise InputError(too_many)
    blocks: list[np.ndarray] = []
    ending = run.latest, run.record()

    def trajectory() -> Trajectory:
        last, record = ending
        parts = [run.engine.sample.unflatten(rows) for rows in blocks]
        parts = [part.rows(slice(np.searchsorted(part.steps, last.steps[0]))) for part in parts]
        return trajectory_of(joined([*earlier, *parts, last]), record)

    try:
        for rows in run.blocks():
            blocks.append(rows)
            room -= len(rows)
            if room < 0:
                run.fail(too_many)
            ending = run.latest, run.record()  # in one statement, as Ctrl-C may come at any point
    except KeyboardInterrupt as interrupt:
        interrupt.trajectory = trajectory()  # type: ignore[attr-defined]
        raise
    if run.status == "failed":
        raise SimulationError(run.reason, trajectory())
    return trajectory()
