"""The solver's memory as named arrays, which is how result files hold it."""

from typing import Any

import numpy as np

from .. import _trees
from .._errors import InputError
from .._mechanics import Model, State
from .._results import Checkpoint
from .kernel import Clock, Cursor


def checkpoint_of(clock: Clock, duration: float, cursor: Cursor) -> Checkpoint:
    phase = cursor.memory.phase
    numbers = {"start": clock.start, "step": clock.step, "save_every": clock.save_every}
    numbers |= {"duration": duration, "steps": cursor.steps, "t": phase.state.t, "work": phase.work}
    numbers |= {"warm": cursor.memory.warm}
    vectors = {"q": phase.state.q, "p": phase.state.p, "slope": phase.slope, "rates": phase.rates}
    vectors |= {"trend": cursor.memory.trend, "gaps": cursor.gaps}
    vectors |= {"wear": phase.wear, "kept": cursor.kept}
    checkpoint = {name: np.array(value, float) for name, value in numbers.items()}
    return checkpoint | {name: _trees.flatten_now(value) for name, value in vectors.items()}


def entry(checkpoint: Checkpoint, name: str, example: Any = 0.0) -> Any:
    """An entry, in the shape of the example."""
    if not checkpoint:
        raise InputError(
            "The result has no checkpoint, which a copy made by xarray leaves out. Resume the "
            "original, or start a new run from this one's `final` state."
        )
    layout, values = _trees.Layout(example), np.ravel(checkpoint.get(name, []))
    if values.size != layout.size:
        raise InputError(
            f"The saved checkpoint does not fit this model: {name} has the wrong size."
        )
    return layout.unflatten(values)


def saved_state(checkpoint: Checkpoint, model: Model) -> State:
    examples = {"t": 0.0, "q": model.group.identity(), "p": model.group.zero()}
    return State(**{name: entry(checkpoint, name, example) for name, example in examples.items()})


def restored(checkpoint: Checkpoint, cold: Cursor) -> Cursor:
    """The cursor of the checkpoint, given one for a cold start from its state."""
    memory, phase = cold.memory, cold.memory.phase
    work, slope, rates = (
        entry(checkpoint, x, getattr(phase, x)) for x in ("work", "slope", "rates")
    )
    wear = entry(checkpoint, "wear", phase.wear) if "wear" in checkpoint else phase.wear
    memory = memory._replace(
        phase=phase._replace(work=work, slope=slope, rates=rates, wear=wear),
        trend=entry(checkpoint, "trend", memory.trend),
        warm=entry(checkpoint, "warm", False),
    )
    gaps = checkpoint.get("gaps", cold.gaps)  # a later release may have more limits
    gaps = gaps if gaps.shape == cold.gaps.shape else cold.gaps
    steps = entry(checkpoint, "steps")
    return cold._replace(memory=memory, steps=steps, gaps=gaps, kept=checkpoint.get("kept"))
