"""A whole run, kept in memory."""

from collections.abc import Callable, Iterable
from typing import Any

from .._errors import SimulationError
from .._mechanics import Force, Model, State
from .._rules import DiscreteLagrangian
from .run import Run
from .system import checked_system
from .trajectory import Trajectory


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
    blocks = [run.unsaved()]
    try:
        blocks.extend(run.blocks())
    except KeyboardInterrupt as interrupt:
        run.status = "interrupted"
        interrupt.trajectory = run.trajectory(blocks)  # type: ignore[attr-defined]
        raise
    if run.status == "failed":
        raise SimulationError(run.reason, run.trajectory(blocks))
    return run.trajectory(blocks)
